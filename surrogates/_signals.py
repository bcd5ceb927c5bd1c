"""A user's times and input, checked and turned into one piecewise polynomial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogates._arrays import axis_labels, labelled_array, named_fields, real_array, real_number
from surrogates._errors import ArgumentError, warn_caller

# Rows give the coefficients of 1, s, s², s³ from values at s = 0, 1/3, 2/3, 1.
_CUBIC = np.array([[2, 0, 0, 0], [-11, 18, -9, 2], [18, -45, 36, -9], [-9, 27, -27, 9]]) / 2
_BETWEEN = np.vander([1 / 6, 1 / 2, 5 / 6], 4, increasing=True) @ _CUBIC
_MAX_PIECES = 2_000_000  # bounds the memory that a noisy input function can take
_MIN_TOLERANCE = 1e-14  # a smaller relative error is lost in rounding
_SAME_TIME = 0.01  # of the shortest step: allows for an index that was rounded in a file


@dataclass(frozen=True)
class Signal:
    """u(t) = Σ_j pieces[k, j] s^j, with s from 0 to 1 between knots[k] and knots[k + 1]."""

    knots: np.ndarray  # (n_pieces + 1,)
    pieces: np.ndarray  # (n_pieces, order, n_inputs)
    values: np.ndarray  # (n_pieces + 1, n_inputs): u at the first knot, and just before the others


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


def check_tolerance(tolerance: Any) -> float:
    """`tolerance` as a relative error that a solver can reach."""
    number = real_number(tolerance, "tolerance")
    if not _MIN_TOLERANCE <= number < 1:
        raise ArgumentError(
            f"tolerance is {number:g}. Give a number from {_MIN_TOLERANCE:g} to below 1."
        )
    return number


def _call_input(u: Callable[[float], Any], time: float) -> Any:
    """u(time). An error inside the user's function is passed on as it is."""
    try:
        return u(time)
    except TypeError as error:
        if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
            raise
        raise ArgumentError(
            f"u cannot be called as u(t): {error}. Give a function of the time alone. "
            "For feedback from the state, connect a controller to to_control()."
        ) from None


def input_at(u: Callable[[float], Any], time: float, names: Sequence[str]) -> np.ndarray:
    """The checked value of an input function, in the order of `names`."""
    value = labelled_array(_call_input(u, time), names, f"u({time:g})").ravel()
    if value.size != len(names):
        raise ArgumentError(
            f"u({time:g}) gave {value.size} values for {len(names)} input(s). Return one for each."
        )
    return value


def _index_disagrees(index: np.ndarray, t: np.ndarray) -> bool:
    """Whether an index holds times other than `t`. Integers are taken to be row numbers."""
    if index.shape != t.shape or t.size < 2:
        return False
    if index.dtype.kind == "f":
        times = index
    elif index.dtype.kind in "mM" and index[-1] > index[0]:
        # The model's unit of time is not known, so only the spacing can be compared.
        times = t[0] + (index - index[0]) / (index[-1] - index[0]) * (t[-1] - t[0])
    else:
        return False
    return not (np.abs(times - t) <= _SAME_TIME * np.diff(t).min()).all()


def _warn_of_other_times(u: Any, t: np.ndarray) -> None:
    """Warn if the samples have a time index of their own, and it is not `t`."""
    fields = named_fields(u)
    for samples in [u] if fields is None else fields.values():
        if any(_index_disagrees(index, t) for index in axis_labels(samples).values()):
            warn_caller(
                "The samples of u have a time index that differs from t. The index is ignored, and "
                "sample k is applied at t[k]. Give the index as t, or interpolate u at t. "
                "If the samples do belong to t, give them as a plain array."
            )
            return


def sampled_signal(
    t: np.ndarray, u: Any, nominal: np.ndarray, hold: bool, names: Sequence[str]
) -> Signal:
    """The signal of no input, a constant, samples at `t`, or a function's values at `t`."""
    n_inputs = len(names)
    if u is None:
        samples = nominal
    elif callable(u):
        samples = np.array([input_at(u, time, names) for time in t.tolist()])
    else:
        samples = labelled_array(u, names, "u")
        _warn_of_other_times(u, t)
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
    t: np.ndarray,
    u: Callable[[float], Any],
    tolerance: np.ndarray,
    longest: float,
    names: Sequence[str],
) -> Signal:
    """Cubic pieces, no longer than `longest`, halved until they follow `u` within `tolerance`."""
    n_inputs = len(names)

    def sample(times: np.ndarray) -> np.ndarray:
        flat = times.ravel().tolist()
        try:
            values = labelled_array([u(time) for time in flat], names, "u(t)")
            return values.reshape(*times.shape, n_inputs)
        except (TypeError, ValueError):
            # The slower route copes with mixed shapes, and names the time at fault.
            values = np.array([input_at(u, time, names) for time in flat])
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
