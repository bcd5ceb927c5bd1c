"""Finding a table's header, its delimiter, and the columns of the time and the inputs."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from romgen._cli.csv.numbers import is_number
from surrogates import RomgenError

_DELIMITERS = (",", ";", "\t", "|", " ")
_MAX_TITLE_LINES = 1000
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_TIME_UNIT = r"(?:[mµμun]?s|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?)"
_TIME = re.compile(
    r"(?:t|(?:elapsed[ _]?)?times?|time[ _]?stamp|elapsed|zeit|temps|tiempo|tempo|tijd|tid|czas"
    rf"|время|时间|時間)(?:(?: in |[ _/]+){_TIME_UNIT})?|seconds?|minutes|hours|days"
)


@dataclass(frozen=True)
class Header:
    """Where the samples are."""

    delimiter: str
    titles: list[str]
    columns: list[int]  # of the time, then of each input
    end: int  # the number of lines before the samples


def records(
    lines: Sequence[str], delimiter: str, start: int
) -> Iterator[tuple[int, int, list[str]]]:
    """Each row from lines[start] on: its first and last line numbers, and its trimmed cells."""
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
        raise RomgenError(f"line {first}: this is not a row ({error}). Check its quotes.") from None


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _without_unit(text: str) -> str:
    return _UNIT.sub("", _folded(text)[:500])


def _matches(titles: list[str], names: list[str | None]) -> list[list[int]]:
    """The columns that could be each name; None is the time. The closest spellings choose first."""
    spellings: list[Callable[[str, str], bool]] = [
        lambda title, name: title == name,
        lambda title, name: _folded(title) == _folded(name),
        lambda title, name: _without_unit(title) == _folded(name),
    ]
    found: list[list[int]] = [[] for _ in names]

    def free() -> list[tuple[int, str]]:
        return [(k, title) for k, title in enumerate(titles) if [k] not in found]

    for same in spellings:
        for position, name in enumerate(names):
            if name is not None and not found[position]:
                found[position] = [k for k, title in free() if same(title, name)]
    if names[0] is None:
        found[0] = [k for k, title in free() if _TIME.fullmatch(_without_unit(title))]
    return found


def _candidates(lines: list[str]) -> Iterator[tuple[str, int, int, list[str]]]:
    """Each way to read an early line as titles: delimiter, first line, last line, titles."""
    top = [line.lstrip("#%").strip(" ") for line in lines[:_MAX_TITLE_LINES]]
    for delimiter in _DELIMITERS:
        for k, line in enumerate(top):
            if delimiter in line or '"' in line:  # a quoted title may run over a few lines
                _, count, titles = next(records(top[k : k + 5], delimiter, 0))
                if len(titles) > 1:
                    yield delimiter, k + 1, k + count, titles


def _headerless(lines: list[str]) -> Header | None:
    """Two columns of numbers, with nothing above them but comments."""
    start = next(k for k, line in enumerate([*lines, "end"]) if line.strip()[:1] not in "#")
    for delimiter in (";", "\t", " ", ","):
        _, _, cells = next(records(lines, delimiter, start), (0, 0, list[str]()))
        if len(cells) == 2 and all(is_number(cell) and cell[-1] != "," for cell in cells):
            return Header(delimiter, ["1", "2"], [0, 1], start)
    return None


def find_header(lines: list[str], time: str | None, inputs: dict[str, str]) -> Header:
    """The first row that names the time and each input; `inputs` gives each input's column."""
    names = [time, *inputs.values()]
    nearest = None
    roles = ["the time", *(f"the input {name!r}" for name in inputs)]
    options = ["--time-column TITLE", *(f"--column {name}=TITLE" for name in inputs)]
    for delimiter, line, end, titles in _candidates(lines):
        found = _matches(titles, names)
        if all(found):
            for columns, role, option in zip(found, roles, options, strict=True):
                if len(columns) > 1:
                    raise RomgenError(
                        f"line {line}: the header is ambiguous: columns {columns[0] + 1} and "
                        f"{columns[1] + 1} could both be {role}. Rename one, or use {option}."
                    )
            return Header(delimiter, titles, [columns[0] for columns in found], end)
        score = sum(map(bool, found)), delimiter != " "
        if not any(map(is_number, titles)) and (nearest is None or score > nearest[0]):
            nearest = score, line, titles, found.index([])
    if nearest is not None and (nearest[0][0] or not lines[nearest[1] - 1].startswith("#")):
        _, line, titles, lacking = nearest
        listed = ", ".join(repr(title[:30]) for title in titles[:8])
        raise RomgenError(
            f"line {line}: there is no column for {roles[lacking]} among {listed}. "
            f"Rename its column, or use {options[lacking]}."
        )
    if len(inputs) == 1 and (header := _headerless(lines)):
        return header
    raise RomgenError(
        f"line 1: there is no header. Start the file with the row: {','.join(['t', *inputs])}"
    )
