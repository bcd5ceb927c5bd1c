"""Checks on a user's function, its trace and its Jacobian."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from romgen._ode import Equations, Function, NumericEquations, difference
from surrogates import RomgenError

_SPREADS = (0.01, 0.5, 1.0, 3.0, 30.0)  # of the points that test a trace, in sizes of the state


def check_value(
    function: Function, x: np.ndarray, u: np.ndarray, names: Sequence[str], what: str
) -> None:
    """Refuse a function that does not give the same finite number for each name, each time."""
    try:
        with np.errstate(all="ignore"):
            values = [np.array(function(x.copy(), u.copy())) for _ in range(2)]
            if np.iscomplexobj(values[0]):
                raise TypeError("its value is complex")
            if values[0].dtype == object and values[0].ndim == 0:
                raise TypeError(f"it returned {type(values[0].item()).__name__}")
            value, again = (each.astype(float).ravel() for each in values)
    except RomgenError:
        raise
    except Exception as error:
        raise RomgenError(
            f"The {what} failed at the initial state ({type(error).__name__}: {error}). "
            f"It is called as f(x, u), or f(x, u, p) with parameters, where x and u are vectors "
            f"of length {len(x)} and {len(u)}, and must return {len(names)} real numbers."
        ) from error
    if value.size != len(names):
        raise RomgenError(
            f"The {what} has length {value.size}, but must have length {len(names)}. "
            f"Return one entry for each of {', '.join(names[:3])}{', …' * (len(names) > 3)}."
        )
    if not np.isfinite(value).all():
        raise RomgenError(
            f"The {what} gives NaN or infinity for {names[int(np.argmin(np.isfinite(value)))]} at "
            "the initial state. Start where the equations are defined, or correct them."
        )
    if np.abs(value - again).max() > 1e-12 * np.abs(value).max():
        raise RomgenError(
            f"The {what} gives different values for the same arguments. Noise and memory are not "
            "supported; make the random or remembered quantity an input or a state."
        )


def agree(traced: Equations, original: NumericEquations, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether a trace gives the function's values, near x and far from it."""
    random = np.random.default_rng(0)
    size = 100 * original.typical
    for spread in _SPREADS:
        # Two of the points only increase, and so stay where concentrations are positive.
        lows = np.array([[0], [0], [-1], [-1]])
        states = x + spread * size * random.uniform(lows, 1, (4, len(x)))
        inputs = u + spread * np.where(u == 0, 1, u) * random.uniform(lows, 1, (4, len(u)))
        states[0], inputs[0] = (x, u) if spread == _SPREADS[0] else (states[0], u)
        for method in (lambda each: each.rhs, lambda each: each.output):
            expected = method(original)(states, inputs)
            found = method(traced)(states, inputs)
            defined = np.isfinite(expected)
            allowed = 1e-9 * np.abs(np.where(defined, expected, 0)).max(axis=0)
            error = np.abs(found - np.where(defined, expected, 0))
            if not np.all((error <= allowed)[defined]):
                return False
    return True


def check_jacobian(
    jacobian: Function, numeric: NumericEquations, x: np.ndarray, u: np.ndarray
) -> None:
    """Refuse a Jacobian that disagrees with finite differences, at two points near x."""
    random = np.random.default_rng(0)
    n = len(x)
    wrong = np.ones(len(x), dtype=bool)
    for _ in range(2):  # one of them may lie across a kink
        point = x + 10 * numeric.typical * random.uniform(0, 1, n)
        step = 1e-2 * numeric.typical * random.uniform(0.5, 1, n) * random.choice([-1, 1], n)
        try:
            matrix = jacobian(point.copy(), u.copy())
            matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
            if matrix.shape != (n, n):
                raise ValueError(f"its shape is {matrix.shape}")
        except Exception as error:
            raise RomgenError(
                f"The Jacobian failed ({type(error).__name__}: {error}). It takes the arguments "
                f"of the right-hand side and returns a {n} by {n} matrix."
            ) from error
        expected = difference(lambda state: numeric.rhs_at(state, u), point, step)
        allowed = 1e-5 * (abs(matrix) @ np.abs(step)) + 1e-13 * np.abs(numeric.rhs_at(point, u))
        wrong &= np.isfinite(expected) & ~(np.abs(matrix @ step - expected) <= allowed)
    if wrong.any():
        raise RomgenError(
            f"Row {np.argmax(wrong)} of the Jacobian disagrees with finite differences of the "
            "right-hand side. Correct it, or leave `jacobian` out."
        )
