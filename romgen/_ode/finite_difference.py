"""Equations that can only be called, with derivatives by finite differences."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from romgen._ode.equations import Equations
from romgen._ode.sparsity import column_groups, detect_pattern, likely_pattern
from surrogates import RomgenError

Function = Callable[[np.ndarray, np.ndarray], Any]
_Change = Callable[[np.ndarray], np.ndarray]  # gives J · step, for a small step

_STEP = 2e-4  # near the fifth root of the rounding error, for a fourth-order formula
_STEP_RATIO = 10**1.5  # between the steps that are compared
_AGREEMENTS = (1e-6, 1e-4, 1e-2)  # between the slopes from two steps: the closest one found is used
_CHECK_TOLERANCE = 1e-9  # of a row's terms: a hundred times the usual error of the differences
_FORWARD_STEP = 1e-7  # above the square root of the rounding error, since states can be near zero
_FORWARD_CHECK_TOLERANCE = 1e-4  # as `_CHECK_TOLERANCE`, for first-order differences
_NEGLIGIBLE = 100  # a state this many times below its size counts as zero


def value_at(function: Function, x: np.ndarray, u: np.ndarray, size: int) -> np.ndarray:
    """The value on copies of x and u, or NaN outside the function's domain."""
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(function(x.copy(), u.copy()))
            if value.dtype == float and value.shape == (size,):
                return value.copy()
            if value.dtype == object:
                value = value.astype(float)
            return value.astype(float, casting="same_kind").reshape(size)
    except RomgenError:
        raise
    except Exception:  # functions mark the edge of their domain with exceptions of every kind
        return np.full(size, np.nan)


