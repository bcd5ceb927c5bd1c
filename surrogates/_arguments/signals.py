"""A user's times and input, checked and turned into one piecewise polynomial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogates._arguments.arrays import (
    axis_labels,
    is_all_finite,
    labelled_array,
    named_axis,
    named_fields,
    real_array,
    real_number,
)
from surrogates._errors import ArgumentError, warn_caller

# Rows give the coefficients of 1, s, s², s³ from values at s = 0, 1/3, 2/3, 1.
_CUBIC = np.array([[2, 0, 0, 0], [-11, 18, -9, 2], [18, -45, 36, -9], [-9, 27, -27, 9]]) / 2
# The cubic at s = 1/6, 1/2, 5/6, from the same four values.
_BETWEEN = np.vander([1 / 6, 1 / 2, 5 / 6], 4, increasing=True) @ _CUBIC
_MAX_PIECES = 2_000_000  # bounds the memory that a noisy input function can take
MIN_TOLERANCE = 1e-14  # a smaller relative error is lost in rounding
_SAME_TIME = 0.01  # of the shortest step: allows for an index that was rounded in a file
_VALUE_ROUNDING = 1e-9  # of the value of u: a smaller misfit of a cubic is not worth a halving
_SHORTEST_PIECE = 1e-9  # of the shortest piece at the start: a jump is located this closely
_MIN_FLOATS = 64  # representable times in a piece, so that its samples stay distinct


@dataclass(frozen=True)
class Signal:
    """u(t) = Σ_j pieces[k, j] s^j, with s from 0 to 1 between knots[k] and knots[k + 1].

    In a batch, `pieces` and `values` have one more axis in front, of runs.
    """

    knots: np.ndarray  # (n_pieces + 1,)
    pieces: np.ndarray  # (n_pieces, order, n_inputs)
    values: np.ndarray  # (n_pieces + 1, n_inputs): u at the first knot, and just before the others

    def until(self, time: float) -> "Signal":
        """The part up to a knot."""
        count = int(np.searchsorted(self.knots, time))
        return Signal(self.knots[: count + 1], self.pieces[:count], self.values[: count + 1])


def check_times(t: Any) -> np.ndarray:
    """`t` as a vector of strictly increasing times."""
    times = real_array(t, "t")
    if times.ndim != 1 or times.size == 0:
        raise ArgumentError(
            f"t has shape {times.shape}. Give a vector of times, such as np.linspace(0, 10, 101)."
        )
    increases = times[1:] > times[:-1]
    if np.count_nonzero(increases) < len(increases):
        k = int(np.argmin(increases)) + 1
        raise ArgumentError(
            f"t must increase, but t[{k}] = {times[k]:g} follows {times[k - 1]:g}. "
            "Sort the times and remove repeats."
        )
    return np.ascontiguousarray(times)


def check_tolerance(tolerance: Any) -> float:
    """`tolerance` as a relative error that a solver can reach."""
    number = real_number(tolerance, "tolerance")
    if not MIN_TOLERANCE <= number < 1:
        raise ArgumentError(
            f"tolerance is {number:g}. Give a number from {MIN_TOLERANCE:g} to below 1."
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


def _warn_of_other_times(value: Any, t: np.ndarray, what: str = "u") -> None:
    """Warn if the samples have a time index of their own, and it is not `t`."""
    if type(value) is np.ndarray and not value.dtype.names:
        return
    fields = named_fields(value)
    for samples in [value] if fields is None else fields.values():
        if any(_index_disagrees(index, t) for index in axis_labels(samples).values()):
            warn_caller(
                f"The samples of {what} have a time index that differs from t. The index is "
                "ignored, and sample k is applied at t[k]. Give the index as t, or interpolate "
                f"{what} at t. If the samples do belong to t, give them as a plain array."
            )
            return


def output_samples(t: np.ndarray, y: Any, names: Sequence[str]) -> np.ndarray:
    """Measured outputs at `t`, in the order of `names`: (n_times, n_outputs)."""
    samples = labelled_array(y, names, "y")
    _warn_of_other_times(y, t, "y")
    shape = (t.size, len(names))
    is_vector = samples.ndim < 2 and 1 in shape and samples.size == t.size * len(names)
    if samples.shape != shape and not is_vector:
        raise ArgumentError(
            f"y has shape {samples.shape}, with {len(names)} output(s) and {t.size} times. Give "
            f"samples of shape {shape}. If only some outputs were measured, select() those first."
        )
    return samples.reshape(shape)


def input_samples(t: np.ndarray, u: Any, nominal: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """No input, a constant, samples or a function, as samples at `t`: (n_times, n_inputs)."""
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
    return samples


def signal_of_samples(t: np.ndarray, samples: np.ndarray, hold: bool) -> Signal:
    """Samples of the shape (..., n_times, n_inputs), held or joined linearly."""
    before = samples[..., :-1, :]
    pieces = np.empty((*before.shape[:-1], 2, before.shape[-1]))
    pieces[..., 0, :] = before
    pieces[..., 1, :] = 0 if hold else samples[..., 1:, :] - before
    if hold:
        return Signal(t, pieces, np.concatenate([samples[..., :1, :], before], axis=-2))
    return Signal(t, pieces, np.ascontiguousarray(samples))


def sampled_signal(
    t: np.ndarray, u: Any, nominal: np.ndarray, hold: bool, names: Sequence[str]
) -> Signal:
    """The signal of no input, a constant, samples at `t`, or a function's values at `t`."""
    return signal_of_samples(t, input_samples(t, u, nominal, names), hold)


