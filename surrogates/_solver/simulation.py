"""Runs of a surrogate: a user's input and start go in, and the outputs and states come out."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogates._arguments.arrays import labelled_array, real_number
from surrogates._arguments.signals import Signal, function_signal, sampled_signal
from surrogates._errors import (
    BUILD_WIDER,
    ArgumentError,
    InputRangeWarning,
    OutOfRangeError,
    warn_caller,
)
from surrogates._parts import EDGE_LEVEL, Parts, Region
from surrogates._solver.band import band_text, frequency_outside
from surrogates._solver.full_state import reduced_states
from surrogates._solver.stepping import evaluate_rows, run_dynamics

_INPUT_TOLERANCES = 10  # an input function is followed to this many times a step's tolerance
_RANGE_ROUNDING = 1e-9  # of the range's width: an input that ends on a limit raises no warning
_RUNAWAY_LEVEL = 1000  # an extrapolated run that goes this many regions out has run away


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
    ranges = zip(parts.input_names, parts.input_range, u.T, strict=True)
    for name, (low, high), values in ranges:
        slack = _RANGE_ROUNDING * (high - low)
        is_below = values.min(initial=low) < low - slack
        is_above = values.max(initial=high) > high + slack
        if is_below or is_above:
            extreme = values.min() if is_below else values.max()
            warn_caller(
                f"The input {name!r} reaches {extreme:g}, "
                f"outside the range {low:g} to {high:g} that the surrogate was built for. "
                "expected_error does not hold there.",
                InputRangeWarning,
            )


def _band_caveat(parts: Parts, signal: Signal) -> str:
    """A sentence on the input's content outside the band, if that matters."""
    frequency = frequency_outside(signal, parts.band, parts.nominal, parts.input_scale)
    if frequency is None:
        return ""
    return (
        "Much of the input lies outside the band that the surrogate was built for, near the "
        f"frequency {frequency:.3g} (period {math.tau / frequency:.3g}). "
        f"The band is {band_text(parts.band)}."
    )


def _exit_error(parts: Parts, signal: Signal, time: float) -> OutOfRangeError:
    remedy = f"Use a smaller input, or {BUILD_WIDER}."
    if caveat := _band_caveat(parts, signal):
        remedy = (
            f"{caveat} Build the surrogate again for a band that holds the input's frequencies."
        )
    if parts.accumulates:
        remedy += " A state that integrates the input may also have passed its `limits`."
    return OutOfRangeError(f"The surrogate left its region at t = {time:g}. {remedy}", float(time))


def input_signal(parts: Parts, t: np.ndarray, u: Any, hold: bool, tolerance: float) -> Signal:
    """A user's input as a signal, after a warning if it leaves its range or its band."""
    if callable(u) and not hold:
        longest = 1 / max(parts.band[1], np.abs(parts.eigenvalues).max(initial=0))
        allowed = _INPUT_TOLERANCES * tolerance * parts.input_scale
        signal = function_signal(t, u, allowed, longest, parts.input_names)
    else:
        signal = sampled_signal(t, u, parts.nominal, hold, parts.input_names)
    warn_outside_range(parts, signal.values)
    if caveat := _band_caveat(parts, signal):
        warn_caller(f"{caveat} expected_error does not hold for this input.", InputRangeWarning)
    return signal


def _run_within(
    region: Region, parts: Parts, signal: Signal, start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """The states at the knots, and when they left this region."""
    knots = signal.knots
    if region.level(start) > EDGE_LEVEL:
        return start[None], float(knots[0])
    pieces = signal.pieces / parts.input_scale
    pieces[:, 0] = parts.scaled_input(signal.pieces[:, 0])
    rate = parts.fastest_rate
    return run_dynamics(parts.dynamics, region, knots, pieces, start, tolerance, rate)[:2]


def _runaway_bound(parts: Parts) -> Region:
    return Region(parts.region.normals / _RUNAWAY_LEVEL)


def run_states(
    parts: Parts, signal: Signal, start: np.ndarray, tolerance: float, extrapolate: bool = False
) -> tuple[np.ndarray, float]:
    """The states at the knots, and when they left the region: only if `extrapolate` may they."""
    states, exit_time = _run_within(parts.region, parts, signal, start, tolerance)
    if exit_time == math.inf:
        return states, exit_time
    if extrapolate:
        states, runaway_time = _run_within(_runaway_bound(parts), parts, signal, start, tolerance)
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
    w = parts.scaled_input(signal.values)
    if len(signal.knots) != len(t):
        rows = np.searchsorted(signal.knots, t)
        states = states[rows]
        w = w[rows]
    with np.errstate(all="ignore"):
        y = parts.rest_output + evaluate_rows(parts.dynamics.readout, np.hstack([states, w]))
    return y, states


def outputs_unless_runaway(
    parts: Parts, t: np.ndarray, signal: Signal, start: np.ndarray, tolerance: float
) -> np.ndarray:
    """The outputs at `t`, even outside the region and with no warning. NaN for a runaway."""
    states, runaway_time = _run_within(_runaway_bound(parts), parts, signal, start, tolerance)
    if runaway_time < math.inf:
        return np.full((len(t), len(parts.output_names)), np.nan)
    return _sampled_at(parts, t, signal, states)[0]


def run_once(
    parts: Parts,
    t: np.ndarray,
    signal: Signal,
    start: np.ndarray,
    tolerance: float,
    extrapolate: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the states at `t`, which are among the signal's knots."""
    states, exit_time = run_states(parts, signal, start, tolerance, extrapolate)
    y, states = _sampled_at(parts, t, signal, states)
    if not np.isfinite(y).all():
        raise _exit_error(parts, signal, t[np.argmin(np.isfinite(y).all(axis=1))])
    warn_of_exit(exit_time)
    return y, states


def thread_count(workers: Any) -> int:
    """How many threads a user's `workers` stands for."""
    count = -1 if workers is None else real_number(workers, "workers")
    if count < -1 or count != int(count):
        raise ArgumentError(
            f"workers is {count:g}. Give a positive whole number, or -1 for all cores."
        )
    return int(count) if count > 0 else os.cpu_count() or 1


def run_batch(
    parts: Parts,
    t: np.ndarray,
    signals: Sequence[Signal],
    start: np.ndarray,
    tolerance: float,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """`run_once` for each signal, with a first axis of runs."""
    from concurrent.futures import ThreadPoolExecutor

    y = np.empty((len(signals), len(t), len(parts.output_names)))
    states = np.empty((len(signals), len(t), len(start)))

    def run(index: int) -> None:
        try:
            y[index], states[index] = run_once(parts, t, signals[index], start, tolerance)
        except OutOfRangeError as error:
            raise OutOfRangeError(f"Run {index}: {error}", error.time) from None

    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(run, range(len(signals))))
    return y, states
