"""Gauss-Newton for a transport equation in q, at a cost linear in the number of states.

The unknown is a polynomial Y(q), whose value is one or more vectors in the fast subspace. A change
δY, written in an orthonormal basis U of fast directions, changes the residual at each point by

    A(q) δY − B dδY/dt,

where d/dt follows the flow on the manifold. A small model takes all fast directions as U. A large
one takes, in each step, the directions that dominate the solution and the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from romgen._manifold.chart import Chart
from romgen._numerics import (
    Approximation,
    Basis,
    Stagnation,
    cholesky_in_place,
    leading_rows,
    raise_degree,
)
from romgen._support import check_deadline, on_spare_cores
from surrogates._internal import chart_basis, n_terms

# The degrees to try, by the dimension of the manifold.
_DEGREES = {
    1: (4, 8, 14, 22, 32, 48),
    2: (4, 8, 12, 16, 21, 27),
    3: (3, 5, 7, 9, 12),
    4: (2, 3, 4, 5, 6, 8),
    5: (2, 3, 4, 5),
    6: (2, 3, 4, 5),
}
# The residual to aim for, by the number of unknowns. Where a step is dear five digits are enough,
# for the error of the surrogate's correction is far larger.
_TARGETS = ((150, 1e-11), (600, 1e-8), (1500, 1e-6), (np.inf, 2e-5))
_TARGET_PER_DAMPING = 2e-3  # a resonance's peak is off by the flow's error over the damping ratio
# One degree that fails to halve the residual may be chance. Two in a row end the search.
_STAGNATION = Stagnation(ratio=0.5, patience=2)

_MAX_UNKNOWNS = 2600  # in one step, whose dense factorisation costs their cube
_MAX_DIRECTIONS = 80  # rows of U, whose square sets the cost of forming the normal equations
_MIN_DIRECTIONS = 8  # a degree that leaves room for fewer is not tried
_CRAMPED = 20  # room for fewer than this can hold a degree back
_SOLUTION_CUTOFF = 1e-7  # relative singular value below which Y adds no direction to U
_RESIDUAL_CUTOFF = 1e-4  # the same for the residual, which the next step sees afresh
_ENTRIES_AT_ONCE = 512  # of the Jacobian, which bounds the memory of a projection
_ROWS_AT_ONCE = 12  # of a projection, for one core
_SHARED_FROM = 300  # unknowns: the normal equations of fewer are not worth another thread

_MAX_ITERATIONS = 25  # at one degree; slow progress usually ends them sooner
_MIN_DEFINED = 0.25  # with the model defined at a smaller share of the points, a fit means nothing
_MIN_GAIN = 0.08  # a step that removes less of the residual than this is the last
_MAX_LOSS = 0.01  # a step that adds more to the residual than this is retried with more damping
_FORESEEN = 0.02  # of the residual: a step that misses by less shows the linearisation to be good
_MAX_DAMPING_TRIES = 5  # for one step
_INITIAL_DAMPING = 0.3  # on the roughness of a step, relative to the residual
_SMOOTHING = 1e-4  # on the roughness of Y, relative to the residual, which it must not dominate


@dataclass(frozen=True)
class Residual:
    """An equation's residual at the points, and what linearises it there."""

    values: np.ndarray  # (n_points, n_vectors, n_states); zero where the model is undefined
    defined: np.ndarray  # (n_points,)
    velocity: np.ndarray  # (n_points, dimension)
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # U -> A, B

    @property
    def usable(self) -> bool:
        """Whether the model is defined at enough of the points."""
        return bool(self.defined.mean() >= _MIN_DEFINED)

    def rms(self, among: np.ndarray | None = None) -> float:
        """The root mean square over the points, and over groups of ten states in a large model.

        It is infinite if the model is undefined at one of the points `among`.
        """
        if among is not None and not self.defined[among].all():
            return np.inf
        values = self.values if among is None or among.all() else self.values[among]
        n_groups = max(1.0, self.values.shape[2] / 10)
        n_points = max(1, self.defined.sum())
        return float(np.sqrt(np.vdot(values, values) / (n_groups * n_points)))


Equation = Callable[[np.ndarray], Residual]  # from the weights of Y, (size, n_vectors, n_states)


