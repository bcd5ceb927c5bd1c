"""The numbers of a table, written with decimal points or with decimal commas."""

import math
import re
from typing import NamedTuple

from surrogates import RomgenError

MISSING = re.compile(r"|-+|[+-]?nan|#?n/?a|null|none|\?", re.IGNORECASE)
# A typeset minus, an en dash, and Fortran's exponents.
_TO_PYTHON = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e"})
_SPACERS = " '\u2019\u00a0\u2009\u202f"  # may separate thousands, whatever the decimal mark
_MAX_QUOTED = 40  # characters of a cell, in a message


class WholeFileError(RomgenError):
    """A refusal that other rows of the file could overturn."""


class Cell(NamedTuple):
    """One value's text, with its line number and its column's title."""

    line: int
    column: str
    text: str


def _pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    """A number with this decimal mark. Group 1 is its thousands separator, if it has one."""
    separator = f"[{other_mark}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}({separator})\d{{3}}(?:\1\d{{3}})*(?!.*[eE])"
    mantissa = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(text: str, mark: str) -> float | None:
    """The finite number that the text spells with this decimal mark, if it spells one."""
    found = _PATTERNS[mark].fullmatch(text.translate(_TO_PYTHON))
    if found is None:
        return None
    separator = found[1] or ""
    value = float(found[0].replace(separator, "").replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    """Whether the text is a number with either mark."""
    return any(number(text, mark) is not None for mark in _PATTERNS)


def _fault(cell: Cell, mark: str) -> RomgenError:
    where = f"line {cell.line}: column {cell.column!r}"
    text = repr(cell.text[:_MAX_QUOTED])
    if MISSING.fullmatch(cell.text):
        return RomgenError(f"{where} has a missing value. Fill it in, or delete the row.")
    if is_number(cell.text):
        return WholeFileError(
            f"{where} holds {text}, but the file's decimal mark is {mark!r}. Use one throughout."
        )
    if re.search(r"\d[:/-]\d", cell.text):
        return RomgenError(
            f"{where} holds {text}, a date or a clock time. "
            "Give the time elapsed as a number, in the model's own unit."
        )
    return RomgenError(f"{where} holds {text}, which is not a finite number. Correct it.")


def numbers(cells: list[Cell], delimiter: str, decimal: str | None) -> tuple[list[float], str]:
    """The value of each cell, and the one decimal mark that suits them all."""
    marks = [decimal] if decimal else [".", ","]
    readings = {mark: [number(cell.text, mark) for cell in cells] for mark in marks}
    faults = {mark: values.count(None) for mark, values in readings.items()}
    mark = min(faults, key=faults.__getitem__)
    if faults[mark]:
        raise _fault(cells[readings[mark].index(None)], mark)
    if decimal is None and not any(faults.values()):
        # Every mark may be a thousands separator. Trust the one that goes with the delimiter.
        mark = "," if delimiter == ";" else "."
        for cell, point, comma in zip(cells, *readings.values(), strict=True):
            if point != comma and mark not in cell.text:
                raise WholeFileError(
                    f"line {cell.line}: {cell.text!r} is ambiguous: it may be {point:g} or "
                    f"{comma:g}. Name the decimal mark with --decimal point or --decimal comma."
                )
    return [value for value in readings[mark] if value is not None], mark
