"""An input's samples, from a CSV file as instruments and spreadsheets save it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from romgen._cli.csv.bulk import Bulk, Lines, all_lines, split_off_bulk
from romgen._cli.csv.header import Header, find_header, records
from romgen._cli.csv.numbers import MISSING, Cell, WholeFileError, is_number, numbers
from romgen._cli.csv.titles import is_temperature_unit
from romgen._support import read_text
from surrogates import RomgenError
from surrogates._internal import warn_caller

# A spreadsheet's #N/A, #DIV/0! and ##### are faulty values, not comments.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]))")
_DASHES = re.compile(r"[-\u2212]+")  # in a row of units, for a quantity that has none
_START_OF_A_WORD = re.compile(r"[^\d+.,\u2212-]")
_HEAD_LINES = 100_000  # in which the header, or the first row of a file with none, is looked for


def _rows(lines: Lines, header: Header) -> Iterator[list[Cell]]:
    """The time and the inputs of each row that is not blank, a comment or the header again."""
    texts = ["" if _COMMENT.match(text) else text for text in lines.texts]
    width = len(header.titles)
    may_repeat = not all(map(is_number, header.titles))
    for first, last, cells in records(texts, header.delimiter, header.end, lines.numbers):
        if not cells or (may_repeat and cells == header.titles):
            continue
        line = lines.numbers[first - 1]
        n_quotes = "".join(texts[first - 1 : last]).count('"')
        if last > first and n_quotes % 2:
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


def _is_word(cell: Cell) -> bool:
    return not MISSING.fullmatch(cell.text) and bool(_START_OF_A_WORD.match(cell.text))


def _is_remark(row: list[Cell]) -> bool:
    """Whether words stand where the time should."""
    return _is_word(row[0])


def _holds_units(row: list[Cell]) -> bool:
    """Whether the row has no number, and starts with a word or has nothing but dashes."""
    if any(is_number(cell.text) for cell in row):
        return False
    filled = [cell for cell in row if cell.text]
    if filled and all(_DASHES.fullmatch(cell.text) for cell in filled):
        return True
    given = [cell for cell in row if not MISSING.fullmatch(cell.text)]
    return bool(given) and _is_word(given[0])


def _units_and_samples(
    lines: Lines, header: Header
) -> tuple[list[list[Cell]], list[list[Cell]], int | None]:
    """The rows of units under the header, the samples, and the line of any remarks at the end."""
    rows = list(_rows(lines, header))
    start = 0
    while start < len(rows) and _holds_units(rows[start]):
        start += 1
    if start == len(rows):
        raise RomgenError(f"line {header.end}: no samples follow the header. Add one row a time.")
    end = len(rows)
    while end > start and _is_remark(rows[end - 1]):
        end -= 1
    remarks = [cell for row in rows[end:] for cell in row]
    if end == start or any(is_number(cell.text) for cell in remarks):
        return rows[:start], rows[start:], None  # they are faulty samples, and are refused as such
    return rows[:start], rows[start:end], remarks[0].line if remarks else None


def _may_be_times(cells: list[Cell], delimiter: str) -> bool:
    """Whether a column holds numbers that never fall, or text with digits, as a clock's does."""
    filled = [cell for cell in cells if not MISSING.fullmatch(cell.text)]
    if not filled:
        return False
    try:
        values, _ = numbers(filled, delimiter, None)
    except RomgenError:
        return all(re.search(r"\d", cell.text) for cell in filled)
    return values == sorted(values) and values[0] < values[-1]


def _check_time_column(
    lines: Lines, header: Header, units: list[list[Cell]], samples: list[list[Cell]]
) -> None:
    """Refuse a column that was taken for the time by its title, if the file casts doubt on that."""
    title = header.titles[header.columns[0]]
    remedy = "Name the time's column with --time-column TITLE."
    for unit, *_ in units:
        if is_temperature_unit(unit.text):
            raise RomgenError(
                f"line {unit.line}: {title!r} is in {unit.text}, not a time. {remedy}"
            )
    if not header.rivals:
        return
    sample_lines = {row[0].line for row in samples}
    with_rivals = _rows(lines, replace(header, columns=[header.columns[0], *header.rivals]))
    rival_rows = [row[1:] for row in with_rivals if row[0].line in sample_lines]
    for cells in zip(*rival_rows, strict=True):
        if _may_be_times(list(cells), header.delimiter):
            raise WholeFileError(
                f"line {header.end}: the header is ambiguous: {title!r} and {cells[0].column!r} "
                f"could both be the time. {remedy}"
            )


def _time_cell(text: str, header: Header, line: int) -> Cell:
    """The time in the row that starts on this line."""
    texts = text.split("\n")[line - 1 :]
    return next(_rows(Lines(texts, range(line, line + len(texts))), replace(header, end=0)))[0]


def _check_order(text: str, header: Header, t: np.ndarray, line_numbers: np.ndarray) -> None:
    for k in np.flatnonzero(t[1:] <= t[:-1]):
        before, cell = (_time_cell(text, header, line) for line in line_numbers[k : k + 2].tolist())
        if t[k + 1] < t[k]:
            raise RomgenError(
                f"line {cell.line}: time runs backwards, from {before.text} to {cell.text}. "
                "Sort the rows by time."
            )
        raise RomgenError(
            f"line {cell.line}: the time {cell.text} repeats. Give each time once, with enough "
            "digits to tell them apart; for an input that steps, use --hold."
        )


def _samples(
    text: str,
    header: Header,
    time: str | None,
    decimal: str | None,
    lines: Lines,
    bulk: Bulk | None,
) -> np.ndarray:
    """The time and the inputs: (n_times, 1 + n_inputs)."""
    units, rows, left_out = _units_and_samples(lines, header)
    if time is None:
        _check_time_column(lines, header, units, rows)
    values, mark = numbers([cell for row in rows for cell in row], header.delimiter, decimal)
    table = np.reshape(values, (len(rows), -1))
    line_numbers = np.array([row[0].line for row in rows])
    if bulk is not None:
        if mark != bulk.mark:
            raise WholeFileError("the decimal mark is not the one that the first rows suggest.")
        line_numbers = np.concatenate([line_numbers, *bulk.numbers])
        order = np.argsort(line_numbers, kind="stable")
        table = np.vstack([table, *bulk.values])[order]
        line_numbers = line_numbers[order]
    _check_order(text, header, table[:, 0], line_numbers)
    if left_out:
        warn_caller(f"The text from line {left_out} on holds no samples, and is left out.")
    return table


def read_input(
    path: Path, inputs: dict[str, str], time: str | None = None, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """t and u, (n_times, n_inputs). `inputs` and `time` give the titles of their columns."""
    text = read_text(path)
    if not text or text.isspace():
        raise RomgenError(f"{path} is empty. Give it a header, then one row for each time.")
    try:
        header = find_header(text.split("\n", _HEAD_LINES)[:_HEAD_LINES], time, inputs)
        try:
            table = _samples(text, header, time, decimal, *split_off_bulk(text, header, decimal))
        except WholeFileError:
            table = _samples(text, header, time, decimal, *all_lines(text))
    except RomgenError as error:
        raise RomgenError(f"{path}, {error}") from None
    return table[:, 0].copy(), table[:, 1:].copy()
