"""One surrogate's explicit step and its outputs, as machine code with no loop and no index.

It is some three times as quick as the compiled loops, and takes several runs at once in vector
registers. Both come from the same functions and round alike, so results do not depend on which ran.
"""

import ctypes
import functools
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from surrogates._parts import EDGE_LEVEL
from surrogates._polynomial import Polynomial
from surrogates._solver.kernel import LANES, Native, Packed, expand, pack, pack_rates, pack_sums
from surrogates._solver.machine.tracing import MachineCode
from surrogates._solver.steppers import (
    ERROR,
    EXPLICIT_NODES,
    FRACTION,
    LENGTH,
    NEW_SLOPE,
    START,
    STATE,
    TRIAL,
    explicit_error,
    explicit_interpolant,
    explicit_stage,
    lane_shapes,
    measure_trial,
    rates_at,
    region_level,
)


def _traced_values(packed: Packed, variables: list[Any]) -> list[Any]:
    slots = np.empty(len(packed[-1]) // LANES, dtype=object)
    slots[1 : 1 + len(variables)] = np.fromiter(variables, object)
    values = np.empty(len(packed[5]) - 1, dtype=object)
    expand(packed, slots, len(variables), values)
    return values.tolist()


def _side_by_side(rates: Polynomial, width: int) -> Packed:
    """One sum for each run of rates that are alike. Its weights are vectors, of one for each."""
    starts, columns, values = rates.padded_sums
    places = []
    weights: list[np.ndarray] = []
    for rows in rates.alike:
        places.append(columns[starts[rows.start] : starts[rows.start + 1]])
        block = values[starts[rows.start] : starts[rows.stop]].reshape(
            rows.stop - rows.start, len(places[-1])
        )
        weights.extend(np.resize(block, (width, block.shape[1])).T)
    ends = np.cumsum([0, *map(len, places)])
    sums = ends, np.concatenate(places), np.fromiter(weights, object)
    return pack_sums(rates.centre, rates.program, sums)


def _traced_rates(code: MachineCode, rates: Polynomial) -> Callable[[list[Any]], list[Any]]:
    """The rates as a subroutine. A single run uses the vector registers for several at once."""
    n_variables = rates.powers.shape[1]
    counts = [rows.stop - rows.start for rows in rates.alike]
    if code.lanes > 1 or max(counts, default=1) == 1:
        return code.subroutine(functools.partial(_traced_values, pack_rates(rates)), n_variables)
    width = 2 ** math.ceil(math.log2(max(counts)))

    def in_vectors(variables: list[Any]) -> list[Any]:
        sums = _traced_values(_side_by_side(rates, width), variables)
        body = variables[0].body
        return [body.lane_of(x, k) for x, n in zip(sums, counts, strict=True) for k in range(n)]

    return code.subroutine(in_vectors, n_variables, width)


def step_code(rates: Polynomial, normals: np.ndarray, lanes: int) -> Native:
    """The slope after a jump, and an explicit step with its interpolant, in so many lanes."""
    shapes = lane_shapes(len(rates), rates.powers.shape[1] - len(rates))
    code = MachineCode(lanes)
    traced = _traced_rates(code, rates)

    def renew_slope(piece: np.ndarray, step: np.ndarray, work: np.ndarray) -> None:
        rates_at(traced, piece, 0.0, work[STATE], work[NEW_SLOPE])

    def take_step(piece: np.ndarray, step: np.ndarray, work: np.ndarray) -> None:
        stages = work[1:NEW_SLOPE].copy()
        for stage in range(1, 7):
            explicit_stage(stage, step[LENGTH], work)
            s = step[START] + EXPLICIT_NODES[stage] * step[FRACTION]
            rates_at(traced, piece, s, work[TRIAL], work[stage])
        step[ERROR] = explicit_error(step[LENGTH], work)
        measure_trial(normals, step, work)
        explicit_interpolant(step[LENGTH], work)
        work[1:NEW_SLOPE] = stages  # nothing needs them now, so they are not stored

    code.add_entry(renew_slope, *shapes)
    code.add_entry(take_step, *shapes)
    return Native(code.finish(), lanes, code)


def row_code(polynomial: Polynomial, n_first: int) -> Native:
    """A polynomial at several points at once, for `expand_rows` with `n_first` in `points`."""
    n_variables = polynomial.powers.shape[1]

    def evaluate(points: np.ndarray, more: np.ndarray, out: np.ndarray) -> None:
        out[:] = np.fromiter(_traced_values(pack(polynomial), [*points, *more]), object)

    code = MachineCode(LANES)
    code.add_entry(evaluate, (n_first,), (n_variables - n_first,), (len(polynomial),))
    return Native(code.finish(), LANES, code)


def point_code(polynomial: Polynomial, normals: np.ndarray) -> Callable[[list[float]], Any]:
    """`QuickeningFunction.at`, for Python to call. It needs no Numba."""
    n_values = len(polynomial)
    n_variables = polynomial.powers.shape[1]

    def evaluate(variables: np.ndarray, out: np.ndarray) -> None:
        values = _traced_values(pack(polynomial), variables.tolist())
        out[:] = np.fromiter([*values, region_level(normals, variables)], object)

    code = MachineCode(1)
    code.add_entry(evaluate, (n_variables,), (n_values + 1,))
    address, constants = code.finish()
    table = constants.tobytes()
    as_bytes = struct.Struct(f"{n_variables}d").pack
    new_values = ctypes.c_double * (n_values + 1)
    function = ctypes.PYFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_void_p)(address)

    def call(variables: list[float], owner: MachineCode = code) -> np.ndarray | None:
        values: Any = new_values()
        function(table, as_bytes(*variables), values)
        return np.frombuffer(values, float, n_values) if values[n_values] <= EDGE_LEVEL else None

    return call
