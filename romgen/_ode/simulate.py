"""Running the full model on a user's times and input, with tolerances that fit each state."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from romgen._ode.equations import Equations
from romgen._ode.errors import IntegrationError
from romgen._ode.forcing import Forcing
from romgen._ode.integration import integrate, integrate_function, with_input
from romgen._support import interruptible
from surrogates._internal import Signal, function_signal, input_at, sampled_signal

_MIN_PIECES = 500  # of an input function, each sampled in seven places
_INPUT_RESOLUTION = 1e-3  # of its range: enough to find its steps and its quickest features
_STEP_RATIO = 8  # a new segment starts where the step that the input needs changes this much
_MARGIN = 1000  # a state keeps its relative accuracy down to this factor below its size
# The second run's steps in all, and at least between two times. A tiny state may be mere rounding,
# as in exp(x) − 1, which no number of steps resolves. The first run then stands.
_REFINING_STEPS = (500_000, 2000)
_UNDERFLOW = 1e-250  # a smaller size counts as zero, since its tolerance would underflow

_Input = Callable[[float], np.ndarray]
_Run = Callable[..., np.ndarray]  # the states, given the scale of each and perhaps max_steps


class _Segment(NamedTuple):
    """A span of time on which the input has no jump."""

    first: float
    last: float
    longest_step: float


@interruptible()
@np.errstate(all="ignore")
def run_model(
    equations: Equations,
    start: np.ndarray,
    size: np.ndarray,
    t: np.ndarray,
    u: Any,
    nominal: np.ndarray,
    hold: bool,
    rtol: float,
    input_names: Sequence[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The states and the inputs at `t`. `size` is a first guess at each state's size, or 0."""
    run: _Run
    if callable(u) and not hold:
        checked = partial(input_at, u, names=input_names)
        values = np.array([checked(time) for time in t]).reshape(len(t), len(nominal))
        if len(t) == 1:
            return start[None].copy(), values
        segments, seen = _segments(t, checked, values, input_names)
        run = partial(_run_segments, equations, start, t, checked, segments, rtol)
    else:
        signal = sampled_signal(t, u, nominal, hold, input_names)
        values = signal.values
        seen = values
        run = partial(integrate, equations, start, _as_forcing(t, signal), rtol=rtol)
    if len(t) == 1 or not len(start):
        return np.tile(start, (len(t), 1)), values
    return _run_resolved(run, equations, start, size, seen, t[-1] - t[0], rtol), values


def _as_forcing(t: np.ndarray, signal: Signal) -> Forcing:
    """A piecewise linear signal, on a clock that starts at 0."""
    elapsed = t - t[0]
    slope = signal.pieces[:, 1] / np.diff(t)[:, None]
    level = signal.pieces[:, 0] - slope * elapsed[:-1, None]
    return Forcing(elapsed, level, slope, 0 * level)


