"""Finding a table's header, its delimiter, and the columns of the time and the inputs."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from romgen._cli.csv.numbers import is_number
from romgen._cli.csv.titles import TimeTitle, as_time, folded, name_and_unit, names_time_in_full
from romgen._support import short_list
from surrogates import RomgenError

_DELIMITERS = (",", ";", "\t", "|", " ")
_MAX_PREAMBLE = 1000  # lines that are searched for the header
_MAX_HEADER_LINES = 5  # a quoted title may hold line breaks
_MAX_TITLES_QUOTED = 8
_MAX_TITLE_QUOTED = 30  # characters


@dataclass(frozen=True)
class Header:
    """Where the samples are."""

    delimiter: str
    titles: list[str]
    columns: list[int]  # of the time, then of each input
    end: int  # the number of lines before the samples
    rivals: list[int] = field(default_factory=list)  # other columns that may be the real time


@dataclass(frozen=True)
class _TitleRow:
    """One way to read an early line as titles."""

    delimiter: str
    line: int
    end: int  # its last line
    titles: list[str]


def records(
    lines: Sequence[str], delimiter: str, start: int, numbers: Sequence[int] = ()
) -> Iterator[tuple[int, int, list[str]]]:
    """Each row from lines[start] on: its first and last line, from 1, and its trimmed cells.

    `numbers` are what a refusal calls the lines, if some of the file's are left out.
    """
    texts = (lines[k] for k in range(start, len(lines)))
    if delimiter == " ":
        texts = (text.replace("\t", " ").strip() for text in texts)
    reader = csv.reader((f"{text}\n" for text in texts), delimiter=delimiter, skipinitialspace=True)
    first = start + 1
    try:
        for row in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            yield first, start + reader.line_num, cells
            first = start + reader.line_num + 1
    except csv.Error as error:
        line = numbers[first - 1] if numbers else first
        raise RomgenError(f"line {line}: this is not a row ({error}). Check its quotes.") from None


def _matches(titles: list[str], names: list[str | None]) -> list[list[int]]:
    """The columns that could be each name; None is the time. The closest spellings choose first."""
    spellings: list[Callable[[str, str], bool]] = [
        lambda title, name: title == name,
        lambda title, name: folded(title) == folded(name),
        lambda title, name: name_and_unit(title)[0] == folded(name),
    ]
    found: list[list[int]] = [[] for _ in names]

    def unclaimed() -> list[int]:
        return [k for k in range(len(titles)) if [k] not in found]

    for same in spellings:
        for position, name in enumerate(names):
            if name is not None and not found[position]:
                found[position] = [k for k in unclaimed() if same(titles[k], name)]
    if names[0] is None:
        ranks = {k: as_time(titles[k]) for k in unclaimed()}
        best = max([TimeTitle.DOUBTFUL, *ranks.values()])
        found[0] = [k for k, rank in ranks.items() if rank == best]
    return found


def _rivals(titles: list[str], columns: list[int]) -> list[int]:
    """The unused columns whose titles leave open that one of them is the real time."""
    chosen = titles[columns[0]]
    unused = [k for k in range(len(titles)) if k not in columns]
    if as_time(chosen) == TimeTitle.DOUBTFUL:
        return unused
    if names_time_in_full(chosen):
        return []
    return [k for k in unused if names_time_in_full(titles[k])]


def _title_rows(lines: list[str]) -> Iterator[_TitleRow]:
    top = [line.lstrip("#%").strip(" ") for line in lines[:_MAX_PREAMBLE]]
    for delimiter in _DELIMITERS:
        for k, line in enumerate(top):
            if delimiter in line or '"' in line:
                _, n_lines, titles = next(records(top[k : k + _MAX_HEADER_LINES], delimiter, 0))
                if len(titles) > 1:
                    yield _TitleRow(delimiter, k + 1, k + n_lines, titles)


def _headerless(lines: list[str]) -> Header | None:
    """Two columns of numbers, with nothing above them but comments."""
    with_data = (k for k, line in enumerate(lines) if line.strip()[:1] not in ("", "#"))
    start = next(with_data, None)
    if start is None:
        return None
    for delimiter in (";", "\t", " ", ","):
        _, _, cells = next(records(lines, delimiter, start))
        if len(cells) == 2 and all(is_number(cell) and not cell.endswith(",") for cell in cells):
            return Header(delimiter, ["1", "2"], [0, 1], start)
    return None


def _likeness(row: _TitleRow, found: list[list[int]]) -> tuple[int, bool]:
    """Larger for a row that is more like the header. Any sentence splits at its spaces."""
    return len([columns for columns in found if columns]), row.delimiter != " "


def find_header(lines: list[str], time: str | None, inputs: dict[str, str]) -> Header:
    """The first row that names the time and each input; `inputs` gives each input's column."""
    roles = ["the time", *(f"the input {name!r}" for name in inputs)]
    options = ["--time-column TITLE", *(f"--column {name}=TITLE" for name in inputs)]
    incomplete = []
    for row in _title_rows(lines):
        found = _matches(row.titles, [time, *inputs.values()])
        if all(found):
            for columns, role, option in zip(found, roles, options, strict=True):
                if len(columns) > 1:
                    raise RomgenError(
                        f"line {row.line}: the header is ambiguous: columns {columns[0] + 1} and "
                        f"{columns[1] + 1} could both be {role}. Rename one, or use {option}."
                    )
            chosen = [columns[0] for columns in found]
            rivals = _rivals(row.titles, chosen) if time is None else []
            return Header(row.delimiter, row.titles, chosen, row.end, rivals)
        if not any(map(is_number, row.titles)):
            incomplete.append((row, found))

    if incomplete:
        row, found = max(incomplete, key=lambda attempt: _likeness(*attempt))
        is_comment = lines[row.line - 1].startswith("#") and not any(found)
        if not is_comment:
            lacking = found.index([])
            quoted = [repr(title[:_MAX_TITLE_QUOTED]) for title in row.titles]
            raise RomgenError(
                f"line {row.line}: there is no column for {roles[lacking]} among "
                f"{short_list(quoted, _MAX_TITLES_QUOTED)}. "
                f"Rename its column, or use {options[lacking]}."
            )
    asks_for_titles = time is not None or any(name != title for name, title in inputs.items())
    if len(inputs) == 1 and not asks_for_titles and (header := _headerless(lines)):
        return header
    raise RomgenError(
        f"line 1: there is no header. Start the file with the row: {','.join(['t', *inputs])}"
    )
