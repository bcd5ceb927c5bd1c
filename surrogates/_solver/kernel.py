"""The inner loop: Dormand-Prince 5(4) on a surrogate's equations.

Numba compiles these functions where it is installed. Without it they run as they stand, except
that `expand` then works on whole arrays, where the compiler is given loops.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from surrogates._expansion import ChebyshevExpansion, graded_powers

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def pack(expansion: ChebyshevExpansion) -> tuple[np.ndarray, ...]:
    """An expansion as the arrays that `expand` reads, and the ones that it writes in."""
    dimension = len(expansion.centre)
    degree = max(int(expansion.degrees.max()), 1)
    powers = graded_powers(dimension, degree)
    positions = powers.T + (degree + 1) * np.arange(dimension)[:, None]
    return (
        expansion.centre,
        np.ascontiguousarray(positions, dtype=np.uint64),
        np.ascontiguousarray(expansion.monomials, dtype=np.int64),
        expansion.sizes.astype(np.uint64),
        np.ascontiguousarray(expansion.coefficients, dtype=float),
        np.ones(dimension * (degree + 1)),
        np.ones(len(powers)),
        np.ones(expansion.coefficients.shape[1]),
    )


def _fill_axes(centre: np.ndarray, q: np.ndarray, table: np.ndarray) -> None:
    """S_1 … S_degree along each axis in turn. The entries for S_0 stay at one."""
    length = len(table) // len(centre)
    for axis in range(len(centre)):
        x = float(q[axis])
        c = float(centre[axis])
        value = x
        value_before = 0.0
        origin = -c
        origin_before = 1.0
        for n in range(axis * length + 1, (axis + 1) * length):
            table[n] = value
            value, value_before = 2 * (x - c) * value + (2 * x * origin - value_before), value
            origin, origin_before = -2 * c * origin - origin_before, origin


def expand(packed: Any, q: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    """Write a packed expansion's value at the first entries of q, and at v, to the start of out."""
    centre, positions, monomials, sizes, coefficients, table, _, _ = packed
    _fill_axes(centre, q, table)
    basis = table[positions].prod(axis=0)
    weights = (v**monomials).prod(axis=1).tolist()
    blocks = [weight * basis[:size] for weight, size in zip(weights, sizes.tolist(), strict=True)]
    out[: len(coefficients)] = coefficients @ np.concatenate(blocks)


