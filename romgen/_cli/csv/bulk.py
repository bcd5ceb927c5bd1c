"""The plain rows of a long file, read in bulk.

A plain row has simple numbers in the columns that are used, and nothing that needs a decision. Runs
of such rows are taken out of the text, except for the first and last row of each. What is left goes
through the careful reader, which settles the decimal mark and finds any fault.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romgen._cli.csv.header import Header

_CAREFUL_LINES = 200  # below the header: they hold any units, and show the decimal mark
_LONGEST_RUN = 20_000  # rows: it bounds the memory of their text


class Lines(NamedTuple):
    """Some of a file's lines, with their numbers from 1."""

    texts: list[str]
    numbers: Sequence[int]


class Bulk(NamedTuple):
    """The rows that were taken out."""

    mark: str  # the decimal mark that they were read with
    numbers: list[np.ndarray]  # of the lines in each run
    values: list[np.ndarray]  # (n_rows, n_columns_used) for each run


def _row_pattern(header: Header, mark: str) -> str:
    """A plain row, with its line feed. Its numbers are too short to overflow."""
    delimiter = re.escape(header.delimiter)
    fraction = "(?!)" if mark == header.delimiter else re.escape(mark)
    mantissa = f"(?:[0-9]{{1,99}}+(?:{fraction}[0-9]*+)?+|{fraction}[0-9]++)"
    number = f"[+-]?+{mantissa}(?:[eE](?:-[0-9]++|[+]?0?[0-9]{{1,2}}))?+"
    if header.delimiter == " ":
        between = end = r"[ \t]++"
        other = r'[^\s"]++'
    else:
        between = f" *+{delimiter} *+"
        end = f"[ {delimiter}]++"
        other = f'(?:"[^"\\n{delimiter}]*+"|[^"\\n{delimiter}]*+)'
    used = f'(?:{number}|"{number}")'
    cells = [used if k in header.columns else other for k in range(len(header.titles))]
    return rf"(?![^\S\n]*[#%]) *+{between.join(cells)}(?:{end})?+\n"


def _likely_mark(header: Header, lines: list[str]) -> str:
    """The decimal mark with which more of these lines are plain, or else the delimiter's own."""
    marks = [",", "."] if header.delimiter == ";" else [".", ","]
    patterns = {mark: re.compile(_row_pattern(header, mark)) for mark in marks}
    return max(marks, key=lambda mark: sum(bool(patterns[mark].match(f"{x}\n")) for x in lines))


def _values(rows: str, header: Header, mark: str) -> np.ndarray:
    rows = rows.replace('"', "")
    if mark == "," != header.delimiter:
        rows = rows.replace(",", ".")
    delimiter = None if header.delimiter == " " else header.delimiter
    lines = rows.split("\n")
    return np.loadtxt(lines, comments=None, delimiter=delimiter, usecols=header.columns, ndmin=2)


def all_lines(text: str) -> tuple[Lines, None]:
    """The whole text, with nothing taken out."""
    texts = text.split("\n")
    return Lines(texts, range(1, len(texts) + 1)), None


def split_off_bulk(text: str, header: Header, decimal: str | None) -> tuple[Lines, Bulk | None]:
    """The lines that need care, and the rest."""
    *texts, rest = text.split("\n", header.end + _CAREFUL_LINES)
    if "\n" not in rest:
        return all_lines(text)
    position = len(text) - len(rest)
    del rest
    numbers = list(range(1, len(texts) + 1))
    bulk = Bulk(decimal or _likely_mark(header, texts[header.end :]), [], [])
    n_quotes = sum(line.count('"') for line in texts[header.end :])
    run = re.compile(f"^(?:{_row_pattern(header, bulk.mark)}){{3,{_LONGEST_RUN}}}+", re.MULTILINE)

    def keep(kept: str, skipped: int = 0) -> None:
        first = numbers[-1] + 1 + skipped
        texts.extend(kept.split("\n"))
        numbers.extend(range(first, first + 1 + kept.count("\n")))

    for found in run.finditer(text, position):
        inner = text.index("\n", found.start())
        last = text.rindex("\n", 0, found.end() - 1)
        n_quotes += text.count('"', position, inner)
        keep(text[position:inner])
        position = inner + 1
        if n_quotes % 2 == 0:  # or the rows may be the text of one quoted cell
            bulk.values.append(_values(text[position:last], header, bulk.mark))
            bulk.numbers.append(numbers[-1] + 1 + np.arange(len(bulk.values[-1])))
            keep(text[last + 1 : found.end() - 1], len(bulk.values[-1]))
            position = found.end()
    keep(text[position:])
    return Lines(texts, numbers), bulk
