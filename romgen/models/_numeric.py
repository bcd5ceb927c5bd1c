"""Equations that can only be called, with derivatives by finite differences."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from romgen.models._equations import Equations
from romgen.models._sparsity import column_groups, detect_pattern

Function = Callable[[np.ndarray, np.ndarray], Any]
_STEP = 2e-4  # near the fifth root of the rounding error, for a fourth-order formula


def _call(function: Function, x: np.ndarray, u: np.ndarray, size: int) -> np.ndarray:
    """The value on copies of x and u, or NaN outside the function's domain."""
    try:
        with np.errstate(all="ignore"):
            return np.array(function(x.copy(), u.copy()), dtype=float).reshape(size)
    except (ArithmeticError, ValueError):
        return np.full(size, np.nan)


def _difference(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """The derivative along `step`, to fourth order; one-sided at the edge of the domain."""
    ahead = function(at + step), function(at + 2 * step)
    behind = function(at - step), function(at - 2 * step)
    slope = (8 * (ahead[0] - behind[0]) - (ahead[1] - behind[1])) / 12
    if not np.isfinite(slope).all():
        here = function(at)
        for sign, (near, far) in ((1, ahead), (-1, behind)):
            slope = np.where(np.isfinite(slope), slope, sign * (4 * near - far - 3 * here) / 2)
    return slope


def _dense_derivative(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    steps = _STEP * np.maximum(np.abs(at), typical)
    columns = np.zeros((len(function(at)), len(at)))
    for j, step in enumerate(steps):
        columns[:, j] = _difference(function, at, step * (np.arange(len(at)) == j)) / step
    return columns


class NumericEquations(Equations):
    """F is a Python function, and the outputs are `selection` @ (x, u) + `constant`.

    `x` and `u` are a point inside the domain. `typical` is the size below which a state counts
    as zero; it sets the finite-difference step there.
    """

    def __init__(
        self,
        function: Function,
        x: np.ndarray,
        u: np.ndarray,
        selection: sparse.csc_array,
        constant: np.ndarray,
        jacobian: Function | None = None,
    ) -> None:
        self._function, self._jacobian, self._x, self._u = function, jacobian, x, u
        self._selection, self._constant = selection, constant
        self.n_states, self.n_inputs, self.n_outputs = len(x), len(u), len(constant)
        self.typical = np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x)) / 100
        self._typical_input = np.where(u == 0, 0.01, np.abs(u))

    def rhs_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return _call(self._function, x, u, self.n_states)

    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = [self.rhs_at(*point) for point in zip(x, self._inputs(x, u), strict=True)]
        return np.reshape(rows, x.shape)

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.hstack([x, self._inputs(x, u)]) @ self._selection.T + self._constant

    @cached_property
    def pattern(self) -> sparse.csc_array:
        return detect_pattern(self.rhs_at, self._x, self._u, 100 * self.typical)

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The column of each entry, and the group of each column."""
        columns = np.repeat(np.arange(self.n_states), np.diff(self.pattern.indptr))
        return columns, column_groups(self.pattern)

    def _entries_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows, (columns, groups) = self.pattern.indices, self._layout
        if self._jacobian is not None:
            return sparse.csr_array(self._jacobian(x.copy(), u.copy()))[rows, columns]
        steps = _STEP * np.maximum(np.abs(x), self.typical)
        changes = [
            _difference(lambda state: self.rhs_at(state, u), x, steps * (groups == group))
            for group in range(groups.max() + 1)
        ]
        return np.array(changes)[groups[columns], rows] / steps[columns]

    def jacobian_entries(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = [self._entries_at(*point) for point in zip(x, self._inputs(x, u), strict=True)]
        return np.reshape(rows, (len(x), self.pattern.nnz))

    def _by_input_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return _dense_derivative(lambda inputs: self.rhs_at(x, inputs), u, self._typical_input)

    def input_jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = [self._by_input_at(*point) for point in zip(x, self._inputs(x, u), strict=True)]
        return np.reshape(rows, (len(x), self.n_states, self.n_inputs))

    def output_jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        return self._selection[:, : self.n_states], self._selection[:, self.n_states :].toarray()

    def restricted(
        self, keep: np.ndarray, offset: np.ndarray, link: sparse.csc_array, outputs: np.ndarray
    ) -> "NumericEquations":
        def function(r: np.ndarray, u: np.ndarray) -> np.ndarray:
            return self.rhs_at(offset + link @ r, u)[keep]

        def jacobian(r: np.ndarray, u: np.ndarray) -> sparse.csc_array:
            return self.jacobian(offset + link @ r, u)[keep] @ link

        by_state, by_input = self.output_jacobians(self._x, self._u)
        selection = sparse.hstack([by_state @ link, sparse.csc_array(by_input)], format="csc")
        constant = self._constant + by_state @ offset
        return NumericEquations(
            function, self._x[keep], self._u, selection[outputs], constant[outputs], jacobian
        )