def _expand_in_loops(packed: Any, q: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    centre, positions, monomials, sizes, coefficients, table, basis, features = packed
    _fill_axes(centre, q, table)
    for j in range(len(basis)):
        basis[j] = table[positions[0, j]]
    for axis in range(1, len(centre)):
        for j in range(len(basis)):
            basis[j] *= table[positions[axis, j]]
    start = np.uint64(0)
    for k in range(len(sizes)):
        weight = 1.0
        for drive in range(len(v)):
            for _ in range(monomials[k, drive]):
                weight *= v[drive]
        for j in range(sizes[k]):
            features[start + np.uint64(j)] = weight * basis[j]
        start += sizes[k]
    for row in range(len(coefficients)):
        total = 0.0
        for j in range(len(features)):
            total += coefficients[row, j] * features[j]
        out[row] = total


def _derivative(
    system: Any, piece: np.ndarray, s: float, state: np.ndarray, out: np.ndarray
) -> None:
    """d(q, z)/dt at the fraction s of one piece of the scaled input."""
    flow, lags, v = system
    n_inputs = piece.shape[1]
    dimension = len(state) - len(lags)
    for i in range(n_inputs):
        value = 0.0
        for power in range(len(piece) - 1, -1, -1):
            value = value * s + piece[power, i]
        v[i] = value
    for i in range(len(lags)):
        v[n_inputs + i] = state[dimension + i]
    expand(flow, state, v, out)
    for i in range(len(lags)):
        total = 0.0
        for j in range(len(v)):
            total += lags[i, j] * v[j]
        out[dimension + i] = total


def _jumps(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the input jumps between two pieces. If not, the last slope is also the next one."""
    for i in range(after.shape[1]):
        gap = after[0, i]
        for power in range(len(before)):
            gap -= before[power, i]
        if not abs(gap) <= 1e-14 * abs(after[0, i]):
            return True
    return False


def _inside(normals: np.ndarray, state: np.ndarray) -> bool:
    for face in range(len(normals)):
        level = 0.0
        for axis in range(normals.shape[1]):
            level += normals[face, axis] * state[axis]
        if not level <= 1:
            return False
    return True


def _attempt(
    system: Any,
    piece: np.ndarray,
    s: float,
    ds: float,
    h: float,
    state: np.ndarray,
    work: np.ndarray,
) -> float:
    """Try a step of length h from the slope in work[0]; return its error relative to the state.

    The new state is left in work[7], and its slope in work[6].
    """
    trial = work[7]
    for stage in range(1, 7):
        for i in range(len(state)):
            total = 0.0
            for j in range(stage):
                total += _STAGES[stage, j] * work[j, i]
            trial[i] = state[i] + h * total
        _derivative(system, piece, s + _NODES[stage] * ds, trial, work[stage])
    squares = 0.0
    size = 1e-24
    for i in range(len(state)):
        total = 0.0
        for j in range(7):
            total += _ERROR[j] * work[j, i]
        squares += total * total
        size += state[i] * state[i] + min(trial[i] * trial[i], 1.0)
    return h * math.sqrt(squares / size)


def advance(
    system: Any,
    normals: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    tolerance: float,
    longest: float,
    patience: float,
    states: np.ndarray,
    work: np.ndarray,
) -> float:
    """Fill states[1:] from states[0], ending a step at every knot.

    Returns infinity, or the time at which the state left the region. Equations that take more
    than `patience` steps for each piece, or for each `longest` step, have run away too.
    """
    h = longest / 4
    state = work[8]
    steps = 0
    for i in range(len(state)):
        state[i] = states[0, i]
    for k in range(len(pieces)):
        piece = pieces[k]
        width = knots[k + 1] - knots[k]
        s = 0.0
        if k == 0 or _jumps(pieces[k - 1], piece):
            _derivative(system, piece, 0.0, state, work[0])
        while s < 1:
            last = h * 1.01 >= (1 - s) * width
            ds = 1 - s if last else h / width
            error = _attempt(system, piece, s, ds, ds * width, state, work) / tolerance
            if error <= 1:
                s = 1.0 if last else s + ds
                for i in range(len(state)):
                    state[i] = work[7, i]
                    work[0, i] = work[6, i]
                if not _inside(normals, state):
                    return knots[k] + s * width
            if not (last and error <= 1):  # a step cut short by a knot says little of the next
                growth = min(5.0, 0.9 * (error + 1e-30) ** -0.2) if error < 1e4 else 0.1
                h = min(longest, ds * width * growth)
                steps += 1
                due = 10 + k + (knots[k] - knots[0] + s * width) / longest
                if steps > patience * due or h < 1e-14 * longest:
                    return knots[k] + s * width
        for i in range(len(state)):
            states[k + 1, i] = state[i]
    return math.inf


def expand_rows(packed: Any, q: np.ndarray, v: np.ndarray, out: np.ndarray) -> None:
    """`expand` at every row."""
    for row in range(len(q)):
        expand(packed, q[row], v[row], out[row])


@functools.cache
def compiled() -> tuple[Callable[..., float], Callable[..., None]] | None:
    """`advance` and `expand_rows` as machine code, cached on disk; None without Numba."""
    try:
        import numba
        from numba.extending import overload, register_jitable
    except ImportError:
        return None
    # No loop allocates, so reference counting (_nrt) is off: it would double the cost of a step.
    options = {
        "fastmath": {"reassoc", "contract"},
        "error_model": "numpy",
        "_nrt": False,
        "forceinline": True,
    }
    for helper in (_fill_axes, _derivative, _jumps, _inside, _attempt):
        register_jitable(**options)(helper)
    overload(expand, jit_options=options, strict=False)(lambda packed, q, v, out: _expand_in_loops)

    def build(function: Callable[..., Any]) -> Any:
        try:
            # Numba finds a cached function again through its module's name, which an exported
            # file does not keep.
            cache = __name__ == "surrogates._solver.kernel"
            return numba.njit(function, cache=cache, nogil=True, **options)
        except RuntimeError:  # there is no writable folder for the cache
            return numba.njit(function, nogil=True, **options)

    return build(advance), build(expand_rows)
