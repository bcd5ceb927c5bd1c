"""An input's samples, from a CSV file as instruments and spreadsheets save it."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from romgen._cli.csv.header import Header, find_header, records
from romgen._cli.csv.numbers import MISSING, Cell, is_number, numbers
from romgen._support import read_text
from surrogates import RomgenError, RomgenWarning

# A spreadsheet's #N/A, #DIV/0! and ##### are faulty values, not comments.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]))")


def _rows(lines: list[str], header: Header) -> Iterator[list[Cell]]:
    """The time and the inputs of each row that is not blank, a comment or the header again."""
    lines = ["" if _COMMENT.match(line) else line for line in lines]
    width = len(header.titles)
    for line, last, cells in records(lines, header.delimiter, header.end):
        if not cells or cells == header.titles:
            continue
        if last > line and "".join(lines[line - 1 : last]).count('"') % 2:
            raise RomgenError(f"line {line}: a quote is never closed. Close it or remove it.")
        padded = cells + [""] * width
        row = [Cell(line, header.titles[k], padded[k]) for k in header.columns]
        if _is_remark(row):
            yield row
        elif len(cells) > width:
            raise RomgenError(
                f"line {line}: the row is ambiguous: it has {len(cells)} values for {width} "
                "columns. Give each column a title; with decimal commas, separate by semicolons."
            )
        elif len(cells) < width and header.delimiter == " ":
            raise RomgenError(f"line {line}: a value is missing. Fill it in, or delete the row.")
        else:
            yield row


def _is_remark(row: list[Cell]) -> bool:
    """Whether words stand where the time should."""
    return not MISSING.fullmatch(row[0].text) and bool(re.match(r"[^\d+.,\u2212-]", row[0].text))


def _holds_units(row: list[Cell]) -> bool:
    words = [cell for cell in row if not MISSING.fullmatch(cell.text)]
    return bool(words) and _is_remark(words) and not any(is_number(cell.text) for cell in row)


def _samples(lines: list[str], header: Header) -> list[list[Cell]]:
    """The rows, without units under the header or remarks at the end."""
    rows = list(_rows(lines, header))
    while rows and _holds_units(rows[0]):
        del rows[0]
    end = len(rows)
    while end and _is_remark(rows[end - 1]):
        end -= 1
    if not rows:
        raise RomgenError(f"line {header.end}: no samples follow the header. Add one row a time.")
    if 0 < end < len(rows) and not any(is_number(c.text) for row in rows[end:] for c in row):
        warnings.warn(
            f"The text from line {rows[end][0].line} on holds no samples, and is left out.",
            RomgenWarning,
            stacklevel=2,
        )
        return rows[:end]
    return rows


def _check_order(t: np.ndarray, rows: list[list[Cell]]) -> None:
    for k in np.flatnonzero(t[1:] <= t[:-1])[:1]:
        before = rows[k][0]
        cell = rows[k + 1][0]
        if t[k + 1] < t[k]:
            raise RomgenError(
                f"line {cell.line}: time runs backwards, from {before.text} to {cell.text}. "
                "Sort the rows by time."
            )
        raise RomgenError(
            f"line {cell.line}: the time {cell.text} repeats. Give each time once, with enough "
            "digits to tell them apart; for an input that steps, use --hold."
        )


def read_input(
    path: Path, inputs: dict[str, str], time: str | None = None, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """t and u, (n_times, n_inputs). `inputs` and `time` give the titles of their columns."""
    text = read_text(path)
    if not text.strip():
        raise RomgenError(f"{path} is empty. Give it a header, then one row for each time.")
    lines = text.split("\n")
    try:
        header = find_header(lines, time, inputs)
        rows = _samples(lines, header)
        values = numbers([cell for row in rows for cell in row], header.delimiter, decimal)
        table = np.reshape(values, (len(rows), -1))
        _check_order(table[:, 0], rows)
    except RomgenError as error:
        raise RomgenError(f"{path}, {error}") from None
    return table[:, 0], table[:, 1:]
