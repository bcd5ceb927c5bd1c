"""Checks on the amplitudes and frequencies that the periodic analyses take."""

from typing import Any

import numpy as np

from romgen._support import whole_number
from surrogates import RomgenError
from surrogates._internal import labelled_array, real_array, warn_caller

_MIN_WIDTH = 1e-9  # of a range, relative to its top; a narrower one is lost in rounding


def sine_values(value: Any, what: str) -> np.ndarray:
    """Amplitudes, which may be zero, or frequencies, which may not."""
    if value is None:
        raise RomgenError(f"The {what} is missing. Give both an amplitude and a frequency.")
    values = real_array(value, what)
    if np.asarray(value).dtype == bool:
        raise RomgenError(f"The {what} holds True or False. Give numbers.")
    if values.ndim > 1 or not values.size:
        raise RomgenError(f"{what} has shape {values.shape}. Give a number or a list of numbers.")
    if what == "frequency" and values.min() <= 0:
        raise RomgenError(
            f"The frequency is {values.min():g}. Give a positive one, in radians per time unit."
        )
    if values.min() < 0:
        raise RomgenError(f"The {what} is {values.min():g}. Give zero or more.")
    return values


def sine_range(value: Any, what: str) -> tuple[float, float]:
    """(low, high), with low < high."""
    values = sine_values(value, what)
    if values.shape != (2,):
        raise RomgenError(f"{what} holds {values.size} value(s). Give a range, (low, high).")
    low, high = labelled_array(value, ["low", "high"], what).tolist()
    if high - low <= _MIN_WIDTH * high:
        raise RomgenError(
            f"The {what} range {low:g} to {high:g} is empty or reversed. Give low < high."
        )
    return low, high


def _is_range(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2


def sine_grid(value: Any, what: str, points: int) -> np.ndarray:
    """Evenly spaced values for a tuple (low, high); a list or an array holds the values itself."""
    if _is_range(value):
        return np.linspace(*sine_range(value, what), points)
    return sine_values(value, what)


def grid_points(points: Any, default: int, *values: Any) -> int:
    """The checked `points`. It warns if that was given, yet none of the values is a range."""
    points = whole_number(points, "points", 2)
    if points != default and not any(map(_is_range, values)):
        warn_caller(
            f"points={points} has no effect, since a list or an array holds the values itself. "
            "For evenly spaced values, give a tuple (low, high)."
        )
    return points


def swept_parameter(amplitude: np.ndarray, frequency: np.ndarray) -> str:
    """The name of the one that is not a single number."""
    if amplitude.ndim == frequency.ndim:
        raise RomgenError(
            "Either the amplitude or the frequency must vary. "
            "Give one as a range and the other as a number."
        )
    return "amplitude" if amplitude.ndim else "frequency"
