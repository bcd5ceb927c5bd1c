"""The Koopman eigenfunctions ψ on the manifold, by least squares on two forms of dψ/dt = λψ:

    Dψ · f = λψ                 at points of the region,
    ψ(q) = exp(−λτ) ψ(q(τ))     along free decays.

The slope at the fixed point is given. The decays determine ψ at points whose orbits leave the
region for a while, where the first equation alone says nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from romgen._manifold.free_decays import FreeDecays
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import (
    Approximation,
    LeastSquares,
    Stagnation,
    foreseen_degree,
    full_coefficients,
    raise_degree,
    smoothness_weights,
    vanishing_features,
)
from romgen._support import report_progress
from surrogates._internal import ChebyshevExpansion, n_terms

# The degrees to try, by the dimension of the manifold.
_DEGREES = {
    1: (8, 16, 28, 44, 64),
    2: (8, 14, 22, 32, 48),
    3: (5, 8, 12, 16),
    4: (4, 6, 8, 10),
    5: (3, 5),
    6: (3, 4),
}
# ψ is no truer than the manifold that it is computed on, so its error need only be well below that.
_ERROR_PER_DEFECT = 0.2
_TARGET_LIMITS = (1e-7, 1e-5)  # relative to ψ: both are far below the error of a surrogate
# Once ψ has four digits, a higher degree is worth its size only if it nearly halves the error.
_FOUR_DIGITS = 1e-4
_STAGNATION = Stagnation(ratio=0.6, only_below=_FOUR_DIGITS, discard=True)
_HOPELESS = 1.0  # an error this large at the second degree is not worth a third
_DECAY_WEIGHT = 10.0  # of a decay's equation against a point's, since the decays are fewer
_CORE_RADIUS = 0.1  # in q: a point's weight, one over its distance, levels off within this
_DAMPING = 1e-13  # on roughness: just enough to bound what the equations leave free
_STAGE = "Finding ψ and I"


@dataclass(frozen=True)
class Eigenfunctions:
    """ψ(q), as its real parts and then its imaginary parts, and an estimate of its error."""

    parts: ChebyshevExpansion
    error: float  # rms misfit, relative to the typical size of ψ

    def __call__(self, q: np.ndarray, along: int | None = None) -> np.ndarray:
        """ψ, or its slope along one axis: (n_points, n_modes)."""
        real, imaginary = np.split(self.parts(q, along=along), 2, axis=1)
        return real + 1j * imaginary


class _Equations:
    """The two equations at one degree, for ψ = slope · q + terms of second order and higher."""

    def __init__(self, graph: ManifoldGraph, decays: FreeDecays, degree: int) -> None:
        self._chart = graph.chart
        self._decays = decays
        self._degree = degree
        d = graph.chart.dimension
        q = graph.chart.points(int(2.2 * n_terms(d, degree)) + 100)
        velocity = graph.velocity(q)
        defined = np.isfinite(velocity).all(axis=1)
        q = q[defined]
        velocity = velocity[defined]
        self._q = q
        self._velocity = velocity
        self._values = self._features(q)
        self._rates = sum(velocity[:, [axis]] * self._features(q, axis) for axis in range(d))
        roughness = smoothness_weights(d, degree, self._values.shape[1])
        self._damping = _DAMPING * np.sqrt(len(q)) * roughness

    def _features(self, q: np.ndarray, along: int | None = None) -> np.ndarray:
        return vanishing_features(q, self._chart.centre, self._degree, 2, along)

    def _equations(
        self, mode: int, eigenvalue: complex, slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the right side: a row for each point, then one for each decay."""
        decays = self._decays
        in_region = np.isfinite(decays.ends[mode, :, 0])
        start = decays.starts[in_region]
        end = decays.ends[mode, in_region]
        growth = np.exp(-eigenvalue * decays.durations[mode])
        target = np.vstack([eigenvalue * self._q - self._velocity, growth * end - start]) @ slope
        matrix = np.empty((len(target), self._values.shape[1]), target.dtype, order="F")
        at_points, along_decays = np.split(matrix, [len(self._q)])
        np.multiply(-eigenvalue, self._values, out=at_points)
        at_points += self._rates
        along_decays[:] = self._features(start) - growth * self._features(end)
        return matrix, target

    def solve(self, mode: int) -> tuple[np.ndarray, float]:
        """The coefficients of one mode's ψ, and its rms misfit relative to its typical size."""
        chart = self._chart
        q = self._q
        eigenvalue = chart.modes.eigenvalues[mode]
        slope = chart.linear_psi[mode]
        if not eigenvalue.imag:
            eigenvalue = eigenvalue.real
            slope = slope.real
        matrix, target = self._equations(mode, eigenvalue, slope)
        n_decays = len(target) - len(q)

        # Dividing by the distance gives small states, which set the scale of ψ, their due weight.
        point_weights = 1 / (np.linalg.norm(q, axis=1) + _CORE_RADIUS) / abs(eigenvalue)
        weights = np.append(point_weights, np.full(n_decays, _DECAY_WEIGHT))
        matrix *= weights[:, None]
        problem = LeastSquares.damped(matrix, (target * weights)[:, None], self._damping)
        solution = problem.solution()[:, 0]
        coefficients = full_coefficients(solution, chart.centre, self._degree, 2)
        coefficients[1 : 1 + chart.dimension] += slope

        squares = np.abs(matrix @ solution / weights - target) ** 2
        # A misfit adds up for as long as the mode lasts. Decays show that, where there are any.
        rate = abs(eigenvalue if n_decays else eigenvalue.real)
        at_points = squares[: len(q)].mean() / rate**2
        along_decays = squares[len(q) :].sum() / max(1, n_decays)
        typical_psi = np.median(np.abs(q @ slope + self._values @ solution))
        return coefficients, np.sqrt(max(at_points, along_decays)) / typical_psi


