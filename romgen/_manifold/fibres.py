"""The fast fibres: which point of the manifold a nearby state converges to.

A small displacement δξ from the manifold moves that point by δq = P δξ, where

    P = W + K (1 − Dξ W),    dK/dt + P J − Df K = 0 on the fast subspace,

and d/dt follows the flow. Then I = Dψ · P. The equation is linear, and the spectral gap keeps it
free of resonances. It is solved for K J₀, which stays of one size however stiff the model is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from romgen._manifold.chart import Chart
from romgen._manifold.collocation import Equation, Residual, collocate, normal_dynamics
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import Basis
from surrogates._internal import ChebyshevExpansion


@dataclass(frozen=True)
class Fibres:
    """K(q) on a manifold, and the rms residual of its equation."""

    graph: ManifoldGraph
    fibre_correction: ChebyshevExpansion  # dimension · n_states values
    residual: float

    def projection(self, q: np.ndarray) -> np.ndarray:
        """P: (n_points, dimension, n_states)."""
        chart = self.graph.chart
        fibre_correction = self.fibre_correction(q).reshape(len(q), chart.dimension, -1)
        return _projection(chart, fibre_correction, self.graph.tangents(q))


def _projection(chart: Chart, fibre_correction: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """P = W + K − K Dξ W."""
    along_manifold = fibre_correction @ tangents.transpose(1, 2, 0)
    return chart.left + fibre_correction - along_manifold @ chart.left


def _typical_entry(chart: Chart) -> float:
    """The size of a typical entry of W J₀. In a large model each state has a small share of W."""
    return chart.modes.rate * float(np.sqrt(np.mean(chart.left**2)))


def _fibre_correction(chart: Chart, weights: np.ndarray) -> np.ndarray:
    """The weights of K, from those of K J₀ over its typical entry."""
    rows = weights.reshape(-1, weights.shape[-1]) * _typical_entry(chart)
    return chart.solve_fast_left(rows).reshape(weights.shape)


def _equation(graph: ManifoldGraph, basis: Basis) -> Equation:
    chart = graph.chart
    q = basis.q
    d = chart.dimension
    n = chart.n_states
    unit = _typical_entry(chart)
    tangents = graph.tangents(q)
    velocity = graph.velocity(q)
    entries = chart.jacobian_entries(graph.xi(q))
    defined = np.isfinite(entries).all(axis=1) & np.isfinite(velocity).all(axis=1)
    entries[~defined] = 0
    velocity[~defined] = 0
    rows, columns = chart.entry_positions
    add_by_column = sparse.csr_array(
        (np.ones(len(rows)), (columns, np.arange(len(rows)))), shape=(n, len(rows))
    )

    def times_jacobian(covectors: np.ndarray) -> np.ndarray:
        covectors = chart.on_forces(covectors)
        products = [add_by_column @ (covectors[:, i, rows] * entries).T for i in range(d)]
        return np.transpose(products, (2, 0, 1))

    left = np.broadcast_to(chart.left, (len(q), d, n))
    flow_jacobian = times_jacobian(left) @ tangents.transpose(1, 2, 0)  # Df = W J Dξ
    rates = basis.rates(velocity)
    slow = linalg.orth(chart.left.T)

    def linearised(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b = normal_dynamics(chart, entries, tangents, directions)
        eye = np.eye(d)
        on_values = np.kron(eye[None], a.transpose(0, 2, 1)) - np.kron(flow_jacobian, b.T)
        on_rates = -np.kron(eye, b.T)
        return on_values, on_rates

    def residual(weights: np.ndarray) -> Residual:
        weights = _fibre_correction(chart, weights)
        fibre_correction = np.tensordot(basis.values, weights, 1)
        values = np.tensordot(rates, weights, 1) - flow_jacobian @ fibre_correction
        values += times_jacobian(_projection(chart, fibre_correction, tangents))
        values -= (values @ slow) @ slow.T
        point_weights = np.where(defined, 1 / unit, 0.0)
        return Residual(values * point_weights[:, None, None], defined, velocity, linearised)

    return residual


def solve_fibres(graph: ManifoldGraph) -> Fibres:
    """The fibres over the whole of a manifold's region."""
    chart = graph.chart
    d = chart.dimension
    n = chart.n_states
    if n == d:
        zero = ChebyshevExpansion(chart.centre, 0, np.zeros((d * n, 1)))
        return Fibres(graph, zero, residual=0.0)
    found = collocate(
        chart,
        lambda basis: _equation(graph, basis),
        lambda basis: np.zeros((basis.size, d, n)),
        n_vectors=d,
        vanishing_order=1,
        nonlinear=False,
    )
    degree = found.solution.degree
    coefficients = _fibre_correction(chart, found.solution.coefficients).reshape(-1, d * n)
    fibre_correction = ChebyshevExpansion(chart.centre, degree, coefficients.T)
    return Fibres(graph, fibre_correction, found.error)
