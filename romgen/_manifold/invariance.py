"""The slow manifold as a graph over the chart, from the invariance equation.

    ξ(q) = V q + h(q),    W h = 0,    F(ξ) = Dξ · W F(ξ)

The residual is multiplied by J₀⁻¹, which turns it into a distance from the manifold however stiff
the model is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from romgen._manifold.chart import Chart
from romgen._manifold.collocation import Residual, normal_dynamics, refine, solve
from romgen._numerics import Basis
from surrogates._internal import ChebyshevExpansion, n_terms


@dataclass(frozen=True)
class ManifoldGraph:
    """The manifold over the chart's region. `attributes` go into the table's own."""

    chart: Chart
    h: ChebyshevExpansion  # h(q): n_states values, scaled as ξ is
    attributes: dict[str, Any] = field(default_factory=dict)

    def xi(self, q: np.ndarray) -> np.ndarray:
        """ξ(q): (n_points, n_states)."""
        return q @ self.chart.right.T + self.h(q)

    def tangents(self, q: np.ndarray) -> np.ndarray:
        """Dξ: (dimension, n_points, n_states)."""
        slopes = [self.h(q, along=axis) for axis in range(self.chart.dimension)]
        return self.chart.right.T[:, None] + np.array(slopes)

    def velocity(self, q: np.ndarray) -> np.ndarray:
        """f(q) = W F(ξ(q)), the flow on the manifold."""
        return self.chart.rhs(self.xi(q)) @ self.chart.left.T

    def defects(self, q: np.ndarray) -> np.ndarray:
        """About how far each point is off the manifold, in its worst scaled state; else NaN."""
        residual = _invariance(self.chart, self.xi(q), self.tangents(q))
        return np.where(residual.defined, np.abs(residual.values).max(axis=(1, 2)), np.nan)

    @classmethod
    def through(cls, chart: Chart, xi: np.ndarray, degree: int) -> "ManifoldGraph":
        """The graph of this degree that is nearest to given rows of ξ."""
        basis = Basis(xi @ chart.left.T, chart.centre, degree, order=2)
        coefficients = basis.coefficients(basis.weights(chart.fast_part(xi)))
        return cls(chart, ChebyshevExpansion.of_chart(chart.centre, degree, coefficients.T))


def _invariance(chart: Chart, xi: np.ndarray, tangents: np.ndarray) -> Residual:
    with np.errstate(all="ignore"):
        rhs = chart.rhs(xi)
        defined = (np.abs(rhs) < 1e100).all(axis=1)
    rhs[~defined] = 0
    velocity = rhs @ chart.left.T
    values = chart.solve_fast(rhs - np.einsum("apn,pa->pn", tangents, velocity))

    def linearised(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return normal_dynamics(chart, chart.jacobian_entries(xi), tangents, directions)

    return Residual(values[:, None], defined, velocity, linearised)


def _equation(chart: Chart, basis: Basis) -> Callable[[np.ndarray], Residual]:
    def residual(weights: np.ndarray) -> Residual:
        xi = basis.q @ chart.right.T + basis.values @ weights[:, 0]
        return _invariance(chart, xi, chart.right.T[:, None] + basis.slopes @ weights[:, 0])

    return residual


def _grown(chart: Chart, basis: Basis) -> np.ndarray:
    """A start that is on the right sheet: solutions on a region that grows from the fixed point."""
    coefficients = np.zeros((n_terms(chart.dimension, basis.degree), len(chart.scale)))
    for fraction in (0.1, 0.25, 0.45, 0.65, 0.85, 1.0):
        part = Basis(fraction * basis.q, chart.centre, basis.degree, order=2)
        h = ChebyshevExpansion.of_chart(chart.centre, basis.degree, coefficients.T)
        weights = part.weights(h(part.q))[:, None]
        if fraction < 1:
            weights, _ = solve(chart, part, _equation(chart, part), weights, 1e-4 * fraction, 6)
            coefficients = part.coefficients(weights[:, 0])
    return weights


def solve_manifold(chart: Chart) -> ManifoldGraph:
    """The smooth invariant graph over the chart's region, or the nearest thing to one."""
    if len(chart.scale) == chart.dimension:
        flat = np.zeros((chart.dimension, chart.dimension + 1))
        return ManifoldGraph(chart, ChebyshevExpansion.of_chart(chart.centre, 1, flat))
    degree, coefficients, _ = refine(
        chart, 2, 1, lambda basis: _equation(chart, basis), lambda basis: _grown(chart, basis)
    )
    return ManifoldGraph(
        chart, ChebyshevExpansion.of_chart(chart.centre, degree, coefficients[:, 0].T)
    )
