"""A user's times and input, checked and turned into one piecewise polynomial."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogates._errors import ArgumentError

# Rows give the coefficients of 1, s, s², s³ from values at s = 0, 1/3, 2/3, 1.
_CUBIC = np.array([[2, 0, 0, 0], [-11, 18, -9, 2], [18, -45, 36, -9], [-9, 27, -27, 9]]) / 2
_BETWEEN = np.vander([1 / 6, 1 / 2, 5 / 6], 4, increasing=True) @ _CUBIC
_MAX_PIECES = 2_000_000


@dataclass(frozen=True)
class Signal:
    """u(t) = Σ_j pieces[k, j] s^j, with s from 0 to 1 between knots[k] and knots[k + 1]."""

    knots: np.ndarray  # (n_pieces + 1,)
    pieces: np.ndarray  # (n_pieces, order, n_inputs)
    values: np.ndarray  # (n_pieces + 1, n_inputs): u at the first knot, and just before the others


def real_array(value: Any, what: str) -> np.ndarray:
    """`value` as finite floats, or a refusal that calls it `what`."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{what} must be real numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise ArgumentError(f"{what} holds NaN or infinity. Give finite numbers.")
    return array


def check_times(t: Any) -> np.ndarray:
    """`t` as a vector of strictly increasing times."""
    times = real_array(t, "t")
    if times.ndim != 1 or times.size == 0:
        raise ArgumentError(
            f"t has shape {times.shape}. Give a vector of times, such as np.linspace(0, 10, 101)."
        )
    if not (times[1:] > times[:-1]).all():
        k = int(np.argmin(times[1:] > times[:-1])) + 1
        raise ArgumentError(
            f"t must increase, but t[{k}] = {times[k]:g} follows {times[k - 1]:g}. "
            "Sort the times and remove repeats."
        )
    return np.ascontiguousarray(times)


def input_at(u: Callable[[float], Any], time: float, n_inputs: int) -> np.ndarray:
    """The checked value of an input function."""
    value = real_array(u(time), f"u({time:g})").ravel()
    if value.size != n_inputs:
        raise ArgumentError(
            f"u({time:g}) gave {value.size} values for {n_inputs} input(s). Return one for each."
        )
    return value


def sampled_signal(t: np.ndarray, u: Any, nominal: np.ndarray, hold: bool) -> Signal:
    """The signal of no input, a constant, or samples at `t`."""
    n_inputs = nominal.size
    samples = nominal if u is None else real_array(u, "u")
    if samples.shape == (t.size,) and n_inputs == 1:
        samples = samples[:, None]
    elif samples.shape == (n_inputs,) or (samples.ndim == 0 and n_inputs == 1):
        samples = np.tile(samples, (t.size, 1))
    if samples.shape != (t.size, n_inputs):
        raise ArgumentError(
            f"u has shape {samples.shape}, with {n_inputs} input(s) and {t.size} times. Give one "
            f"constant for each input, a function of t, or samples of shape {(t.size, n_inputs)}."
        )
    pieces = np.zeros((t.size - 1, 2, n_inputs))
    pieces[:, 0] = samples[:-1]
    if hold:
        return Signal(t, pieces, np.concatenate([samples[:1], samples[:-1]]))
    pieces[:, 1] = samples[1:] - samples[:-1]
    return Signal(t, pieces, np.ascontiguousarray(samples))


def cubic_pieces(values: np.ndarray) -> np.ndarray:
    """The pieces through values (n_pieces, 4, n_inputs) at s = 0, 1/3, 2/3 and 1."""
    pieces = _CUBIC @ (values - values[:, :1])  # exact for a constant
    pieces[:, 0] = values[:, 0]
    return pieces


def function_signal(
    t: np.ndarray, u: Callable[[float], Any], tolerance: np.ndarray, longest: float
) -> Signal:
    """Cubic pieces, no longer than `longest`, halved until they follow `u` within `tolerance`."""
    n_inputs = tolerance.size

    def sample(times: np.ndarray) -> np.ndarray:
        flat = times.ravel().tolist()
        try:
            values = real_array([u(time) for time in flat], "u(t)")
            return values.reshape(*times.shape, n_inputs)
        except ValueError:  # the slower route copes with mixed shapes, and names the time at fault
            values = np.array([input_at(u, time, n_inputs) for time in flat])
            return values.reshape(*times.shape, n_inputs)

    first = sample(t[:1])
    counts = np.ceil(np.diff(t) / longest).astype(int)
    width = np.repeat(np.diff(t) / counts, counts)
    within = np.arange(width.size) - np.repeat(np.cumsum(counts) - counts, counts)
    left = np.repeat(t[:-1], counts) + within * width
    shortest = max(1e-9 * width.min(initial=longest), 64 * float(np.spacing(np.abs(t).max())))
    # The ends are sampled from inside, so that a step that falls on a knot needs no halving.
    inset = np.array([1, 0, 0, -1]) * shortest / 8
    values = sample(left[:, None] + width[:, None] * np.arange(4) / 3 + inset)
    starts = [left[:0]]
    nodes = [values[:0]]
    while left.size:
        if left.size > _MAX_PIECES:
            raise ArgumentError("u(t) is too rough to follow. Pass it as samples at t instead.")
        between = sample(left[:, None] + width[:, None] * np.array([1, 3, 5]) / 6)
        allowed = tolerance + 1e-9 * np.abs(between)
        done = (np.abs(_BETWEEN @ values - between) <= allowed).all(axis=(1, 2))
        done |= width <= shortest
        starts.append(left[done])
        nodes.append(values[done])
        finer = np.insert(values[~done], [1, 2, 3], between[~done], axis=1)
        left = left[~done]
        width = width[~done] / 2
        values = np.concatenate([finer[:, :4], finer[:, 3:]])
        left = np.concatenate([left, left + width])
        width = np.tile(width, 2)
    order = np.argsort(np.concatenate(starts))
    values = np.concatenate(nodes)[order]
    knots = np.append(np.concatenate(starts)[order], t[-1])
    return Signal(knots, cubic_pieces(values), np.concatenate([first, values[:, 3]]))