def difference(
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
    """The Jacobian matrix, with a step found for each column."""
    steps = _STEP * np.maximum(np.abs(at), typical)
    columns = np.zeros((len(function(at)), len(at)))
    for j, step in enumerate(steps):
        columns[:, j] = _converged_slope(function, at, np.arange(len(at)) == j, step)
    return columns


def _converged_slope(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, along: np.ndarray, step: float
) -> np.ndarray:
    """A derivative on which two steps agree. A value of 0 gives no hint of the right step."""

    def slopes_at(powers: range) -> tuple[np.ndarray, np.ndarray]:
        """The slope from each step but the first, and how it differs from the one before."""
        steps = step * _STEP_RATIO ** np.array(powers)
        slopes = np.array([difference(function, at, each * along) / each for each in steps])
        return slopes[1:], np.abs(np.diff(slopes, axis=0)).max(axis=1)

    (first,), (error,) = slopes_at(range(-1, 1))
    if not error > _AGREEMENTS[0] * np.abs(first).max():
        return first
    powers = range(-6, 5)
    slopes, changes = slopes_at(powers)
    # A longer step may remove rounding error, but must not find another part of the curve.
    longer = np.array(powers[1:]) > 0
    consistent = np.abs(slopes - first).max(axis=1) <= 10 * error
    usable = ~longer | consistent
    for agreement in _AGREEMENTS:
        converged = usable & (changes < agreement * np.abs(slopes).max(axis=1))
        if converged.any():
            return slopes[np.argmax(converged)]
    return first


class _GroupedDifferences:
    """A sparse Jacobian, from one difference for each group of columns that share no row."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self.pattern = pattern
        self.columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))

    @cached_property
    def _groups(self) -> np.ndarray:
        return column_groups(self.pattern)

    @cached_property
    def _weights(self) -> np.ndarray:
        """All different, so that an entry that is put in the wrong column shows."""
        return np.random.default_rng(0).uniform(-1, 1, self.pattern.shape[1])

    def entries(self, change: _Change, steps: np.ndarray) -> np.ndarray:
        """The entries, in the order of `pattern.data`."""
        groups = self._groups
        changes = [change(steps * (groups == group)) for group in range(groups.max() + 1)]
        return np.array(changes)[groups[self.columns], self.pattern.indices] / steps[self.columns]

    def checked(self, change: _Change, steps: np.ndarray, tolerance: float) -> np.ndarray | None:
        """The dense matrix, or None if one more difference shows that an entry is missing."""
        matrix = np.zeros(self.pattern.shape)
        matrix[self.pattern.indices, self.columns] = self.entries(change, steps)
        step = self._weights * steps
        error = np.abs(matrix @ step - change(step))
        return matrix if (error <= tolerance * (np.abs(matrix) @ steps)).all() else None


class NumericEquations(Equations):
    """F is a Python function, and the outputs are `selection` @ (x, u, observe(x, u)) + `constant`.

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
        observe: Function | None = None,
    ) -> None:
        self._function = function
        self._jacobian = jacobian
        self._is_exact = jacobian is not None
        self._x = x
        self._u = u
        self._selection = selection
        self._constant = constant
        self._observe = observe
        self.n_states = len(x)
        self.n_inputs = len(u)
        self.n_outputs = len(constant)
        self.typical = np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x)) / _NEGLIGIBLE
        self._step = _STEP
        self._first_typical = self.typical.copy()
        self._typical_input = np.where(u == 0, 0.01, np.abs(u))

    @property
    def exact_derivatives(self) -> bool:
        return self._is_exact

    def for_states_of(self, size: np.ndarray) -> "NumericEquations":
        fitted = copy.copy(self)
        fitted.typical = size / _NEGLIGIBLE
        return fitted

    def with_other_steps(self) -> "NumericEquations":
        other = copy.copy(self)
        other._step = self._step / 3
        return other

    def with_rates(self, function: Function, jacobian: Function) -> "NumericEquations":
        """Other equations of the same states, with the same outputs."""
        outputs = self._selection, self._constant
        other = NumericEquations(function, self._x, self._u, *outputs, jacobian, self._observe)
        other._is_exact = self._is_exact
        return other

    def rhs_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return value_at(self._function, x, u, self.n_states)

    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = [self.rhs_at(*point) for point in zip(x, self._inputs(x, u), strict=True)]
        return np.reshape(rows, x.shape)

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        inputs = self._inputs(x, u)
        columns = [x, inputs]
        if self._observe is not None:
            signals = [self._signals_at(*point) for point in zip(x, inputs, strict=True)]
            columns.append(np.reshape(signals, (len(x), self._n_signals)))
        return np.hstack(columns) @ self._selection.T + self._constant

    @property
    def _n_signals(self) -> int:
        return self._selection.shape[1] - self.n_states - self.n_inputs

    def _signals_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self._observe is None:
            return np.zeros(0)
        return value_at(self._observe, x, u, self._n_signals)

    @property
    def _probed_size(self) -> np.ndarray:
        return _NEGLIGIBLE * np.maximum(self.typical, self._first_typical)

    @cached_property
    def pattern(self) -> sparse.csc_array:
        return detect_pattern(self.rhs_at, self._x, self._u, self._probed_size)

    @cached_property
    def _grouped(self) -> _GroupedDifferences:
        return _GroupedDifferences(self.pattern)

    @cached_property
    def _likely(self) -> _GroupedDifferences | None:
        """A shortcut for a small system, whose `pattern` is dense so as to miss nothing."""
        pattern = likely_pattern(self.rhs_at, self._x, self._u, self._probed_size)
        return None if pattern is None else _GroupedDifferences(pattern)

    def _entries_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = self.pattern.indices
        columns = self._grouped.columns
        if self._jacobian is not None:
            try:
                with np.errstate(all="ignore"):
                    matrix = self._jacobian(x.copy(), u.copy())
            except (ArithmeticError, ValueError):
                return np.full(len(rows), np.nan)
            except RomgenError:
                raise
            except Exception as error:
                raise RomgenError(
                    f"The model's Jacobian failed ({type(error).__name__}: {error}). "
                    "Correct it, or leave it out."
                ) from error
            if sparse.issparse(matrix):
                return sparse.csr_array(matrix)[rows, columns]
            return np.atleast_2d(np.asarray(matrix))[rows, columns]
        steps = self._step * np.maximum(np.abs(x), self.typical)
        change = partial(difference, partial(self.rhs_at, u=u), x)
        return self._differenced(change, steps, _CHECK_TOLERANCE)

    def _differenced(self, change: _Change, steps: np.ndarray, tolerance: float) -> np.ndarray:
        """The Jacobian's entries, by the shortcut wherever that passes its check."""
        matrix = None if self._likely is None else self._likely.checked(change, steps, tolerance)
        if matrix is None:
            return self._grouped.entries(change, steps)
        return matrix[self.pattern.indices, self._grouped.columns]

    def newton_jacobian(self, x: np.ndarray, u: np.ndarray) -> sparse.csc_array:
        if self.exact_derivatives or self._jacobian is not None:
            return self.jacobian(x, u)
        here = self.rhs_at(x, u)
        steps = _FORWARD_STEP * np.maximum(np.abs(x), self.typical)
        entries = self._differenced(
            lambda step: self.rhs_at(x + step, u) - here, steps, _FORWARD_CHECK_TOLERANCE
        )
        if not np.isfinite(entries).all():  # at the edge of the domain, which needs the other side
            return self.jacobian(x, u)
        pattern = self.pattern
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)

    def jacobian_entries(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = [self._entries_at(*point) for point in zip(x, self._inputs(x, u), strict=True)]
        return np.reshape(rows, (len(x), self.pattern.nnz))

    def _by_input_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return _dense_derivative(lambda inputs: self.rhs_at(x, inputs), u, self._typical_input)

    def input_jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = [self._by_input_at(*point) for point in zip(x, self._inputs(x, u), strict=True)]
        return np.reshape(rows, (len(x), self.n_states, self.n_inputs))

    def output_jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        n = self.n_states
        both = self.n_states + self.n_inputs
        slopes = self._selection[:, :both]
        if self._observe is not None:
            point = np.append(x, u)
            typical = np.append(self.typical, self._typical_input)
            signals = _dense_derivative(lambda z: self._signals_at(z[:n], z[n:]), point, typical)
            slopes = slopes + self._selection[:, both:] @ sparse.csc_array(signals)
        return sparse.csc_array(slopes[:, :n]), slopes[:, n:].toarray()

    def restricted(
        self,
        independent: np.ndarray,
        offset: np.ndarray,
        link_matrix: sparse.csc_array,
        outputs: np.ndarray,
    ) -> "NumericEquations":
        def function(r: np.ndarray, u: np.ndarray) -> np.ndarray:
            return self.rhs_at(offset + link_matrix @ r, u)[independent]

        def jacobian(r: np.ndarray, u: np.ndarray) -> sparse.csc_array:
            return self.jacobian(offset + link_matrix @ r, u)[independent] @ link_matrix

        def signals(r: np.ndarray, u: np.ndarray) -> np.ndarray:
            return self._signals_at(offset + link_matrix @ r, u)

        observe = None if self._observe is None else signals
        by_state = self._selection[:, : self.n_states]
        others = self._selection[:, self.n_states :]
        selection = sparse.hstack([by_state @ link_matrix, others], format="csc")
        constant = self._constant + by_state @ offset
        restricted = NumericEquations(
            function,
            self._x[independent],
            self._u,
            selection[outputs],
            constant[outputs],
            jacobian,
            observe,
        )
        restricted._is_exact = self._is_exact
        return restricted
