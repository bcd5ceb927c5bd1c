"""The steps that are planned in the lanes, taken side by side with no machine code of their own.

Evaluating the rates is most of the work, and costs about as much for all the lanes as for one. So
the lanes go from evaluation to evaluation together, whichever formula each one uses.
"""

from typing import Any

import numpy as np

from surrogates._solver.kernel import LANES, expand_in_lanes
from surrogates._solver.steppers import (
    DRIFT,
    ERROR,
    EXPLICIT_NODES,
    FRACTION,
    JACOBIAN_STEP,
    LENGTH,
    NEW_SLOPE,
    RODAS_NODES,
    START,
    STATE,
    TRIAL,
    explicit_error,
    explicit_interpolant,
    explicit_stage,
    implicit_interpolant,
    implicit_stage,
    input_value,
    measure_trial,
    move_for_jacobian,
    rates_at,
    take_difference,
)


def ask_for_rates(cursor: Any, s: float, row: int) -> None:
    """Have `answer_lanes` write the rates at this fraction of the piece in this row of `work`."""
    cursor["asked_at"] = s
    cursor["asked_into"] = row


def answer_lanes(rates: Any, lanes: Any, source: int) -> None:
    """Evaluate the rates at the row `source`, in each lane that has asked for them."""
    cursors, _, pieces, _, works = lanes
    if len(cursors) == 1:
        row = cursors[0]["asked_into"]
        rates_at(rates, pieces[0], cursors[0]["asked_at"], works[0, source], works[0, row])
        cursors[0]["asked_into"] = 0
        return
    slots = rates[-1]
    n = works.shape[2]
    for lane in range(len(cursors)):
        for i in range(n):
            slots[(1 + i) * LANES + lane] = works[lane, source, i]
        for i in range(pieces.shape[2]):
            value = input_value(pieces[lane], i, cursors[lane]["asked_at"])
            slots[(1 + n + i) * LANES + lane] = value
    values = slots[expand_in_lanes(rates, n + pieces.shape[2], n) :]
    for lane in range(len(cursors)):
        row = cursors[lane]["asked_into"]
        for i in range(n if row else 0):
            works[lane, row, i] = values[i * LANES + lane]
        cursors[lane]["asked_into"] = 0


def renew_slopes(rates: Any, lanes: Any) -> None:
    """Put the derivative at the start of its piece in NEW_SLOPE, wherever the input has jumped."""
    for cursor in lanes[0]:
        if cursor["has_jumped"]:
            ask_for_rates(cursor, 0.0, NEW_SLOPE)
    answer_lanes(rates, lanes, STATE)


def linearise_lanes(rates: Any, lanes: Any) -> None:
    """Prepare the implicit steps, by differences."""
    cursors, _, _, steps, works = lanes
    n = works.shape[2]
    for column in range(n + 1):
        for cursor in cursors:
            lane = cursor["lane"]
            if cursor["is_implicit"]:
                move_for_jacobian(column, works[lane])
                s = steps[lane, START]
                ask_for_rates(cursor, s + JACOBIAN_STEP if column == n else s, DRIFT)
        answer_lanes(rates, lanes, TRIAL)
        for cursor in cursors:
            lane = cursor["lane"]
            if cursor["is_implicit"]:
                take_difference(column, steps[lane, FRACTION], works[lane])


def begin_stage(stage: int, cursor: Any, step: np.ndarray, work: np.ndarray) -> None:
    """Go on to evaluation 1 to 6 of a lane's step. The last gives the slope at its end."""
    if cursor["is_implicit"]:
        step[ERROR] = implicit_stage(stage - 1, step[LENGTH], work)
        node = RODAS_NODES[min(stage, 5)]
        ask_for_rates(cursor, step[START] + node * step[FRACTION], min(1 + stage, NEW_SLOPE))
    else:
        explicit_stage(stage, step[LENGTH], work)
        ask_for_rates(cursor, step[START] + EXPLICIT_NODES[stage] * step[FRACTION], stage)


def finish_trial(
    rates: Any,
    normals: np.ndarray,
    cursor: Any,
    piece: np.ndarray,
    step: np.ndarray,
    work: np.ndarray,
) -> None:
    """Measure a lane's step, and prepare its interpolant if it spans several pieces."""
    h = step[LENGTH]
    if not cursor["is_implicit"]:
        step[ERROR] = explicit_error(h, work)
        if cursor["count"] > 1:
            explicit_interpolant(h, work)
    elif cursor["count"] > 1:
        step[ERROR] += implicit_interpolant(rates, piece, h, work)
    measure_trial(normals, step, work)


def try_in_loops(rates: Any, normals: np.ndarray, lanes: Any, with_explicit: bool) -> None:
    """Take and measure the implicit steps that are planned, and if asked the explicit ones."""
    cursors, _, pieces, steps, works = lanes
    any_implicit = False
    for cursor in cursors:
        any_implicit |= cursor["is_implicit"]
    if any_implicit:
        linearise_lanes(rates, lanes)
    for stage in range(1, 7):
        for cursor in cursors:
            lane = cursor["lane"]
            if cursor["is_implicit"] or with_explicit and cursor["is_busy"]:
                begin_stage(stage, cursor, steps[lane], works[lane])
        answer_lanes(rates, lanes, TRIAL)
    for cursor in cursors:
        lane = cursor["lane"]
        if cursor["is_implicit"] or with_explicit and cursor["is_busy"]:
            finish_trial(rates, normals, cursor, pieces[lane], steps[lane], works[lane])
