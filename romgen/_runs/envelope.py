"""The inputs that a user says the model will see."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from romgen._support import require_known
from surrogates import RomgenError
from surrogates._internal import real_array

if TYPE_CHECKING:
    from romgen._model import Model

Range = tuple[float, float]
InputRange = Range | Mapping[str, Range]


@dataclass(frozen=True)
class InputEnvelope:
    """Input values from `low` to `high`, about `nominal`, at frequencies in `band`."""

    nominal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    band: Range

    @property
    def scale(self) -> np.ndarray:
        """Each input's largest offset from its nominal value."""
        return np.maximum(self.high - self.nominal, self.nominal - self.low)

    def narrowed(self, below: float, above: float) -> "InputEnvelope":
        """These fractions of the range on either side of the nominal value."""
        low = self.nominal + below * (self.low - self.nominal) if below != 1 else self.low
        high = self.nominal + above * (self.high - self.nominal) if above != 1 else self.high
        return replace(self, low=low, high=high)

    def describe(self, names: list[str]) -> str:
        """The ranges in words."""
        rows = zip(names, self.low, self.high, strict=True)
        return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in rows)


def checked_range(value: Any, what: str) -> Range:
    """(low, high) with low < high."""
    ends = real_array(value, what)
    if ends.shape != (2,):
        raise RomgenError(f"{what} is {value!r}. Give two numbers, (low, high).")
    if ends[0] >= ends[1]:
        fault = "empty" if ends[0] == ends[1] else "reversed"
        raise RomgenError(
            f"{what} is {fault}: {ends[0]:g} to {ends[1]:g}. Give a low end below the high end."
        )
    return float(ends[0]), float(ends[1])


def requested_ranges(model: "Model", input_range: InputRange | None) -> np.ndarray | None:
    """One row (low, high) for each input: the user's, or else the model's own, if it has any."""
    names = model.input_names
    if not names:
        raise RomgenError(
            "The model has no input. Name a parameter with inputs=[...] or --input NAME=LOW:HIGH; "
            "`romgen inspect` ranks the candidates."
        )
    if input_range is None:
        input_range = model.input_range
    if input_range is None:
        return None
    if not isinstance(input_range, Mapping):
        input_range = dict.fromkeys(names, input_range)
    folded = {name.casefold(): name for name in names}
    given = {
        name if name in names else folded.get(str(name).casefold(), str(name)): value
        for name, value in input_range.items()
    }
    require_known(given, names, "input")
    given = (model.input_range or {}) | given
    for name in names:
        if name not in given:
            raise missing_range(name)
    return np.array([checked_range(given[name], f"The range of {name!r}") for name in names])


def missing_range(name: str) -> RomgenError:
    """The refusal for an input that has no range."""
    return RomgenError(
        f"The input {name!r} has no range. Say what values it will take, with "
        f"input_range=(low, high) or --input {name}=LOW:HIGH."
    )


def requested_band(model: "Model", band: Range | None) -> Range | None:
    """The user's band, or else the model's own, if it has one."""
    band = model.band if band is None else band
    if band is None:
        return None
    low, high = checked_range(band, "The band")
    if low < 0:
        raise RomgenError(f"The band starts at {low:g}. Give frequencies from zero upwards.")
    return low, high
