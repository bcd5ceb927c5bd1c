"""A surrogate's public attributes, and what becomes of a user's edits to them.

The attributes are plain lists, dictionaries and arrays, which can be edited in place. So each use
of a surrogate first compares them with its `Parts`, and either takes an edit over or refuses it.
"""

import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrogates._arguments.arrays import (
    check_text,
    quoted_names,
    real_array,
    real_number,
    text_tuple,
)
from surrogates._errors import ArgumentError
from surrogates._parts import Parts

_PLAIN_ATTRIBUTES = (
    *("name", "input_names", "output_names", "state_names", "notices", "expected_error"),
    *("input_range", "band", "dimension", "n_lags", "n_states"),
)
_COMPUTED = "It follows from the surrogate's equations. Edit a copy of it instead."
_REMEDIES = {
    "nominal_input": "The surrogate was built around it. To hold the input at another value, give "
    "that as `u`, in a copy of this array. To move the fixed point, build the surrogate again.",
}


def attributes_of(parts: Parts) -> dict[str, Any]:
    """New values for the attributes. Inputs are named before their ranges are."""
    n_lags = parts.dynamics.n_states - parts.dimension
    ranges = map(tuple, parts.input_range.tolist())
    return {
        "name": parts.name,
        "input_names": list(parts.input_names),
        "output_names": list(parts.output_names),
        "notices": list(parts.notices),
        "expected_error": parts.accuracy.worst,
        "input_range": dict(zip(parts.input_names, ranges, strict=True)),
        "band": tuple(parts.band.tolist()),
        "nominal_input": parts.nominal.copy(),
        "eigenvalues": parts.eigenvalues,
        "dimension": parts.dimension,
        "n_lags": n_lags,
        "n_states": parts.dimension + n_lags,
    }


class Snapshot:
    """A copy of the attributes, which shows within a microsecond that none has been edited."""

    _arrays = operator.itemgetter("nominal_input", "eigenvalues")
    _others = operator.itemgetter(*_PLAIN_ATTRIBUTES)

    def __init__(self, attributes: dict[str, Any]) -> None:
        self._values = copy.deepcopy(self._others(attributes))
        self._same_arrays = self._arrays(attributes)
        self._bytes = [np.asarray(array).tobytes() for array in self._same_arrays]

    def matches(self, attributes: dict[str, Any]) -> bool:
        """False if the attributes may have changed."""
        try:
            nominal, eigenvalues = self._arrays(attributes)
            return (
                self._others(attributes) == self._values
                and nominal is self._same_arrays[0]
                and eigenvalues is self._same_arrays[1]
                and [nominal.tobytes(), eigenvalues.tobytes()] == self._bytes
            )
        except (KeyError, AttributeError, TypeError, ValueError):  # gone, or of another kind
            return False


def default_state_names(parts: Parts) -> list[str]:
    """q1, q2, … for the reduced coordinates, and z1, z2, … for the lags."""
    coordinates = [f"q{k + 1}" for k in range(parts.dimension)]
    lags = [f"z{k + 1}" for k in range(parts.dynamics.n_states - parts.dimension)]
    return coordinates + lags


def new_names(value: Any, old: Sequence[str], what: str) -> tuple[str, ...]:
    """`value` as one new name for each old one."""
    names = text_tuple(value, what)
    if len(names) != len(old) or len(set(names)) < len(names):
        raise ArgumentError(
            f"{what} was set to {quoted_names(names)}. Give {len(old)} different names. "
            "To keep fewer outputs, use select()."
        )
    if names != tuple(old) and set(names) == set(old):
        raise ArgumentError(
            f"{what} was reordered, which would put the names on the wrong signals. "
            "To reorder the outputs, use select()."
        )
    return names


def _limits(value: Any, what: str) -> np.ndarray:
    limits = real_array(value, what)
    if limits.shape != (2,) or limits[0] > limits[1]:
        raise ArgumentError(f"{what} was set to {value!r}. Give (low, high).")
    return limits.copy()


