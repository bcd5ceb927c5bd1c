"""Checks on the names and numbers that a user gives."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral
from typing import Any

from surrogates._internal import ArgumentError, real_array

_MAX_NAMES_OFFERED = 12  # for an unknown name: about one line of a message


def whole_number(value: Any, what: str, least: int, most: int | None = None, hint: str = "") -> int:
    """An integer from `least` to `most`, and not a boolean. `hint` ends the refusal."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and value >= least and (most is None or value <= most):
        return int(value)
    limits = f"from {least}" if most is None else f"from {least} to {most}"
    raise ArgumentError(f"{what} is {value!r}. Give a whole number {limits}. {hint}".rstrip())


def short_list(names: Iterable[str], most: int = 6) -> str:
    """The first few names, for a message: "a, b and 3 more"."""
    every = list(names)
    shown = ", ".join(every[:most])
    return f"{shown} and {len(every) - most} more" if len(every) > most else shown


def name_list(names: Any, what: str) -> list[str]:
    """One name or several, as a list of distinct, non-empty strings.

    A set is refused, since its order is arbitrary. So is a mapping whose values would be lost.
    """
    if isinstance(names, set | frozenset) and len(names) > 1:
        raise ArgumentError(f"The {what} are a set, whose order is arbitrary. Give a list.")
    if isinstance(names, Mapping) and any(value is not None for value in names.values()):
        raise ArgumentError(
            f"The {what} are a dictionary, whose values would have no effect. Give a list of names."
        )
    try:
        given = [names] if isinstance(names, str) else list(names)
    except TypeError:
        raise ArgumentError(f"The {what} are {names!r}. Give a list of names.") from None
    for name in given:
        if not isinstance(name, str) or not name:
            raise ArgumentError(f"{name!r} cannot name one of the {what}. Use a non-empty string.")
    for name, count in Counter(given).items():
        if count > 1:
            raise ArgumentError(f"{name!r} is among the {what} {count} times. Name each one once.")
    return [str(name) for name in given]


def require_known(names: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse the first name that is not known, and offer the nearest that are."""
    for name in names:
        if isinstance(name, str) and name in known:
            continue
        if close := difflib.get_close_matches(str(name), known, n=3):
            remedy = f"Did you mean {short_list(close)}?"
        elif known:
            remedy = f"Choose from: {short_list(known, _MAX_NAMES_OFFERED)}."
        else:
            remedy = "There are none."
        raise ArgumentError(f"Unknown {what} {name!r}. {remedy}")


def has_named_values(value: Any) -> bool:
    """Whether this is a mapping, or a pandas Series that is indexed by names."""
    if hasattr(value, "iloc") and value.ndim == 1:
        return all(isinstance(label, str) for label in value.index)
    return isinstance(value, Mapping)


def named_values(values: Any, what: str) -> dict[Any, Any]:
    """A mapping or a pandas Series as a dictionary. None and an empty list are empty."""
    if values is None or (isinstance(values, list | tuple) and not values):
        return {}
    if not has_named_values(values):
        raise ArgumentError(f"The {what} are a {type(values).__name__}. Give {{name: value}}.")
    if not isinstance(values, Mapping):
        name_list(values.index, what)  # a Series may repeat a label
    return dict(values.items())


def named_numbers(values: Any, what: str) -> dict[str, float]:
    """As `named_values`, where each key is a name and each value is one finite number."""
    given = named_values(values, what)
    numbers = {}
    for name in name_list(list(given), what):
        number = real_array(given[name], name)
        if number.ndim:
            raise ArgumentError(f"{name!r} is an array. Give one number for each of the {what}.")
        numbers[name] = float(number)
    return numbers