def batch_inputs(t: np.ndarray, inputs: Any, names: Sequence[str]) -> list[Any] | np.ndarray:
    """The input of each run. Iterating over a table or a mapping would give its labels instead.

    A bare array of good samples stays one, (n_runs, n_times, n_inputs), and needs no more checks.
    """
    if type(inputs) is np.ndarray and inputs.dtype == float:
        samples = inputs[..., None] if inputs.ndim == 2 else inputs
        if samples.shape[1:] == (t.size, len(names)) and is_all_finite(samples):
            return samples
    if named_fields(inputs) is not None or named_axis(inputs, names) is not None:
        runs = labelled_array(inputs, names, "inputs")
        if runs.ndim > 2:
            _warn_of_other_times(inputs, t)
        if runs.ndim > 1:
            return list(runs)
    elif np.iterable(inputs) and not isinstance(inputs, str) and not hasattr(inputs, "columns"):
        return list(inputs)
    raise ArgumentError(
        f"inputs is a {type(inputs).__name__} that cannot be read as several runs. Give a list "
        "with one u for each run, or use simulate for a single run."
    )


def cubic_pieces(values: np.ndarray) -> np.ndarray:
    """The pieces through values (n_pieces, 4, n_inputs) at s = 0, 1/3, 2/3 and 1."""
    pieces = _CUBIC @ (values - values[:, :1])  # exact for a constant
    pieces[:, 0] = values[:, 0]
    return pieces


def _function_values(
    u: Callable[[float], Any], times: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    """u at each of the times: (*times.shape, n_inputs)."""
    flat = times.ravel().tolist()
    shape = (*times.shape, len(names))
    try:
        return labelled_array([u(time) for time in flat], names, "u(t)").reshape(shape)
    except (TypeError, ValueError):
        pass  # The slower route copes with mixed shapes, and names the time at fault.
    return np.array([input_at(u, time, names) for time in flat]).reshape(shape)


def _equal_pieces(t: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The left ends and the widths of pieces that divide each interval of `t` evenly."""
    counts = np.ceil(np.diff(t) / longest)
    if counts.sum() > _MAX_PIECES:
        raise ArgumentError(
            f"Following u(t) from {t[0]:g} to {t[-1]:g} would take {counts.sum():.2g} pieces. "
            "Check that t is in the model's unit of time, or pass u as samples at t."
        )
    counts = counts.astype(int)
    width = np.repeat(np.diff(t) / counts, counts)
    place_in_interval = np.arange(width.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(t[:-1], counts) + place_in_interval * width, width


def function_signal(
    t: np.ndarray,
    u: Callable[[float], Any],
    tolerance: np.ndarray,
    longest: float,
    names: Sequence[str],
) -> Signal:
    """Cubic pieces, no longer than `longest`, halved until they follow `u` within `tolerance`."""
    first = _function_values(u, t[:1], names)
    left, width = _equal_pieces(t, longest)
    resolution = float(np.spacing(np.abs(t).max()))
    shortest = max(_SHORTEST_PIECE * width.min(initial=longest), _MIN_FLOATS * resolution)
    # The ends are sampled from inside, so that a step that falls on a knot needs no halving.
    inset = np.array([1, 0, 0, -1]) * shortest / 8
    values = _function_values(u, left[:, None] + width[:, None] * np.arange(4) / 3 + inset, names)

    accepted_left = [left[:0]]
    accepted_values = [values[:0]]
    while left.size:
        if left.size > _MAX_PIECES:
            raise ArgumentError("u(t) is too rough to follow. Pass it as samples at t instead.")
        midpoints = left[:, None] + width[:, None] * np.array([1, 3, 5]) / 6
        between = _function_values(u, midpoints, names)
        allowed = tolerance + _VALUE_ROUNDING * np.abs(between)
        done = (np.abs(_BETWEEN @ values - between) <= allowed).all(axis=(1, 2))
        done |= width <= shortest
        accepted_left.append(left[done])
        accepted_values.append(values[done])
        # The seven values of a piece are the four of each of its halves.
        finer = np.insert(values[~done], [1, 2, 3], between[~done], axis=1)
        values = np.concatenate([finer[:, :4], finer[:, 3:]])
        half = width[~done] / 2
        left = np.concatenate([left[~done], left[~done] + half])
        width = np.tile(half, 2)

    left = np.concatenate(accepted_left)
    order = np.argsort(left)
    values = np.concatenate(accepted_values)[order]
    knots = np.append(left[order], t[-1])
    return Signal(knots, cubic_pieces(values), np.concatenate([first, values[:, 3]]))
