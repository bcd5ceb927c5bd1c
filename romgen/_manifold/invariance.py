"""The slow manifold as a graph over the reduced coordinates q, from the invariance equation.

    ξ(q) = V q + h(q),    W h = 0,    F(ξ) = Dξ · W F(ξ)

The residual is multiplied by J₀⁻¹, which turns it into a distance from the manifold however stiff
the model is.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from romgen._manifold.chart import Chart
from romgen._manifold.collocation import (
    Equation,
    Residual,
    collocate,
    gauss_newton,
    normal_dynamics,
)
from romgen._numerics import Basis
from surrogates._internal import ChebyshevExpansion, n_terms

_OVERFLOW = 1e100  # a larger rate counts as undefined, so that its square cannot overflow
# The first guess is continued through these fractions of the region, each solved only roughly.
_CONTINUATION_FRACTIONS = (0.1, 0.25, 0.45, 0.65, 0.85)
_CONTINUATION_TARGET = 1e-4
_CONTINUATION_ITERATIONS = 6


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
        basis = Basis(xi @ chart.left.T, chart.centre, degree, vanishing_order=2)
        coefficients = basis.coefficients(basis.weights(chart.fast_part(xi)))
        return cls(chart, ChebyshevExpansion(chart.centre, degree, coefficients.T))


def _invariance(chart: Chart, xi: np.ndarray, tangents: np.ndarray) -> Residual:
    """J₀⁻¹ (F(ξ) − Dξ · W F(ξ)), on the fast subspace."""
    with np.errstate(all="ignore"):
        rhs = chart.rhs(xi)
        defined = (np.abs(rhs) < _OVERFLOW).all(axis=1)
    rhs[~defined] = 0
    velocity = rhs @ chart.left.T
    values = chart.solve_fast(rhs - np.einsum("apn,pa->pn", tangents, velocity))

    def linearised(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return normal_dynamics(chart, chart.jacobian_entries(xi), tangents, directions)

    return Residual(values[:, None], defined, velocity, linearised)


def _equation(chart: Chart, basis: Basis) -> Equation:
    def residual(weights: np.ndarray) -> Residual:
        xi = basis.q @ chart.right.T + basis.values @ weights[:, 0]
        tangents = chart.right.T[:, None] + basis.slopes @ weights[:, 0]
        return _invariance(chart, xi, tangents)

    return residual


def _continued_guess(chart: Chart, basis: Basis) -> np.ndarray:
    """Weights on the right sheet, by continuation on a region that grows from the fixed point."""

    def restricted(coefficients: np.ndarray, fraction: float) -> tuple[Basis, np.ndarray]:
        part = Basis(fraction * basis.q, chart.centre, basis.degree, vanishing_order=2)
        h = ChebyshevExpansion(chart.centre, basis.degree, coefficients.T)
        return part, part.weights(h(part.q))[:, None]

    coefficients = np.zeros((n_terms(chart.dimension, basis.degree), chart.n_states))
    for fraction in _CONTINUATION_FRACTIONS:
        part, weights = restricted(coefficients, fraction)
        target = _CONTINUATION_TARGET * fraction
        equation = _equation(chart, part)
        weights, _ = gauss_newton(chart, part, equation, weights, target, _CONTINUATION_ITERATIONS)
        coefficients = part.coefficients(weights[:, 0])
    _, weights = restricted(coefficients, 1.0)
    return weights


def solve_manifold(chart: Chart) -> ManifoldGraph:
    """The smooth invariant graph over the chart's region, or the nearest thing to one."""
    if chart.n_states == chart.dimension:
        flat = np.zeros((chart.dimension, chart.dimension + 1))
        return ManifoldGraph(chart, ChebyshevExpansion(chart.centre, 1, flat))
    found = collocate(
        chart,
        functools.partial(_equation, chart),
        functools.partial(_continued_guess, chart),
        n_vectors=1,
        vanishing_order=2,
        nonlinear=True,
    ).solution
    h = ChebyshevExpansion(chart.centre, found.degree, found.coefficients[:, 0].T)
    return ManifoldGraph(chart, h)