def _run_resolved(
    run: _Run,
    equations: Equations,
    start: np.ndarray,
    size: np.ndarray,
    inputs: np.ndarray,
    duration: float,
    rtol: float,
) -> np.ndarray:
    """One run, and another if some state proves far smaller than its tolerance took it to be."""
    slopes = abs(equations.jacobian(start, inputs[0]))
    slopes.data[~np.isfinite(slopes.data)] = 0
    time_constants = 1 / np.maximum(slopes.diagonal(), 1 / duration)
    extremes = np.array([inputs.min(axis=0), inputs.max(axis=0)])
    rates = np.nan_to_num(equations.rhs(np.array([start, start]), extremes), posinf=0, neginf=0)
    size = np.maximum(size, 1e-3 * np.abs(rates).max(axis=0) * time_constants)
    known = size > _UNDERFLOW
    size = np.where(known, size, size[known].min() if known.any() else 1.0)
    states = run(size / _MARGIN)
    peak = np.abs(states).max(axis=0)
    # A state that is the difference of large terms cannot be known below their rounding error.
    floor = _MARGIN * (np.finfo(float).eps / rtol) * (slopes @ peak) * time_constants
    needed = np.where(peak > _UNDERFLOW, np.maximum(peak, floor), size)
    if (needed < size / _MARGIN).any():
        with contextlib.suppress(IntegrationError):
            in_all, at_least = _REFINING_STEPS
            max_steps = max(at_least, in_all // (len(states) - 1))
            return run(np.minimum(needed, size) / _MARGIN, max_steps=max_steps)
    return states


def _segments(
    t: np.ndarray, u: _Input, values: np.ndarray, input_names: Sequence[str]
) -> tuple[list[_Segment], np.ndarray]:
    """The segments of an input function, and all the values at which it was sampled."""
    longest = (t[-1] - t[0]) / _MIN_PIECES
    probes = [u(time) for time in np.linspace(t[0], t[-1], 6 * _MIN_PIECES + 1)]
    seen = np.vstack([values, np.reshape(probes, (len(probes), values.shape[1]))])
    if not values.size:
        return [_Segment(t[0], t[-1], np.inf)], seen
    reach = np.ptp(seen, axis=0)
    tolerance = _INPUT_RESOLUTION * np.where(reach > 0, reach, 1e-9)
    # Each piece of this signal is halved until a cubic follows u on it.
    signal = function_signal(t, u, tolerance, longest, input_names)
    knots = signal.knots
    widths = np.diff(knots)
    interval = np.searchsorted(t, knots[:-1], side="right") - 1
    unhalved = np.minimum(np.diff(t), longest)[interval]
    halved_to_limit = widths < np.maximum(1e-8 * unhalved, 256 * np.spacing(np.abs(t).max()))
    jumps = _starts_with_jump(signal, halved_to_limit, tolerance)
    # Pieces that were halved only to close in on a jump say nothing of the step size.
    jump_times = np.concatenate([[-np.inf], knots[:-1][jumps], [np.inf]])
    after = np.searchsorted(jump_times, knots[:-1], side="right")
    to_jump = np.minimum(knots[:-1] - jump_times[after - 1], jump_times[after] - knots[1:])
    step = np.where(to_jump <= 2 * widths, unhalved, widths)
    step_class = np.floor(np.log(step / longest) / np.log(_STEP_RATIO) + 0.5)
    cuts = np.flatnonzero(jumps | (np.diff(step_class, prepend=np.inf) != 0))
    bounds = pairwise([*cuts, len(widths)])
    segments = [_Segment(knots[a], knots[b], step[a:b].min()) for a, b in bounds]
    return segments, np.vstack([seen, signal.values])


def _starts_with_jump(
    signal: Signal, halved_to_limit: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Which pieces start at a jump. One that falls inside a tiny piece counts for both its ends."""
    opening = signal.pieces[:, 0]
    closing = signal.values[1:]
    on_knot = (np.abs(opening[1:] - closing[:-1]) > tolerance).any(axis=1)
    inside = halved_to_limit & (np.abs(closing - opening) > tolerance).any(axis=1)
    return inside | np.append(False, on_knot | inside[:-1])


def _run_segments(
    equations: Equations,
    start: np.ndarray,
    t: np.ndarray,
    u: _Input,
    segments: list[_Segment],
    rtol: float,
    scale: np.ndarray,
    **limits: Any,
) -> np.ndarray:
    """The states at `t`, with each segment integrated on a clock of its own."""
    states = [start[None]]
    x = start
    for segment in segments:
        first, last, step = segment
        wanted = t[np.searchsorted(t, first, "right") : np.searchsorted(t, last, "right")]
        times, index = np.unique(np.array([first, *wanted, last]) - first, return_inverse=True)
        rhs, jacobian = with_input(equations, _seen_from_inside(u, segment))
        path = integrate_function(
            rhs, jacobian, x, times, rtol * scale, rtol, longest_step=step, **limits
        )
        states.append(path[index[1:-1]])
        x = path[-1]
    return np.concatenate(states)


def _seen_from_inside(u: _Input, segment: _Segment) -> _Input:
    """u on the segment's own clock, never evaluated at the jumps on its ends."""
    first, last, step = segment
    rounding = np.spacing(max(abs(first), abs(last)))
    inset = max(1e-9 * min(step, last - first), 8 * rounding)
    return lambda time: u(min(max(first + time, first + inset), last - inset))
