"""Running the full model on a user's times and input, with tolerances that fit each state."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from romgen._ode.equations import Equations
from romgen._ode.integration import Forcing, IntegrationError, integrate, integrate_function
from surrogates._internal import function_signal, input_at, sampled_signal

_MIN_PIECES = 500  # of an input function, each looked at in seven places
_FOLLOWED_TO = 1e-3  # of its range: enough to find its steps and its quickest features
_Run = Callable[[np.ndarray], np.ndarray]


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
        elapsed = t - t[0]
        values = signal.values
        slope = signal.pieces[:, 1] / np.diff(t)[:, None]
        level = signal.pieces[:, 0] - slope * elapsed[:-1, None]
        forcing = Forcing(elapsed, level, slope, 0 * level)
        seen = values
        run = partial(integrate, equations, start, forcing, rtol=rtol)
    if len(t) == 1 or not len(start):
        return np.tile(start, (len(t), 1)), values
    return _resolved(run, equations, start, size, seen, t[-1] - t[0], rtol), values


def _resolved(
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
    memory = 1 / np.maximum(slopes.diagonal(), 1 / duration)
    extremes = np.array([inputs.min(axis=0), inputs.max(axis=0)])
    rates = np.nan_to_num(equations.rhs(np.array([start, start]), extremes), posinf=0, neginf=0)
    size = np.maximum(size, 1e-3 * np.abs(rates).max(axis=0) * memory)
    size = np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)
    states = run(size / 1000)
    peak = np.abs(states).max(axis=0)
    # A state that is the difference of large terms cannot be known below their rounding error.
    floor = 1000 * (np.finfo(float).eps / rtol) * (slopes @ peak) * memory
    needed = np.where(peak > 1e-250, np.maximum(peak, floor), size)
    if (needed < 1e-3 * size).any():
        with contextlib.suppress(IntegrationError):
            return run(np.minimum(needed, size) / 1000)
    return states


def _segments(
    t: np.ndarray, u: Callable[[float], np.ndarray], values: np.ndarray, input_names: Sequence[str]
) -> tuple[list[tuple[float, float, float]], np.ndarray]:
    """Spans (from, to, longest step) on which u has no jump, and the values that u was seen at."""
    longest = (t[-1] - t[0]) / _MIN_PIECES
    probes = [u(time) for time in np.linspace(t[0], t[-1], 6 * _MIN_PIECES + 1)]
    seen = np.vstack([values, np.reshape(probes, (len(probes), values.shape[1]))])
    if not values.size:
        return [(t[0], t[-1], np.inf)], seen
    reach = np.ptp(seen, axis=0)
    tolerance = _FOLLOWED_TO * np.where(reach > 0, reach, 1e-9)
    signal = function_signal(t, u, tolerance, longest, input_names)
    knots = signal.knots
    widths = np.diff(signal.knots)
    ends = signal.values[1:]
    interval = np.searchsorted(t, knots[:-1], side="right") - 1
    whole = np.minimum(np.diff(t), longest)[interval]
    # A jump falls on a knot, or inside a piece that was halved to the limit.
    tiny = widths < np.maximum(1e-8 * whole, 256 * np.spacing(np.abs(t).max()))
    jumps = np.append(False, (np.abs(signal.pieces[1:, 0] - ends[:-1]) > tolerance).any(axis=1))
    inside = tiny & (np.abs(ends - signal.pieces[:, 0]) > tolerance).any(axis=1)
    jumps |= inside | np.append(False, inside[:-1])
    # Pieces that were halved only to close in on a jump say nothing of the step size.
    beside = np.concatenate([[-np.inf], knots[:-1][jumps], [np.inf]])
    after = np.searchsorted(beside, knots[:-1], side="right")
    distance = np.minimum(knots[:-1] - beside[after - 1], beside[after] - knots[1:])
    step = np.where(distance <= 2 * widths, whole, widths)
    level = np.floor(np.log(step / longest) / np.log(8) + 0.5)
    cuts = np.flatnonzero(jumps | (np.diff(level, prepend=np.inf) != 0))
    spans = [(knots[a], knots[b], step[a:b].min()) for a, b in pairwise([*cuts, len(widths)])]
    return spans, np.vstack([seen, signal.values])


def _run_segments(
    equations: Equations,
    start: np.ndarray,
    t: np.ndarray,
    u: Callable[[float], np.ndarray],
    segments: list[tuple[float, float, float]],
    rtol: float,
    scale: np.ndarray,
) -> np.ndarray:
    """Each segment on a clock of its own, seeing u only from inside."""
    states = [start[None]]
    x = start
    for first, last, step in segments:
        wanted = t[np.searchsorted(t, first, "right") : np.searchsorted(t, last, "right")]
        times, index = np.unique(np.array([first, *wanted, last]) - first, return_inverse=True)
        inset = max(1e-9 * min(step, last - first), 8 * np.spacing(max(abs(first), abs(last))))
        inside = partial(_within, u, first, first + inset, last - inset)
        path = integrate_function(equations, x, times, inside, scale, rtol, step)
        states.append(path[index[1:-1]])
        x = path[-1]
    return np.concatenate(states)


def _within(
    u: Callable[[float], np.ndarray], origin: float, low: float, high: float, time: float
) -> np.ndarray:
    return u(min(max(origin + time, low), high))
