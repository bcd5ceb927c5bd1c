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
from surrogates._parts import EDGE_LEVEL, Parts
from surrogates._solver.full_state import reduced_states
from surrogates._solver.stepping import expand_quickly, run_dynamics

_INPUT_TOLERANCES = 10  # an input function is followed to this many times a step's tolerance
_RANGE_ROUNDING = 1e-9  # of the range's width: an input that ends on a limit raises no warning
_STABLE_STEP = 2  # times 1 / fastest_rate: within the explicit solver's stability region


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


def _warn_outside_range(parts: Parts, signal: Signal) -> None:
    ranges = zip(parts.input_names, parts.input_range, signal.values.T, strict=True)
    for name, (low, high), values in ranges:
        slack = _RANGE_ROUNDING * (high - low)
        is_below = values.min() < low - slack
        is_above = values.max() > high + slack
        if is_below or is_above:
            extreme = values.min() if is_below else values.max()
            warn_caller(
                f"The input {name!r} reaches {extreme:g}, "
                f"outside the range {low:g} to {high:g} that the surrogate was built for. "
                "expected_error does not hold there.",
                InputRangeWarning,
            )


def input_signal(parts: Parts, t: np.ndarray, u: Any, hold: bool, tolerance: float) -> Signal:
    """A user's input as a signal, after a warning if it leaves its range."""
    if callable(u) and not hold:
        longest = 1 / max(parts.band[1], np.abs(parts.eigenvalues).max())
        allowed = _INPUT_TOLERANCES * tolerance * parts.input_scale
        signal = function_signal(t, u, allowed, longest, parts.input_names)
    else:
        signal = sampled_signal(t, u, parts.nominal, hold, parts.input_names)
    _warn_outside_range(parts, signal)
    return signal


def run_once(
    parts: Parts, t: np.ndarray, signal: Signal, start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the states at `t`, which are among the signal's knots."""
    dynamics = parts.dynamics
    pieces = signal.pieces / parts.input_scale
    pieces[:, 0] = parts.scaled_input(signal.pieces[:, 0])
    longest = _STABLE_STEP / parts.fastest_rate
    states, exit_time = run_dynamics(
        dynamics, parts.region, signal.knots, pieces, start, tolerance, longest
    )

    w = parts.scaled_input(signal.values)
    if len(signal.knots) != len(t):
        rows = np.searchsorted(signal.knots, t)
        states = states[rows]
        w = w[rows]
    with np.errstate(all="ignore"):
        y = parts.rest_output + expand_quickly(dynamics.readout, *dynamics.split(states, w))

    if parts.region.level(start[: parts.dimension]) > EDGE_LEVEL:
        exit_time = t[0]
    elif exit_time == math.inf and not np.isfinite(y).all():
        exit_time = t[np.argmin(np.isfinite(y).all(axis=1))]
    if exit_time != math.inf:
        raise OutOfRangeError(
            f"The surrogate left its region at t = {exit_time:g}. "
            f"Use a smaller input, or {BUILD_WIDER}.",
            float(exit_time),
        )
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
