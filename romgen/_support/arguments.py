"""Checks on the names and numbers that a user gives."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from surrogates import RomgenError
from surrogates._internal import ArgumentError, real_array

_MAX_NAMES_OFFERED = 12


def whole_number(value: Any, what: str, least: int, most: int | None = None, hint: str = "") -> int:
    """An integer from `least` to `most`, and not a boolean. `hint` ends the refusal."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and value >= least and (most is None or value <= most):
        return int(value)
    limits = f"from {least}" if most is None else f"from {least} to {most}"
    raise ArgumentError(f"{what} is {value!r}. Give a whole number {limits}. {hint}".rstrip())


def true_or_false(value: Any, what: str) -> bool:
    """A switch. Text is refused, since "no" and "False" would count as true."""
    if value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        return bool(value)
    raise ArgumentError(f"{what} is {value!r}. Give True or False.")


def short_list(names: Iterable[str], most: int = 6) -> str:
    """The first few names, for a message: "a, b and 3 more"."""
    every = list(names)
    shown = ", ".join(every[:most])
    return f"{shown} and {len(every) - most} more" if len(every) > most else shown


def name_list(names: str | Iterable[str], what: str) -> list[str]:
    """One name or several, as a list of distinct, non-empty strings."""
    listed = [names] if isinstance(names, str) else list(names)
    for name in listed:
        if not isinstance(name, str) or not name:
            raise RomgenError(f"{name!r} cannot name one of the {what}. Use a non-empty string.")
    for name, count in Counter(listed).items():
        if count > 1:
            raise RomgenError(f"{name!r} is among the {what} {count} times. Name each one once.")
    return listed


def require_known(names: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse the first name that is not known, and offer the nearest that are."""
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=3)
            offer = short_list(close or known, _MAX_NAMES_OFFERED)
            remedy = f"Did you mean {offer}?" if close else f"Choose from: {offer}."
            raise RomgenError(f"Unknown {what} {name!r}. {remedy if known else 'There are none.'}")


def named_numbers(values: Mapping[str, Any], what: str) -> dict[str, float]:
    """{name: one finite number}."""
    if not isinstance(values, Mapping):
        raise RomgenError(f"The {what} are a {type(values).__name__}. Give {{name: value}}.")
    numbers = {name: real_array(values[name], name) for name in name_list(values, what)}
    for name, number in numbers.items():
        if number.ndim:
            raise RomgenError(f"{name!r} is an array. Give one number for each of the {what}.")
    return {name: float(number) for name, number in numbers.items()}
