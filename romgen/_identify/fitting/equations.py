"""The equations while they are identified: which terms they may take, and their coordinates.

The variables are the states and the scaled inputs, and every power is a plain one. The rows are the
rates and then the outputs. All the linear terms are fitted, so the coordinates can turn and stretch
until a term in one state is the function that the data ask for.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from romgen._fit import DEGREE_DISCOUNT, Layout, SparseEquations, degrees
from surrogates._internal import bend_constants, bend_value

PEAK = 0.7  # of each state, so that it and a margin lie among the bends' knots
_CORE = 0.15  # of a variable: the neighbourhood of the fixed point that the linear terms describe
_LEAST_FAVOUR = 0.3
_BEYOND_KNOT = 0.001  # of the samples, which must lie on each side of a bend
_NEW_DIRECTION = 0.03  # of a signal's size: with less left of it, it makes a poor coordinate


@dataclass(frozen=True)
class MeasuredLayout(Layout):
    """With `n_slow` states q, the others are lags that stay zero without input."""

    n_slow: int = 0
    is_pinned: bool = False  # the first state is the first output, and the second is its rate

    @classmethod
    def of(
        cls, n_states: int, n_inputs: int, n_outputs: int, n_slow: int = 0, is_pinned: bool = False
    ) -> "MeasuredLayout":
        """The layout for these sizes."""
        nothing = np.zeros(0)
        outputs = np.zeros(n_outputs, dtype=bool)
        return cls(nothing, n_states, False, nothing, n_inputs, outputs, n_slow, is_pinned)

    @property
    def _lags_bend(self) -> bool:
        """Always: the states are free to turn, until a corner lies along one of them."""
        return True

    def allowed(self, powers: np.ndarray) -> np.ndarray:
        """Which of these terms each equation may take. Only an output has a constant."""
        n = self.n_states
        allowed = np.ones((self.n_rows, len(powers)), dtype=bool)
        allowed[:n] = powers.any(axis=1)
        allowed[self.n_slow : n] = powers[:, self.n_slow :].any(axis=1)
        if self.is_pinned:
            is_state = (powers.T == 1) & (degrees(powers) == 1)
            allowed[: n - 1] = is_state[1:n]
            allowed[n] = is_state[0] | ~powers.any(axis=1)
        return allowed

    def required(self, powers: np.ndarray) -> np.ndarray:
        """The constant and linear terms."""
        return self.allowed(powers) & (degrees(powers) <= 1)


def preference(powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What each term's gain is multiplied by when terms are compared. It is 1 for a square.

    A bend close to the fixed point would leave the eigenvalues to the few samples inside it. One
    with no samples beyond it is ruled out, since nothing would fix its slope there.
    """
    favour = DEGREE_DISCOUNT ** (degrees(powers) - 2.0)
    low, high = np.quantile(points, [_BEYOND_KNOT, 1 - _BEYOND_KNOT], axis=0)
    for term, variable in np.argwhere(powers < 0):
        constants = bend_constants(-int(powers[term, variable]))
        turn = np.mean([bend_value(constants, v) for v in (-_CORE, _CORE)]) / _CORE
        is_covered = low[variable] <= constants[0] <= high[variable]
        favour[term] *= is_covered * max(1 - turn, _LEAST_FAVOUR) ** 2
    return favour