@dataclass(frozen=True)
class Polynomial:
    """Y(q) = Σ_j coefficients[j] φ_j(q)."""

    degree: int
    coefficients: np.ndarray  # (n_terms, n_vectors, n_states)

    def weights_in(self, basis: Basis) -> np.ndarray:
        """The weights of the function of `basis` that is nearest to Y."""
        features = chart_basis(basis.q, basis.centre, self.degree)
        return basis.weights(np.tensordot(features, self.coefficients, 1))


def _projected_jacobians(
    chart: Chart, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """rows @ J(q) @ columnsᵀ at each point, from the entries of E J."""
    rows = chart.on_forces(rows)
    row_of, column_of = chart.entry_positions
    varies = (entries != entries[0]).any(axis=0)  # those of linear terms are projected only once
    constant = np.where(varies, 0, entries[0]), (row_of, column_of)
    once = rows @ (sparse.coo_array(constant, shape=(chart.n_states,) * 2) @ columns.T)
    total = np.tile(once, (len(entries), 1, 1))
    varying = np.flatnonzero(varies)
    entries = entries[:, varying]
    on_left = rows.T[row_of[varying]]
    on_right = columns.T[column_of[varying]]

    def add_rows(first: int) -> None:
        some = slice(first, first + _ROWS_AT_ONCE)
        for start in range(0, len(varying), _ENTRIES_AT_ONCE):
            part = slice(start, start + _ENTRIES_AT_ONCE)
            products = on_left[part, some, None] * on_right[part, None, :]
            total[:, some] += np.tensordot(entries[:, part], products, 1)

    on_spare_cores(add_rows, range(0, len(rows), _ROWS_AT_ONCE))
    return total


def normal_dynamics(
    chart: Chart, entries: np.ndarray, tangents: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Uᵀ J₀⁻¹ (1 − Dξ W) J(q) U at each point, and Uᵀ J₀⁻¹ U, for `tangents` Dξ."""
    tests = chart.solve_fast_left(directions)  # Uᵀ J₀⁻¹
    blocks = _projected_jacobians(chart, entries, np.vstack([chart.left, tests]), directions)
    slow_block = blocks[:, : chart.dimension]  # W J U
    fast_block = blocks[:, chart.dimension :]  # Uᵀ J₀⁻¹ J U
    tangent_components = (tangents @ tests.T).transpose(1, 2, 0)  # Uᵀ J₀⁻¹ Dξ
    return fast_block - tangent_components @ slow_block, tests @ directions.T


def _room(n_weights: int) -> int:
    """How many directions a step can afford, with this many weights for each."""
    return min(_MAX_DIRECTIONS, _MAX_UNKNOWNS // n_weights)


def _fast_directions(chart: Chart, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The rows of U. If not all fit, up to two thirds come from Y, the others from the residual."""
    size, n_vectors, n_states = weights.shape
    room = _room(size * n_vectors)
    if n_states - chart.dimension <= room:
        return linalg.null_space(chart.left).T
    slow = linalg.orth(chart.left.T).T
    of_solution = leading_rows(weights.reshape(-1, n_states), (2 * room) // 3, _SOLUTION_CUTOFF)
    taken = np.vstack([slow, of_solution])
    rows = residual.reshape(-1, n_states)
    remainder = rows - (rows @ taken.T) @ taken
    of_residual = leading_rows(remainder, room - len(of_solution), _RESIDUAL_CUTOFF)
    orthonormal, _ = linalg.qr(np.vstack([taken, of_residual]).T, mode="economic")
    return orthonormal.T[len(slow) :]


def _reaches_outside(residual: np.ndarray, directions: np.ndarray) -> bool:
    """Whether a residual has a part outside U that could have spoilt a step."""
    inside = np.linalg.norm(residual @ directions.T) / np.linalg.norm(residual)
    return bool(inside**2 < 1 - _MIN_GAIN)


def _normal_matrix(
    a: np.ndarray, b: np.ndarray, values: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """The upper triangle of GᵀG, where row p of G is a[p] ⊗ values[p] − b ⊗ rates[p]."""
    count = a.shape[2]
    size = values.shape[1]
    aa = a.transpose(0, 2, 1) @ a
    ab = a.transpose(0, 2, 1) @ b
    bb = b.T @ b
    matrix = np.zeros((count, size, count, size))
    gram = rates.T @ rates

    def fill_row(i: int) -> None:
        for j in range(i, count):
            block = values.T @ (aa[:, i, j, None] * values - ab[:, i, j, None] * rates)
            matrix[i, :, j] = block - rates.T @ (ab[:, j, i, None] * values) + bb[i, j] * gram

    each = on_spare_cores if count * size >= _SHARED_FROM else map
    list(each(fill_row, range(count)))
    return matrix.reshape(count * size, count * size)


class _Step(NamedTuple):
    """δ, and what the linearised equation expects of it, relative to the residual before."""

    change: np.ndarray  # shaped as the weights are
    promise: float  # the part of the residual that it removes
    floor: float  # the part that it leaves in the directions U, less what the smoothing costs


class _NormalEquations:
    """The Gauss-Newton step δ from the weights w minimises

        ‖r + G δ‖² + smoothing² ‖S (w + δ)‖² + damping² ‖S δ‖²,

    where r is the residual, G its Jacobian where these were formed, and S measures roughness.
    """

    def __init__(self, directions: np.ndarray, basis: Basis, residual: Residual) -> None:
        a, self._b = residual.linearised(directions)
        usable = residual.defined & np.isfinite(a).all(axis=(1, 2))
        self._directions = directions
        self._usable = usable
        self._a = a[usable]
        self._values = basis.values[usable]
        self._rates = basis.rates(residual.velocity)[usable]
        roughness = basis.smoothness_weights
        self._roughness = usable.sum() * roughness.T @ roughness  # SᵀS
        self._normal = _normal_matrix(self._a, self._b, self._values, self._rates)
        self._normal[np.diag_indices_from(self._normal)] *= 1 + 1e-13  # definite despite rounding

    def _solve(self, right: np.ndarray, penalty: float) -> np.ndarray:
        """(GᵀG + penalty SᵀS)⁻¹ right; zero if that is singular."""
        matrix = self._normal.copy()
        blocks = matrix.reshape(*right.shape, *right.shape)
        for i in range(len(right)):
            blocks[i, :, i] += penalty * self._roughness
        if not cholesky_in_place(matrix.T):
            return np.zeros_like(right)
        factor = matrix.T, True
        solution = linalg.cho_solve(factor, right.ravel(), check_finite=False).reshape(right.shape)
        return solution if np.isfinite(solution).all() else np.zeros_like(right)

    def step(
        self, weights: np.ndarray, residual: np.ndarray, smoothing: float, damping: float
    ) -> _Step:
        """The step from weights with this residual."""
        size, n_vectors, _ = weights.shape
        r = (residual @ self._directions.T).reshape(len(residual), -1)[self._usable]
        w = (weights @ self._directions.T).reshape(size, -1)
        gradient = np.einsum("pij,pi->jp", self._a, r) @ self._values
        gradient += smoothing**2 * w.T @ self._roughness - (r @ self._b).T @ self._rates
        change = -self._solve(gradient, smoothing**2 + damping**2).T
        left = r + np.einsum("pij,pj->pi", self._a, self._values @ change)
        left -= self._rates @ change @ self._b.T
        total = np.vdot(residual, residual)
        inside = np.vdot(left, left) / total
        outside = max(0, 1 - np.vdot(r, r) / total)
        penalty = smoothing**2 * np.vdot(w + change, self._roughness @ (w + change)) / total
        change = change.reshape(size, n_vectors, -1) @ self._directions
        return _Step(change, 1 - np.sqrt(inside + outside), np.sqrt(max(0, inside - penalty)))


def gauss_newton(
    chart: Chart,
    basis: Basis,
    equation: Equation,
    weights: np.ndarray,
    target: float,
    iterations: int,
    nonlinear: bool = True,
) -> tuple[np.ndarray, float]:
    """Improve the weights of Y; return them and the rms residual.

    Many surfaces are nearly invariant. A penalty on roughness, which shrinks with the residual,
    picks a smooth one, and keeps a resonance from blowing the solution up. The steps for a
    nonlinear equation are damped as in the Levenberg-Marquardt method.
    """
    residual = equation(weights)
    error = residual.rms()
    damping = _INITIAL_DAMPING if nonlinear else 0.0
    tries = _MAX_DAMPING_TRIES if nonlinear else 1
    stirred = None  # what the last step left, if it did not pay
    has_all_directions = False
    was_foreseen = False  # the last step left just what the normal equations expected, all in U
    for _ in range(iterations):
        if error <= target or not residual.usable or (was_foreseen and not nonlinear):
            break
        check_deadline("Solving for the manifold")
        if not (was_foreseen and has_all_directions):
            seen = residual.values if stirred is None else np.vstack([residual.values, stirred])
            directions = _fast_directions(chart, weights, seen)
            has_all_directions = len(directions) == chart.n_states - chart.dimension
            normal_equations = _NormalEquations(directions, basis, residual)
        # A step stirs up directions outside U, as bending a beam stretches it. It gets one more try
        # with those in U, before it is damped.
        may_widen = stirred is None and not has_all_directions
        smoothing = _SMOOTHING * min(error, 0.1)
        for _ in range(tries):
            step = normal_equations.step(
                weights, residual.values, smoothing, damping * min(error, 1e-3)
            )
            trial = equation(weights + step.change)
            gain = 1 - trial.rms(residual.defined) / error
            if gain > -_MAX_LOSS or may_widen or step.promise < _MIN_GAIN:
                break
            damping *= 6
        if gain > 0:
            weights = weights + step.change
            residual = trial
            error = trial.rms()
        was_foreseen = gain > _MIN_GAIN and abs(step.floor - (1 - gain)) < _FORESEEN * (1 - gain)
        if gain > _MIN_GAIN:
            stirred = None
            damping /= 3
        elif may_widen and (gain < 0 or _reaches_outside(trial.values, directions)):
            stirred = trial.values
        else:
            break
    return weights, error if residual.usable else np.inf


def _affordable_degrees(chart: Chart, n_vectors: int) -> list[int]:
    """The lowest degree, and each higher one that leaves a step enough directions."""
    lowest, *higher = _DEGREES[chart.dimension]
    n_directions = min(chart.n_states - chart.dimension, _MIN_DIRECTIONS)
    rooms = {n: _room(n_terms(chart.dimension, n) * n_vectors) for n in higher}
    return [lowest, *(n for n in higher if rooms[n] >= n_directions)]


def collocate(
    chart: Chart,
    equation_on: Callable[[Basis], Equation],
    initial_weights: Callable[[Basis], np.ndarray],
    *,
    n_vectors: int,
    vanishing_order: int,
    nonlinear: bool,
) -> Approximation[Polynomial]:
    """Solve for Y at rising degree while that pays. The error is the rms residual.

    The lowest degree starts from `initial_weights`, and each later one from the best Y so far.
    """
    n_fast = chart.n_states - chart.dimension
    errors = [np.inf]

    def approximate(degree: int, best: Polynomial | None) -> Approximation[Polynomial]:
        size = n_terms(chart.dimension, degree)
        unknowns = size * n_vectors * n_fast
        target = next(goal for limit, goal in _TARGETS if unknowns <= limit)
        if nonlinear:
            target = min(target, _TARGET_PER_DAMPING * chart.modes.damping_ratio)
        basis = Basis(chart.points(4 * size + 60), chart.centre, degree, vanishing_order)
        weights = initial_weights(basis) if best is None else best.weights_in(basis)
        weights, error = gauss_newton(
            chart, basis, equation_on(basis), weights, target / 3, _MAX_ITERATIONS, nonlinear
        )
        polynomial = Polynomial(degree, basis.coefficients(weights))
        # If a degree stagnates with few directions, the next has fewer still, and does no better.
        is_cramped = _room(basis.size * n_vectors) < min(n_fast, _CRAMPED)
        is_hopeless = is_cramped and _STAGNATION.applies(error, min(errors))
        errors.append(error)
        return Approximation(polynomial, error, on_target=error <= target or is_hopeless)

    return raise_degree(_affordable_degrees(chart, n_vectors), approximate, _STAGNATION)
