"""Checks on a user's function, its trace and its Jacobian."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from romgen._ode import Equations, Function, NumericEquations, difference
from romgen._support import short_list
from surrogates import RomgenError
from surrogates._internal import axis_labels

# Two calls may differ by this much of their size, since threaded sums have no fixed order.
_REPEATABLE_TO = 1e-12
# A trace is tested this many sizes of the state away, so as to reach the function's far branches.
_SPREADS = (0.01, 0.5, 1.0, 3.0, 30.0)
_TRACE_TOLERANCE = 1e-9  # relative; a faithful trace differs only by rounding
_JACOBIAN_TOLERANCE = 1e-5  # relative; well above the error of the finite differences
_ROUNDING = 1e-13  # of a finite difference, relative to the function's value


def check_value(
    function: Function,
    x: np.ndarray,
    u: np.ndarray,
    names: Sequence[str],
    what: str,
    how_called: str = "",
) -> None:
    """Refuse a function that does not give the same finite number for each name, each time."""
    try:
        with np.errstate(all="ignore"):
            returned = function(x.copy(), u.copy())
            value = _real_vector(returned)
            again = _real_vector(function(x.copy(), u.copy()))
    except RomgenError:
        raise
    except Exception as error:
        how_called = how_called or (
            "It is called as f(x, u), or f(x, u, p) with parameters, where x and u are vectors "
            f"of length {len(x)} and {len(u)}."
        )
        raise RomgenError(
            f"The {what} failed at the initial state ({type(error).__name__}: {error}). "
            f"{how_called} It must return {len(names)} real number(s)."
        ) from error
    if value.size != len(names):
        raise RomgenError(
            f"The {what} has length {value.size}, but must have length {len(names)}. "
            f"Return one entry for each of {short_list(names)}."
        )
    for labels in axis_labels(returned).values():
        if set(labels.tolist()) == set(names) and labels.tolist() != list(names):
            raise RomgenError(
                f"The {what} labels its entries {short_list(labels)}, but they are read in the "
                f"order {short_list(names)}. Return them in that order."
            )
    finite = np.isfinite(value)
    if not finite.all():
        raise RomgenError(
            f"The {what} gives NaN or infinity for {names[int(np.argmin(finite))]} at "
            "the initial state. Start where the equations are defined, or correct them."
        )
    if again.size != value.size or np.abs(value - again).max() > _REPEATABLE_TO * abs(value).max():
        raise RomgenError(
            f"The {what} gives different values for the same arguments. Noise and memory are not "
            "supported; make the random or remembered quantity an input or a state."
        )


def _real_vector(returned: Any) -> np.ndarray:
    """A copy of what a function returned, as floats."""
    if np.ma.is_masked(returned):
        raise TypeError("its value has masked entries")
    value = np.array(returned)
    if np.iscomplexobj(value):
        raise TypeError("its value is complex")
    if value.dtype == object and value.ndim == 0:
        raise TypeError(f"it returned {type(returned).__name__}")
    return value.astype(float).ravel()


def trace_agrees(
    traced: Equations, original: NumericEquations, x: np.ndarray, u: np.ndarray
) -> bool:
    """Whether a trace gives the function's values, near x and far from it."""
    random = np.random.default_rng(0)
    state_size = 100 * original.typical
    input_size = np.where(u == 0, 1, u)
    # Two of the four points only increase, and so stay where concentrations are positive.
    lows = np.array([[0], [0], [-1], [-1]])
    for spread in _SPREADS:
        states = x + spread * state_size * random.uniform(lows, 1, (len(lows), len(x)))
        inputs = u + spread * input_size * random.uniform(lows, 1, (len(lows), len(u)))
        inputs[0] = u
        if spread == _SPREADS[0]:
            states[0] = x
        if not _agree(traced.rhs(states, inputs), original.rhs(states, inputs)):
            return False
        if not _agree(traced.output(states, inputs), original.output(states, inputs)):
            return False
    return True


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether they agree wherever `expected` is defined, relative to the size of each column."""
    defined = np.isfinite(expected)
    expected = np.where(defined, expected, 0)
    allowed = _TRACE_TOLERANCE * np.abs(expected).max(axis=0)
    close = np.abs(found - expected) <= allowed
    return bool(close[defined].all())


def check_jacobian(
    jacobian: Function, numeric: NumericEquations, x: np.ndarray, u: np.ndarray
) -> None:
    """Refuse a Jacobian that disagrees with finite differences, at two points near x."""
    random = np.random.default_rng(0)
    n = len(x)
    wrong = np.ones(n, dtype=bool)
    for _ in range(2):  # one of them may lie across a kink
        point = x + 10 * numeric.typical * random.uniform(0, 1, n)
        step = 1e-2 * numeric.typical * random.uniform(0.5, 1, n) * random.choice([-1, 1], n)
        matrix = _jacobian_at(jacobian, point, u)
        expected = difference(lambda state: numeric.rhs_at(state, u), point, step)
        allowed = _JACOBIAN_TOLERANCE * (abs(matrix) @ np.abs(step))
        allowed += _ROUNDING * np.abs(numeric.rhs_at(point, u))
        close = np.abs(matrix @ step - expected) <= allowed
        wrong &= np.isfinite(expected) & ~close
    if wrong.any():
        raise RomgenError(
            f"Row {np.argmax(wrong)} of the Jacobian disagrees with finite differences of the "
            "right-hand side. Correct it, or leave `jacobian` out."
        )


def _jacobian_at(jacobian: Function, x: np.ndarray, u: np.ndarray) -> sparse.csr_array:
    n = len(x)
    try:
        value = jacobian(x.copy(), u.copy())
        matrix = sparse.csr_array(value if sparse.issparse(value) else np.atleast_2d(value))
        if matrix.shape != (n, n):
            raise ValueError(f"its shape is {matrix.shape}")
    except Exception as error:
        raise RomgenError(
            f"The Jacobian failed ({type(error).__name__}: {error}). It takes the arguments "
            f"of the right-hand side and returns a {n} by {n} matrix."
        ) from error
    return matrix
