"""ψ on the manifold, by least squares on two statements of dψ/dt = λψ:

    Dψ · f = λψ    at points of the chart,        ψ(q) = exp(−λτ) ψ(q(τ))    along flights.

The slope at the fixed point is given. The flights settle ψ at points whose orbits leave the region
for a while, where the first equation alone says nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from romgen._manifold.free_decays import FreeDecays
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import (
    full_coefficients,
    reduced_problem,
    smoothness_weights,
    vanishing_features,
)
from romgen._support import report_progress
from surrogates._internal import ChebyshevExpansion, n_terms

PSI_DEGREES = {1: (8, 16, 28, 44, 64), 2: (8, 14, 22, 32, 48), 3: (5, 8, 12, 16), 4: (4, 6, 8, 10)}
_FLIGHT_WEIGHT = 10.0


@dataclass(frozen=True)
class Eigenfunctions:
    """ψ(q), as its real parts and then its imaginary parts, and an estimate of its error."""

    parts: ChebyshevExpansion
    error: float  # rms misfit, relative to the typical size of ψ

    def __call__(self, q: np.ndarray, along: int | None = None) -> np.ndarray:
        """ψ, or its slope along one axis: (n_points, n_modes)."""
        real, imaginary = np.split(self.parts(q, along=along), 2, axis=1)
        return real + 1j * imaginary


def _solve(graph: ManifoldGraph, decays: FreeDecays, degree: int) -> Eigenfunctions:
    chart = graph.chart
    d = graph.chart.dimension

    def features(q: np.ndarray, along: int | None = None) -> np.ndarray:
        return vanishing_features(q, chart.centre, degree, 2, along)

    q = chart.points(int(2.2 * n_terms(d, degree)) + 100)
    velocity = graph.velocity(q)
    defined = np.isfinite(velocity).all(axis=1)
    q = q[defined]
    velocity = velocity[defined]
    values = features(q)
    rates = sum(velocity[:, [a]] * features(q, a) for a in range(d))
    damping = 1e-13 * np.sqrt(len(q)) * smoothness_weights(d, degree, values.shape[1])
    rows = []
    errors = []
    for k, (rate, slope) in enumerate(zip(chart.modes.eigenvalues, chart.linear_psi, strict=True)):
        if not rate.imag:
            rate = rate.real
            slope = slope.real
        landed = np.isfinite(decays.ends[k, :, 0])
        start = decays.starts[landed]
        end = decays.ends[k, landed]
        growth = np.exp(-rate * decays.durations[k])
        # Dividing by the distance gives small states, which set the scale of ψ, their due weight.
        weight = 1 / (np.linalg.norm(q, axis=1) + 0.1) / abs(rate)
        matrix = np.vstack([rates - rate * values, features(start) - growth * features(end)])
        target = np.vstack([rate * q - velocity, growth * end - start]) @ slope
        weights = np.append(weight, np.full(len(start), _FLIGHT_WEIGHT))
        problem = reduced_problem(matrix * weights[:, None], (target * weights)[:, None], damping)
        solution = linalg.solve_triangular(*problem)[:, 0]
        coefficients = full_coefficients(solution, chart.centre, degree, 2)
        coefficients[1 : 1 + d] += slope
        rows.append(coefficients)
        misfit = np.abs(matrix @ solution - target) ** 2
        spread = np.median(np.abs(q @ slope + values @ solution))
        worst = max(
            misfit[: len(q)].mean() / abs(rate) ** 2, misfit[len(q) :].sum() / max(1, len(start))
        )
        errors.append(np.sqrt(worst) / spread)
    parts = np.vstack([np.real(rows), np.imag(rows)])
    return Eigenfunctions(
        ChebyshevExpansion.of_chart(chart.centre, degree, parts), float(max(errors))
    )


def solve_eigenfunctions(graph: ManifoldGraph, decays: FreeDecays) -> Eigenfunctions:
    """ψ at the lowest degree that resolves it, or at the best one."""
    degrees = PSI_DEGREES[graph.chart.dimension]
    best = None
    for done, degree in enumerate(degrees):
        report_progress("Finding ψ and I", done, len(degrees))
        found = _solve(graph, decays, degree)
        if best is not None and 0.6 * best.error < found.error < 1e-4:
            break
        if best is None or found.error < best.error:
            best = found
        if found.error < 1e-7:
            break
    report_progress("Finding ψ and I", 1, 1)
    assert best is not None
    return best
