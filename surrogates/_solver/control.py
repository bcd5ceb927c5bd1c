"""The integration loop, which chooses each step and accepts or rejects it.

A step lies within one piece of the input, or spans several whole ones. Several runs may go side by
side, each in a lane with its own steps, so that vector instructions try a step of each at once.
"""

from typing import Any, NamedTuple

import numpy as np

from surrogates._parts import EDGE_LEVEL
from surrogates._solver.kernel import call_native
from surrogates._solver.spans import ONE, merge_pieces, piece_from
from surrogates._solver.steppers import (
    ERROR,
    FRACTION,
    LENGTH,
    LEVEL,
    MOTION,
    NEW_SLOPE,
    SIZE,
    SLOPE,
    STABLE_STEP,
    START,
    STATE,
    TRIAL,
    interpolate,
    lane_shapes,
)
from surrogates._solver.tolerance import Tolerance, allowed_step_error, saved_after, scaled_errors
from surrogates._solver.trials import renew_slopes, try_in_loops

_PATIENCE = 1e4  # steps for each piece and each stable step, beyond which a run has stalled
_CREEP = 1.3  # how the wanted step grows while stability holds the explicit one back
_OVERSHOOT = 20.0  # the error that a step far out of the region is given, which halves the step
_SHORTEST_STEP = 1e-14  # of the stable step: only a solution that blows up needs a shorter one
_MOST_GROWTH = 5.0  # from one step to the next
_SAFETY = 0.9  # of the step that would just meet the tolerance
_EASY_MERGE = 0.02  # of the error allowed: a far longer span is then worth a try
_MERGING_SHARE = 0.5  # of the tolerance, since that estimate is less cautious than a step's own
_ROUGH_PIECES = 8  # that are taken singly after even two would not merge, before the next try
_FEW_PIECES = 3  # a step that is rounded down to so few leaves much of its allowance to the next
_INPUT_ROUNDING = 1e-14  # relative: an input that jumps by less leaves the slope as it is

# How a run ends.
FINISHED = 0
LEFT = 1  # it left the region or blew up
STALLED = 2  # it ran out of steps

OUTCOME = np.dtype([("end", np.int64), ("time", float), ("evaluations", np.int64)])
# Where the run in one lane has got to. Its indices are unsigned, like ONE.
CURSOR = np.dtype(
    [
        # Its own place. Given a loop's count instead, LLVM updates dozens of offsets for each lane.
        ("lane", np.uint64),
        ("run", np.uint64),
        ("times", np.uint64),  # the run's row of the knots
        ("n_pieces", np.uint64),
        ("piece", np.uint64),
        ("count", np.uint64),  # of pieces in the present step
        ("reach", np.uint64),  # the most pieces that the next step should try to span
        ("rough_until", np.uint64),  # the next piece at which to try
        ("asked_into", np.uint32),  # the row of `work` that waits for the rates, or zero
        ("asked_at", float),  # the fraction of the piece at which it does
        ("steps", np.int64),
        ("h", float),  # the step that the dynamics allow
        ("size", float),  # of the state in the last step, and how fast that moved it
        ("speed", float),
        ("saved", float),  # what earlier steps have left of the allowance for lasting errors
        ("is_busy", bool),
        ("is_implicit", bool),
        ("is_last", bool),  # whether the step ends on a knot
        ("has_jumped", bool),  # whether the input differs from the one that the slope is for
    ],
    align=True,
)


class Limits(NamedTuple):
    """What bounds a run's steps, besides the tolerance."""

    stable: float  # the longest explicit step
    worthwhile: float  # the shortest implicit step
    most_steps: float
    level: float  # where the run has left the region
    may_span: bool


def new_lanes(count: int, n_states: int, n_inputs: int) -> tuple[np.ndarray, ...]:
    """The cursors, and then `sloped`, `piece`, `step` and `work` with a first axis of lanes."""
    shapes = (n_inputs,), *lane_shapes(n_states, n_inputs)
    cursors = np.zeros(count, CURSOR)
    cursors["lane"] = range(count)
    return cursors, *[np.zeros((count, *shape)) for shape in shapes]


def pieces_within(knots: np.ndarray, k: Any, longest: float, most: Any) -> Any:
    """How many pieces from k on fit in this time: at least one, and at most `most`."""
    count = ONE
    while count < most and knots[k + count + ONE] - knots[k] <= longest:
        count += ONE
    return count


def span_length(
    tolerance: Tolerance,
    limits: Limits,
    gains: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    cursor: Any,
    piece: np.ndarray,
) -> Any:
    """How many pieces the next step spans. If several, their cubic is in `piece`."""
    k = cursor["piece"]
    count = pieces_within(knots, k, cursor["h"], min(cursor["reach"], cursor["n_pieces"] - k))
    while count > 1:
        width = knots[k + count] - knots[k]
        if limits.stable < width <= limits.worthwhile:
            count = pieces_within(knots, k, limits.stable, count)
            continue
        is_explicit = width <= limits.stable
        rate = STABLE_STEP / limits.stable if is_explicit else np.inf
        full_step = min(cursor["h"], limits.stable) if is_explicit else cursor["h"]
        error = merge_pieces(knots, pieces, (k, k + count), gains, rate, piece)
        allowed = allowed_step_error(tolerance, cursor["size"], full_step * cursor["speed"])
        allowed *= _MERGING_SHARE
        if error <= allowed:
            is_easy = error <= _EASY_MERGE * allowed
            cursor["reach"] = 4 * int(count) if is_easy else 1 + 9 * int(count) // 8
            return count
        count >>= ONE
        if count == 1:
            cursor["reach"] = 2
            cursor["rough_until"] = int(k) + _ROUGH_PIECES
    return ONE


