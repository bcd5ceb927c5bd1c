"""Runs of a surrogate: a user's input and start go in, and the outputs and states come out."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogates._arguments.arrays import is_all_finite, labelled_array
from surrogates._arguments.band import band_text, frequencies_outside
from surrogates._arguments.signals import Signal, check_tolerance, function_signal, sampled_signal
from surrogates._coordinates.full_state import reduced_states
from surrogates._errors import (
    BUILD_WIDER,
    ArgumentError,
    InputRangeWarning,
    OutOfRangeError,
    RomgenError,
    warn_caller,
)
from surrogates._parts import EDGE_LEVEL, Parts
from surrogates._solver.control import STALLED
from surrogates._solver.runner import Runner
from surrogates._solver.tolerance import Tolerance

# An input function is followed to this many times a step's tolerance of the state, or to this share
# of its tolerance of the motion. The pieces' errors alternate in sign, and do not add up.
_INPUT_TOLERANCES = 10
_INPUT_SHARE = 0.02
_RANGE_ROUNDING = 1e-9  # of the range's width: an input that ends on a limit raises no warning
_RUNAWAY_LEVEL = 1000  # an extrapolated run that goes this many regions out has run away


def tolerance_of(parts: Parts, tolerance: Any) -> Tolerance:
    """What a user's `tolerance` stands for."""
    if tolerance is None:
        return parts.helper(Runner).default_tolerance
    return Tolerance(check_tolerance(tolerance))


def initial_state(parts: Parts, state_names: Sequence[str], start: Any, state: Any) -> np.ndarray:
    """Where a run begins: at the full state `start`, its own `state`, or the fixed point."""
    n_states = len(state_names)
    if start is not None and state is not None:
        raise ArgumentError("Both `start` and `state` are given. Give one of them.")
    if start is not None:
        initial = reduced_states(parts, start, "start")
    elif state is not None:
        initial = labelled_array(state, state_names, "state")
    else:
        initial = np.zeros(n_states)
    if initial.shape != (n_states,):
        raise ArgumentError(
            f"The starting state has shape {initial.shape}. Give one state: `start` is the "
            f"full model's, and `state` is the surrogate's own, of length {n_states}."
        )
    return initial


def warn_outside_range(parts: Parts, u: np.ndarray) -> None:
    """Warn of each input that leaves its range in these rows."""
    for k, (low, high) in enumerate(parts.input_range.tolist() if len(u) else ()):
        slack = _RANGE_ROUNDING * (high - low)
        values = u[:, k]
        lowest = values[values.argmin()]
        highest = values[values.argmax()]
        if lowest < low - slack or highest > high + slack:
            name = parts.input_names[k]
            extreme = lowest if lowest < low - slack else highest
            warn_caller(
                f"The input {name!r} reaches {extreme:g}, "
                f"outside the range {low:g} to {high:g} that the surrogate was built for. "
                "expected_error does not hold there.",
                InputRangeWarning,
            )


def _band_caveat(parts: Parts, frequency: float) -> str:
    """A sentence on the input's content at this frequency outside the band, unless that is NaN."""
    if math.isnan(frequency):
        return ""
    return (
        "Much of the input lies outside the band that the surrogate was built for, near the "
        f"frequency {frequency:.3g} (period {math.tau / frequency:.3g}). "
        f"The band is {band_text(parts.band)}."
    )


def warn_outside_band(parts: Parts, frequency: float) -> None:
    """Warn of an input with much content at this frequency, unless that is NaN."""
    if caveat := _band_caveat(parts, frequency):
        warn_caller(f"{caveat} expected_error does not hold for this input.", InputRangeWarning)


def _exit_error(parts: Parts, signal: Signal, time: float) -> OutOfRangeError:
    remedy = f"Use a smaller input, or {BUILD_WIDER}."
    if caveat := _band_caveat(parts, frequencies_outside(signal, parts)[0]):
        remedy = (
            f"{caveat} Build the surrogate again for a band that holds the input's frequencies."
        )
    if parts.accumulates:
        remedy += " A state that integrates the input may also have passed its `limits`."
    return OutOfRangeError(f"The surrogate left its region at t = {time:g}. {remedy}", float(time))


