"""Gauss-Newton for a transport equation on the chart, at a cost linear in the number of states.

The unknown is a polynomial Y(q), whose value is one or more vectors in the fast subspace. A change
δY, written in an orthonormal basis U of fast directions, changes the residual at each point by

    A(q) δY − B dδY/dt,

where d/dt follows the flow on the manifold. A small model takes all fast directions as U. A large
one takes, in each step, the directions that dominate the solution and the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from romgen._manifold.chart import Chart
from romgen._numerics import Basis, leading_rows
from surrogates._internal import chart_basis, n_terms

MAX_UNKNOWNS = 2600
_MAX_DIRECTIONS = 80
_SMOOTHING = 1e-4
_CAUTION = 0.3
# The residual to aim for, by the number of unknowns. Where a step is dear five digits are enough,
# for the correction's own error is far larger.
_TARGETS = ((150, 1e-11), (600, 1e-8), (1500, 1e-6), (np.inf, 2e-5))


@dataclass(frozen=True)
class Residual:
    """An equation's residual at the points, and what linearises it there."""

    values: np.ndarray  # (n_points, n_vectors, n_states); zero where the model is undefined
    defined: np.ndarray  # (n_points,)
    velocity: np.ndarray  # (n_points, dimension)
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # U -> A, B

    def rms(self, among: np.ndarray | None = None) -> float:
        """The root mean square over the points, and over the states of a large model."""
        if among is not None and not self.defined[among].all():
            return np.inf
        values = self.values if among is None or among.all() else self.values[among]
        spread = max(1.0, self.values.shape[2] / 10) * max(1, self.defined.sum())
        return float(np.sqrt(np.vdot(values, values) / spread))