def take_piece(pieces: np.ndarray, k: int, piece: np.ndarray) -> None:
    """Copy piece k, as a cubic."""
    is_line = pieces.shape[1] == 2
    for i in range(piece.shape[1]):
        piece[0, i], piece[1, i], piece[2, i], piece[3, i] = piece_from(pieces, k, i, is_line)


def plan_step(
    tolerance: Tolerance,
    limits: Limits,
    gains: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    cursor: Any,
    sloped: np.ndarray,
    piece: np.ndarray,
    step: np.ndarray,
) -> None:
    """Choose a lane's next step. `sloped` is the input at which its slope was taken."""
    k = cursor["piece"]
    h = cursor["h"]
    if step[START] == 0:
        count = ONE
        may_span = limits.may_span and cursor["rough_until"] <= k < cursor["n_pieces"] - ONE
        if may_span and knots[k + ONE + ONE] - knots[k] <= h:
            count = span_length(tolerance, limits, gains, knots, pieces, cursor, piece)
        if count == 1:
            take_piece(pieces, k, piece)
        cursor["count"] = count
        for i in range(piece.shape[1]):
            if not abs(piece[0, i] - sloped[i]) <= _INPUT_ROUNDING * abs(piece[0, i]):
                cursor["has_jumped"] = True
            sloped[i] = piece[0, i]
        cursor["has_jumped"] |= cursor["steps"] == 0
    width = knots[k + cursor["count"]] - knots[k]
    remaining = (1 - step[START]) * width
    cursor["is_implicit"] = min(h, remaining) > limits.worthwhile
    length = h if cursor["is_implicit"] else min(h, limits.stable)
    cursor["is_last"] = length * 1.01 >= remaining
    step[FRACTION] = 1 - step[START] if cursor["is_last"] else length / width
    step[LENGTH] = step[FRACTION] * width


def accept_step(
    knots: np.ndarray,
    cursor: Any,
    sloped: np.ndarray,
    piece: np.ndarray,
    step: np.ndarray,
    work: np.ndarray,
    states: np.ndarray,
) -> None:
    """Move a lane on, and write the states at the knots that it passes."""
    k = cursor["piece"]
    count = cursor["count"]
    per_time = 1 / step[LENGTH]
    cursor["size"] = step[SIZE]
    cursor["speed"] = step[MOTION] * per_time
    for knot in range(k + ONE, k + count):
        interpolate(work, (knots[knot] - knots[k]) * per_time, states[knot])
    for i in range(work.shape[1]):
        work[STATE, i] = work[TRIAL, i]
        work[SLOPE, i] = work[NEW_SLOPE, i]
    step[START] += step[FRACTION]
    if cursor["is_last"]:
        step[START] = 0.0
        cursor["piece"] = k + count
        for i in range(work.shape[1]):
            states[k + count, i] = work[TRIAL, i]
        for i in range(piece.shape[1]):
            sloped[i] = piece[0, i] + piece[1, i] + piece[2, i] + piece[3, i]


def next_length(limits: Limits, cursor: Any, length: float, error: float) -> float:
    """The step that the dynamics allow, after one of this length had this scaled error."""
    h = cursor["h"]
    is_cut_short = cursor["is_last"] and error <= 1
    if is_cut_short:  # by a knot: that matters only if it changes how many pieces a step spans
        count = cursor["count"]
        must_shrink = count > 1 and error > _SAFETY**5
        could_grow = error * (count + 1.0) ** 5 < (_SAFETY * count) ** 5
        is_ample = h > max(_MOST_GROWTH * length, 2 * limits.worthwhile)
        if not limits.may_span or not (must_shrink or could_grow and not is_ample):
            return h
    growth = min(_MOST_GROWTH, _SAFETY * (error + 1e-30) ** -0.2) if error < 1e4 else 0.1
    # While stability holds the explicit step back, h creeps up to try an implicit one.
    if not cursor["is_implicit"] and h > limits.stable and growth > 1:
        return h * _CREEP
    return max(h, length * growth) if is_cut_short and growth > 1 else length * growth