def _noting_wider(parts: Parts, what: str, old: np.ndarray, new: np.ndarray) -> Parts:
    """The parts, with a notice if the new limits reach beyond the old ones."""
    if old[0] <= new[0] and new[1] <= old[1]:
        return parts
    notice = (
        f"{what} was widened after the build. "
        f"expected_error was not measured outside {old[0]:g} to {old[1]:g}."
    )
    return replace(parts, notices=(*parts.notices, notice))


def _edit_band(parts: Parts, value: Any) -> Parts:
    band = _limits(value, "band")
    if band[0] < 0 or band[1] == 0:
        raise ArgumentError(f"band was set to {value!r}. Give positive angular frequencies.")
    return replace(_noting_wider(parts, "The band", parts.band, band), band=band)


def _edit_input_range(parts: Parts, value: Any) -> Parts:
    names = parts.input_names
    if not isinstance(value, Mapping) or set(value) != set(names):
        raise ArgumentError(
            f"input_range was set to {value!r}. "
            f"Give {{name: (low, high)}} for each of {quoted_names(names)}."
        )
    ranges = np.array([_limits(value[name], f"input_range[{name!r}]") for name in names])
    if (ranges[:, 0] == ranges[:, 1]).any():
        raise ArgumentError(f"input_range was set to {value!r}. Give each range some width.")
    for name, old, new in zip(names, parts.input_range, ranges, strict=True):
        parts = _noting_wider(parts, f"The range of {name!r}", old, new)
    return replace(parts, input_range=ranges, scale_of_inputs=parts.input_scale)


def _edit_expected_error(parts: Parts, value: Any) -> Parts:
    error = real_number(value, "expected_error")
    if error < 0:
        raise ArgumentError(f"expected_error was set to {error:g}. Give a positive number.")
    accuracy = replace(parts.accuracy, worst=error)
    return replace(parts, accuracy=accuracy, solver_error=parts.allowed_error)


_EDITORS: dict[str, Callable[[Parts, Any], Parts]] = {
    "name": lambda parts, value: replace(parts, name=check_text(value, "name")),
    "input_names": lambda parts, value: replace(
        parts, input_names=new_names(value, parts.input_names, "input_names")
    ),
    "output_names": lambda parts, value: replace(
        parts, output_names=new_names(value, parts.output_names, "output_names")
    ),
    "notices": lambda parts, value: replace(parts, notices=text_tuple(value, "notices")),
    "expected_error": _edit_expected_error,
    "input_range": _edit_input_range,
    "band": _edit_band,
}


def _is_unchanged(value: Any, original: Any) -> bool:
    try:
        if isinstance(original, np.ndarray):
            return np.array_equal(value, original)
        if isinstance(original, float):
            return np.array_equal(value, original, equal_nan=True)
        return bool(value == original)
    except (TypeError, ValueError):  # an array where there was none
        return False


def _show_again(attributes: dict[str, Any], parts: Parts) -> None:
    """Make the attributes agree with the parts. Those that already do stay the same objects."""
    for name, value in attributes_of(parts).items():
        shown = attributes.get(name)
        if type(shown) is not type(value) or not _is_unchanged(shown, value):
            attributes[name] = value


def take_over_edits(attributes: dict[str, Any], parts: Parts) -> Parts:
    """The parts with the edits that were made to `attributes`, a surrogate's `vars`.

    An edit that is refused is also undone, so that the surrogate can be used again.
    """
    edited = parts
    for name, original in attributes_of(parts).items():
        value = attributes.get(name)
        if _is_unchanged(value, original):
            continue
        try:
            if name not in _EDITORS:
                raise ArgumentError(f"{name} cannot be changed. {_REMEDIES.get(name, _COMPUTED)}")
            edited = _EDITORS[name](edited, value)
        except ArgumentError as error:
            attributes[name] = original
            raise ArgumentError(f"{error} The edit has been undone.") from None
    if edited is not parts:
        _show_again(attributes, edited)
    return edited