def input_signal(parts: Parts, t: np.ndarray, u: Any, hold: bool, tolerance: Tolerance) -> Signal:
    """A user's input as a signal, after a warning if it leaves its range or its band."""
    if callable(u) and not hold:
        longest = 1 / max(parts.band[1], np.abs(parts.eigenvalues).max(initial=0))
        allowed = max(_INPUT_TOLERANCES * tolerance.of_state, _INPUT_SHARE * tolerance.of_motion)
        signal = function_signal(t, u, allowed * parts.input_scale, longest, parts.input_names)
    else:
        signal = sampled_signal(t, u, parts.nominal, hold, parts.input_names)
    warn_outside_range(parts, signal.values)
    warn_outside_band(parts, frequencies_outside(signal, parts)[0])
    return signal


def _run_within(
    level: float, parts: Parts, signal: Signal, start: np.ndarray, tolerance: Tolerance
) -> tuple[np.ndarray, float]:
    """The states at the knots, and when they passed this level of the region or blew up."""
    knots = signal.knots
    if np.count_nonzero(start) and parts.region.level(start) > EDGE_LEVEL * level:
        return start[None], float(knots[0])
    runner = parts.helper(Runner)
    states = np.empty((1, len(knots), len(start)))
    states[0, 0] = start
    outcomes = runner.run(signal, tolerance, level, runner.step_code(knots, 1), states)
    end, time, evaluations = outcomes.item()
    if end == STALLED:
        raise RomgenError(
            f"The solver gave up at t = {time:g}, after {evaluations:,} evaluations: its steps had "
            "become thousands of times shorter than the surrogate's time constants. Give a larger "
            "tolerance, or a smaller input."
        )
    return states[0], time


def run_states(
    parts: Parts, signal: Signal, start: np.ndarray, tolerance: Tolerance, extrapolate: bool = False
) -> tuple[np.ndarray, float]:
    """The states at the knots, and when they left the region: only if `extrapolate` may they."""
    states, exit_time = _run_within(1, parts, signal, start, tolerance)
    if exit_time == math.inf:
        return states, exit_time
    if extrapolate:
        states, runaway_time = _run_within(_RUNAWAY_LEVEL, parts, signal, start, tolerance)
        if runaway_time == math.inf:
            return states, exit_time
        raise OutOfRangeError(
            f"The surrogate left its region at t = {exit_time:g}, and ran away at "
            f"t = {runaway_time:g}. Use a smaller input, or {BUILD_WIDER}.",
            float(runaway_time),
        )
    if parts.region.level(start) > EDGE_LEVEL:
        raise OutOfRangeError(
            f"The surrogate left its region at t = {exit_time:g}: it starts outside. "
            f"Start nearer the fixed point, which is the state zero, or {BUILD_WIDER}.",
            exit_time,
        )
    raise _exit_error(parts, signal, exit_time)


def warn_of_exit(time: float) -> None:
    """Warn that a run went on outside the region, unless the time is infinite."""
    if time != math.inf:
        warn_caller(
            f"The surrogate left its region at t = {time:g}. From then on the result is an "
            "extrapolation, for which expected_error does not hold."
        )


def _sampled_at(
    parts: Parts, t: np.ndarray, signal: Signal, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the states at `t`, from the states at the knots."""
    rows = slice(None) if len(signal.knots) == len(t) else np.searchsorted(signal.knots, t)
    return parts.helper(Runner).outputs(states[rows], signal.values[rows]), states[rows]


def outputs_unless_runaway(
    parts: Parts, t: np.ndarray, signal: Signal, start: np.ndarray, tolerance: Tolerance
) -> np.ndarray:
    """The outputs at `t`, even outside the region and with no warning. NaN if the run fails."""
    with contextlib.suppress(RomgenError):
        states, runaway_time = _run_within(_RUNAWAY_LEVEL, parts, signal, start, tolerance)
        if runaway_time == math.inf:
            return _sampled_at(parts, t, signal, states)[0]
    return np.full((len(t), len(parts.output_names)), np.nan)


def run_once(
    parts: Parts,
    t: np.ndarray,
    signal: Signal,
    start: np.ndarray,
    tolerance: Tolerance,
    extrapolate: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the states at `t`, which are among the signal's knots."""
    states, exit_time = run_states(parts, signal, start, tolerance, extrapolate)
    y, states = _sampled_at(parts, t, signal, states)
    if not is_all_finite(y):
        raise _exit_error(parts, signal, t[np.argmin(np.isfinite(y).all(axis=1))])
    warn_of_exit(exit_time)
    return y, states