def n_slow(equations: SparseEquations) -> int:
    """The dimension of the manifold that the equations keep invariant, or 0."""
    assert isinstance(equations.layout, MeasuredLayout)
    return equations.layout.n_slow


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B w and y = C x + D w + offset."""

    matrix: np.ndarray  # [[A, B], [C, D]]
    offset: np.ndarray

    @classmethod
    def of(cls, equations: SparseEquations) -> "LinearModel":
        """The linearisation at the fixed point."""
        constant = equations.weights @ ~equations.powers.any(axis=1)
        is_linear = degrees(equations.powers) == 1
        matrix = equations.weights[:, is_linear] @ equations.powers[is_linear]
        return cls(matrix, constant[equations.layout.n_states :])

    @property
    def n_states(self) -> int:
        """The length of x."""
        return len(self.matrix) - len(self.offset)

    @property
    def a(self) -> np.ndarray:
        """A."""
        return self.matrix[: self.n_states, : self.n_states]

    @property
    def c(self) -> np.ndarray:
        """C."""
        return self.matrix[self.n_states :, : self.n_states]

    def in_coordinates(self, left: np.ndarray, right: np.ndarray) -> "LinearModel":
        """For the state left @ x, from which x is right @ state."""
        n_inputs = self.matrix.shape[1] - self.n_states
        rows = linalg.block_diag(left, np.eye(len(self.offset)))
        columns = linalg.block_diag(right, np.eye(n_inputs))
        return replace(self, matrix=rows @ self.matrix @ columns)

    def equations(self, n_slow: int = 0, is_pinned: bool = False) -> SparseEquations:
        """As equations that may take more terms."""
        n_variables = self.matrix.shape[1]
        n = self.n_states
        layout = MeasuredLayout.of(n, n_variables - n, len(self.offset), n_slow, is_pinned)
        powers = np.eye(n_variables + 1, n_variables, -1, dtype=int)
        weights = np.column_stack([np.pad(self.offset, (n, 0)), self.matrix])
        active = layout.required(powers)
        return SparseEquations.fitted_alone(layout, powers, active, weights * active)

    def modal_rows(self, n_slow: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows that give coordinates of the slowest modes, and rows for the other modes."""
        rates = np.sort(-np.linalg.eigvals(self.a).real)
        if n_slow == len(rates):
            return np.eye(n_slow), np.zeros((0, n_slow))
        cut = -rates[n_slow - 1 : n_slow + 1].mean()
        slow = linalg.schur(self.a.T, sort=lambda re, im: re > cut)[1][:, :n_slow]
        fast = linalg.schur(self.a.T, sort=lambda re, im: re < cut)[1][:, : len(rates) - n_slow]
        return slow.T, fast.T

    def observed_rows(
        self, states: np.ndarray, within: np.ndarray, beside: np.ndarray
    ) -> np.ndarray:
        """Coordinates for the modes of the rows `within`: the outputs, their rates, and so on.

        Nonlinearities are most often simple in those. They are made uncorrelated along the states.
        """
        count = len(within)
        projection = np.linalg.inv(np.vstack([within, beside]))[:, :count] @ within
        candidates = [self.c @ np.linalg.matrix_power(self.a, k) @ projection for k in range(count)]
        moments = states.T @ states
        moments += 1e-12 * np.trace(moments) * np.eye(len(moments))
        chosen = within[:0]
        for least in (_NEW_DIRECTION, 1e-7):
            for row in np.vstack([*candidates, within]):
                new = row - (chosen @ moments @ row) @ chosen
                square = new @ moments @ new
                if len(chosen) < count and square > least**2 * (row @ moments @ row):
                    chosen = np.vstack([chosen, new / np.sqrt(square)])
        return chosen if len(chosen) == count else within


def rescaled(equations: SparseEquations, factors: np.ndarray) -> SparseEquations:
    """The equations for the states times these factors. One that has a bend must keep its scale."""
    n = len(factors)
    of_terms = np.prod(factors ** np.maximum(equations.powers[:, :n], 0), axis=1)
    of_rows = np.append(factors, np.ones(equations.layout.n_rows - n))
    return replace(equations, weights=equations.weights * of_rows[:, None] / of_terms)


def with_lag(equations: SparseEquations, rate: float, drive: np.ndarray) -> SparseEquations:
    """The equations with one more state, which follows drive · w and as yet affects nothing."""
    layout = equations.layout
    n = layout.n_states
    larger = MeasuredLayout.of(n + 1, layout.n_inputs, layout.n_rows - n)
    own = np.eye(1, larger.n_variables, n, dtype=int)
    powers = np.vstack([np.insert(equations.powers, n, 0, axis=1), own])
    is_linear = degrees(powers) == 1
    lag = rate * is_linear * (powers[:, n + 1 :] @ drive - powers[:, n])
    weights = np.insert(np.pad(equations.weights, ((0, 0), (0, 1))), n, lag, axis=0)
    active = np.insert(np.pad(equations.active, ((0, 0), (0, 1))), n, False, axis=0)
    return SparseEquations.fitted_alone(larger, powers, active | larger.required(powers), weights)


def pole_slopes(equations: SparseEquations) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues at the fixed point, and their derivatives by each active weight."""
    n = equations.layout.n_states
    poles, right = np.linalg.eig(LinearModel.of(equations).a)
    left = np.linalg.pinv(right)
    in_state = equations.powers[:, :n] * (degrees(equations.powers) == 1)[:, None]
    rows, terms = np.nonzero(equations.active[:n])
    slopes = np.zeros((n, equations.n_terms), dtype=complex)
    slopes[:, : len(rows)] = left[:, rows] * (in_state[terms] @ right).T
    return poles.astype(complex), slopes