def _worthwhile(degrees: tuple[int, ...], errors: dict[int, float]) -> Iterator[int]:
    """The degrees, but for the last but one if the `errors` so far show that the last is needed.

    They do if they fall, yet at twice their rate would not give four digits there.
    """
    for degree in degrees:
        if degree == degrees[-2] and len(errors) > 1:
            latest = max(errors)
            if 2 * (degree - latest) < foreseen_degree(errors, _FOUR_DIGITS) - latest < np.inf:
                continue
        yield degree


def solve_eigenfunctions(
    graph: ManifoldGraph, decays: FreeDecays, defect: float = 0.0
) -> Eigenfunctions:
    """ψ at the lowest degree that resolves it on a manifold of this defect, or at the best one."""
    chart = graph.chart
    if chart.modes.is_neutral:  # with λ = 0 any function of q will do, so ψ is the linear one
        linear = np.pad(chart.linear_psi, ((0, 0), (1, 0)))
        return Eigenfunctions(
            ChebyshevExpansion(chart.centre, 1, np.vstack([linear.real, linear.imag])), 0.0
        )
    degrees = _DEGREES[chart.dimension]
    target = np.clip(_ERROR_PER_DEFECT * defect, *_TARGET_LIMITS)
    modes = range(len(chart.modes.eigenvalues))
    errors: dict[int, float] = {}

    def approximate(degree: int, _: ChebyshevExpansion | None) -> Approximation[ChebyshevExpansion]:
        report_progress(_STAGE, degrees.index(degree), len(degrees))
        problem = _Equations(graph, decays, degree)
        rows, misfits = zip(*map(problem.solve, modes), strict=True)
        coefficients = np.vstack([np.real(rows), np.imag(rows)])
        parts = ChebyshevExpansion(chart.centre, degree, coefficients)
        error = errors[degree] = float(max(misfits))
        return Approximation(
            parts,
            error,
            on_target=error < target or (degree > degrees[0] and error > _HOPELESS),
        )

    best = raise_degree(_worthwhile(degrees, errors), approximate, _STAGNATION)
    report_progress(_STAGE, 1, 1)
    return Eigenfunctions(best.solution, best.error)