def projected_jacobians(
    chart: Chart, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """rows @ J(q) @ columnsᵀ at each point, from the entries of J."""
    row_of, column_of = chart.entry_positions
    total = np.zeros((len(entries), len(rows) * len(columns)))
    for start in range(0, len(row_of), 4096):
        part = slice(start, start + 4096)
        products = rows.T[row_of[part], :, None] * columns.T[column_of[part], None, :]
        total += entries[:, part] @ products.reshape(len(products), -1)
    return total.reshape(len(entries), len(rows), len(columns))


def normal_dynamics(
    chart: Chart, entries: np.ndarray, tangents: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Uᵀ J₀⁻¹ (1 − Dξ W) J(q) U at each point, and Uᵀ J₀⁻¹ U, for `tangents` Dξ."""
    tests = chart.solve_fast_left(directions)
    d = chart.dimension
    blocks = projected_jacobians(chart, entries, np.vstack([chart.left, tests]), directions)
    tangent_components = (tangents @ tests.T).transpose(1, 2, 0)
    return blocks[:, d:] - tangent_components @ blocks[:, :d], tests @ directions.T


def _directions(chart: Chart, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The rows of U."""
    size, n_vectors, n_states = weights.shape
    most = min(_MAX_DIRECTIONS, MAX_UNKNOWNS // (size * n_vectors))
    if n_states - chart.dimension <= most:
        return linalg.null_space(chart.left).T
    slow = linalg.orth(chart.left.T).T
    known = leading_rows(weights.reshape(-1, n_states), (2 * most) // 3, 1e-7)
    taken = np.vstack([slow, known])
    rows = residual.reshape(-1, n_states)
    new = leading_rows(rows - (rows @ taken.T) @ taken, most - len(known), 1e-4)
    return linalg.qr(np.vstack([taken, new]).T, mode="economic")[0].T[len(slow) :]


def _normal_matrix(
    a: np.ndarray, b: np.ndarray, values: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """The upper triangle of JᵀJ, where row p of J is a[p] ⊗ values[p] − b ⊗ rates[p]."""
    count = a.shape[2]
    size = values.shape[1]
    aa = a.transpose(0, 2, 1) @ a
    ab = a.transpose(0, 2, 1) @ b
    bb = b.T @ b
    matrix = np.zeros((count, size, count, size))
    gram = rates.T @ rates
    for i in range(count):
        for j in range(i, count):
            block = values.T @ (aa[:, i, j, None] * values - ab[:, i, j, None] * rates)
            matrix[i, :, j] = block - rates.T @ (ab[:, j, i, None] * values) + bb[i, j] * gram
    return matrix.reshape(count * size, count * size)


def _stepper(
    chart: Chart, basis: Basis, weights: np.ndarray, residual: Residual, smoothing: float
) -> Callable[[float], np.ndarray]:
    """The Gauss-Newton step, as a function of the damping put on its roughness."""
    directions = _directions(chart, weights, residual.values)
    a, b = residual.linearised(directions)
    usable = residual.defined & np.isfinite(a).all(axis=(1, 2))
    a = a[usable]
    values = basis.values[usable]
    rates = basis.rates(residual.velocity)[usable]
    rough = len(a) * basis.smoothness_weights.T @ basis.smoothness_weights
    r = (residual.values @ directions.T)[usable].reshape(len(a), -1)
    gradient = np.einsum("pij,pi->jp", a, r) @ values - (r @ b).T @ rates
    gradient += smoothing**2 * (weights @ directions.T).reshape(basis.size, -1).T @ rough
    normal = _normal_matrix(a, b, values, rates)
    normal[np.diag_indices_from(normal)] *= 1 + 1e-13

    def step(damping: float) -> np.ndarray:
        matrix = normal.copy()
        blocks = matrix.reshape(*gradient.shape, *gradient.shape)
        for i in range(len(gradient)):
            blocks[i, :, i] += (smoothing**2 + damping**2) * rough
        try:
            factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            return np.zeros_like(weights)
        change = -linalg.cho_solve(factor, gradient.ravel()).reshape(gradient.shape)
        return change.T.reshape(basis.size, weights.shape[1], -1) @ directions

    return step


def solve(
    chart: Chart,
    basis: Basis,
    equation: Callable[[np.ndarray], Residual],
    weights: np.ndarray,
    target: float,
    iterations: int,
    nonlinear: bool = True,
) -> tuple[np.ndarray, float]:
    """Improve the weights (size, n_vectors, n_states) of Y; return them and the rms residual.

    Many surfaces are nearly invariant. A penalty on roughness, which shrinks with the residual,
    picks a smooth one, and keeps a resonance from blowing the solution up.
    """
    residual = equation(weights)
    error = residual.rms()
    caution = _CAUTION if nonlinear else 0.0
    for _ in range(iterations):
        if error <= target or residual.defined.mean() < 0.25:
            break
        step = _stepper(chart, basis, weights, residual, _SMOOTHING * min(error, 0.1))
        for _ in range(5 if nonlinear else 1):
            moved = weights + step(caution * min(error, 1e-3))
            trial = equation(moved)
            gain = 1 - trial.rms(residual.defined) / error
            if gain > -0.01:
                break
            caution *= 6
        if gain > 0:
            weights = moved
            residual = trial
            error = trial.rms()
        if not gain > 0.08:
            break
        caution /= 3
    return weights, error if residual.defined.mean() >= 0.25 else np.inf


def refine(
    chart: Chart,
    order: int,
    n_vectors: int,
    equation_on: Callable[[Basis], Callable[[np.ndarray], Residual]],
    first: Callable[[Basis], np.ndarray],
) -> tuple[int, np.ndarray, float]:
    """Solve at rising degree while that pays: the degree, the coefficients and the residual.

    `first` gives the weights to start from..
    """
    d = chart.dimension
    n_states = len(chart.scale)
    ladder = {1: (4, 8, 14, 22, 32, 48), 2: (4, 8, 12, 16, 21, 27), 3: (3, 5, 7, 9, 12)}
    best: tuple[int, np.ndarray, float] | None = None
    disappointments = 0
    for degree in ladder.get(d, (2, 3, 4, 5, 6, 8)):
        size = n_terms(d, degree)
        unknowns = size * n_vectors * (n_states - d)
        if best and size * n_vectors * min(n_states - d, 8) > MAX_UNKNOWNS:
            break
        basis = Basis(chart.points(4 * size + 60), chart.centre, degree, order)
        if best is None:
            weights = first(basis)
        else:
            weights = basis.weights(
                np.tensordot(chart_basis(basis.q, chart.centre, best[0]), best[1], 1)
            )
        target = next(goal for most, goal in _TARGETS if unknowns <= most)
        weights, error = solve(
            chart, basis, equation_on(basis), weights, target / 3, 25, order == 2
        )
        if best is None or error < best[2]:
            disappointments = disappointments + 1 if best and error > 0.5 * best[2] else 0
            best = degree, basis.coefficients(weights), error
        else:
            disappointments += 1
        if error <= target or disappointments >= 2:
            break
    assert best is not None
    return best