def judge_step(
    tolerance: Tolerance,
    limits: Limits,
    knots: np.ndarray,
    cursor: Any,
    sloped: np.ndarray,
    piece: np.ndarray,
    step: np.ndarray,
    work: np.ndarray,
    states: np.ndarray,
    outcome: Any,
) -> None:
    """Accept a lane's trial step or reject it, and end the run if it is over."""
    length = step[LENGTH]
    is_implicit = cursor["is_implicit"]
    measures = step[ERROR], step[SIZE], step[MOTION], length, is_implicit
    error, lasting = scaled_errors(tolerance, *measures)
    if error <= 1 and step[LEVEL] > EDGE_LEVEL * limits.level:
        error = _OVERSHOOT  # or the time of the exit would be far too late
    is_accepted = error <= 1 and lasting <= 1 + cursor["saved"]
    if is_accepted:
        is_rounded = step[FRACTION] == 1 and cursor["count"] <= _FEW_PIECES
        saved = saved_after(tolerance, cursor["saved"], length, lasting)
        cursor["saved"] = saved if is_rounded else 0.0
        accept_step(knots, cursor, sloped, piece, step, work, states)
    error = max(error, lasting / (1 + cursor["saved"]))
    cursor["h"] = next_length(limits, cursor, length, error)
    cursor["steps"] += 1
    outcome["evaluations"] += 7 + work.shape[1] if is_implicit else 6

    k = cursor["piece"]
    has_left = is_accepted and step[LEVEL] > limits.level
    if k == cursor["n_pieces"] and not has_left:
        cursor["is_busy"] = False
        return
    time = knots[k] + (step[START] * (knots[k + ONE] - knots[k]) if step[START] else 0.0)
    due = (10 + k) * limits.stable + time - knots[0]
    if has_left or cursor["h"] < _SHORTEST_STEP * limits.stable:
        outcome["end"] = LEFT
    elif cursor["steps"] > limits.most_steps or cursor["steps"] * limits.stable > _PATIENCE * due:
        outcome["end"] = STALLED
    if outcome["end"] != FINISHED:
        outcome["time"] = time
        cursor["is_busy"] = False


def begin_run(
    limits: Limits,
    knots: np.ndarray,
    start: np.ndarray,
    cursor: Any,
    step: np.ndarray,
    work: np.ndarray,
) -> None:
    """Put a run in a free lane. It ends at its last finite knot."""
    n_pieces = len(knots) - 1
    while knots[n_pieces] == np.inf:
        n_pieces -= 1
    cursor["n_pieces"] = n_pieces
    cursor["piece"] = cursor["rough_until"] = cursor["steps"] = 0
    cursor["reach"] = 2
    cursor["size"] = cursor["speed"] = cursor["saved"] = 0.0
    cursor["h"] = limits.stable / 4
    cursor["is_busy"] = n_pieces > 0
    step[START] = 0.0
    for i in range(len(start)):
        work[STATE, i] = start[i]
        work[SLOPE, i] = 0.0


def advance(
    rates: Any,
    normals: np.ndarray,
    native: Any,
    tolerance: Tolerance,
    limits: Limits,
    gains: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    states: np.ndarray,
    outcomes: np.ndarray,
    lanes: Any,
) -> None:
    """Fill states[run, 1:] from states[run, 0] under the input pieces[run], for every run.

    `knots` has a row for each run, or one for all. `lanes` is from `new_lanes`. `native` holds the
    addresses of the code for a slope and an explicit step, or zeros.
    """
    slope_address, step_address, constants = native
    cursors, all_sloped, all_piece, all_step, all_work = lanes
    n_begun = 0
    while True:
        any_jumped = any_explicit = any_implicit = False
        for cursor in cursors:
            lane = cursor["lane"]
            step = all_step[lane]
            work = all_work[lane]
            cursor["is_implicit"] = cursor["has_jumped"] = False
            while not cursor["is_busy"] and n_begun < len(states):
                cursor["run"] = n_begun
                cursor["times"] = min(n_begun, len(knots) - 1)
                begin_run(limits, knots[cursor["times"]], states[n_begun, 0], cursor, step, work)
                n_begun += 1
            if cursor["is_busy"]:
                times = knots[cursor["times"]]
                own = pieces[cursor["run"]]
                sloped = all_sloped[lane]
                piece = all_piece[lane]
                plan_step(tolerance, limits, gains, times, own, cursor, sloped, piece, step)
                any_jumped |= cursor["has_jumped"]
                any_implicit |= cursor["is_implicit"]
                any_explicit |= not cursor["is_implicit"]
        if not (any_explicit or any_implicit):
            return

        if any_jumped and slope_address:
            call_native(slope_address, constants, all_piece, all_step, all_work)
        elif any_jumped:
            renew_slopes(rates, lanes)
        for lane in range(len(cursors) if any_jumped else 0):
            for i in range(all_work.shape[2] if cursors[lane]["has_jumped"] else 0):
                all_work[lane, SLOPE, i] = all_work[lane, NEW_SLOPE, i]

        if any_explicit and step_address:
            call_native(step_address, constants, all_piece, all_step, all_work)
        if any_implicit or not step_address:
            try_in_loops(rates, normals, lanes, not step_address)
        for cursor in cursors:
            if cursor["is_busy"]:
                lane = cursor["lane"]
                judge_step(
                    tolerance,
                    limits,
                    knots[cursor["times"]],
                    cursor,
                    all_sloped[lane],
                    all_piece[lane],
                    all_step[lane],
                    all_work[lane],
                    states[cursor["run"]],
                    outcomes[cursor["run"]],
                )
