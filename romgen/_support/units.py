"""The physical units of a model's time, inputs and outputs, and their form as JSON text."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from surrogates import RomgenError
from surrogates._internal import ArgumentError

BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")  # those of SI and the radian, as in FMI
_SECONDS_IN = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
    "week": 604800.0,
    "year": 31557600.0,  # of 365.25 days
}
_WORDS = {
    "nanosecond": "ns",
    "microsecond": "us",
    "millisecond": "ms",
    "second": "s",
    "sec": "s",
    "minute": "min",
    "min": "min",
    "hour": "h",
    "hr": "h",
    "day": "d",
    "week": "week",
    "year": "year",
}
_SYMBOLS = _WORDS | {f"{word}s": symbol for word, symbol in _WORDS.items()}
_SYMBOLS |= {"\u00b5s": "us", "\u03bcs": "us"}  # the micro sign, and the Greek letter


@dataclass(frozen=True)
class Unit:
    """A unit. A value v in it is `factor` · v + `offset` in the product of the base units.

    `exponents` has the nonzero powers of `BASE_UNITS`. It is None if only the name is known.
    """

    name: str
    exponents: Mapping[str, int] | None = None
    factor: float = 1.0
    offset: float = 0.0


SECOND = Unit("s", {"s": 1})


@dataclass(frozen=True)
class Units:
    """The units that are known, with those of the inputs and outputs under the signals' names."""

    time: Unit | None = None
    inputs: Mapping[str, Unit] = field(default_factory=dict)
    outputs: Mapping[str, Unit] = field(default_factory=dict)

    def to_json(self) -> str:
        """The record as JSON, or "" if no unit is known."""
        return "" if self == Units() else json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Units":
        """The inverse of `to_json`. The text may come from any file, so it is checked."""
        if not text:
            return cls()
        try:
            record = json.loads(text)
            return cls(
                None if record["time"] is None else _checked_unit(record["time"]),
                {name: _checked_unit(unit) for name, unit in record["inputs"].items()},
                {name: _checked_unit(unit) for name, unit in record["outputs"].items()},
            )
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise RomgenError("The surrogate's units are damaged. Build it again.") from None


def _checked_unit(record: Any) -> Unit:
    unit = Unit(**record)
    powers = {} if unit.exponents is None else unit.exponents
    has_powers = all(base in BASE_UNITS and type(power) is int for base, power in powers.items())
    is_finite = math.isfinite(unit.factor) and math.isfinite(unit.offset)
    if not (isinstance(unit.name, str) and has_powers and is_finite and unit.factor):
        raise ValueError(record)
    return unit


def named_time_unit(name: Any) -> Unit:
    """The unit of time that a user names, by its symbol or in full."""
    symbol = _SYMBOLS.get(name, name) if isinstance(name, str) else None
    if symbol not in _SECONDS_IN:
        raise ArgumentError(f"The time unit is {name!r}. Give one of: {', '.join(_SECONDS_IN)}.")
    return Unit(symbol, {"s": 1}, _SECONDS_IN[symbol])


def time_symbol(seconds: float) -> str | None:
    """The symbol of the unit of time of this length, if it has one."""
    symbols = (symbol for symbol, length in _SECONDS_IN.items() if math.isclose(length, seconds))
    return next(symbols, None)
