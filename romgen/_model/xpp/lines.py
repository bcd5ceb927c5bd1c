"""An XPPAUT file as statements: comments dropped, lines joined and arrays written out."""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass

from surrogates import RomgenError

# An array of any size takes one line to declare, so these bound the memory that a file can claim.
MAX_STATEMENTS = 100_000
MAX_CHARACTERS = 5_000_000
_MAX_DIGITS = 12  # of an array's end: far past those limits, and `int` refuses thousands
_RANGE = re.compile(r"\[\s*([+-]?\d+)\s*\.\.\s*([+-]?\d+)\s*\]")
_INDEX = re.compile(r"\[([^][]*)\]")
_OFFSET = re.compile(r"j(?:([-+*])(\d{1,9}))?")
_OFFSET_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
# `done`, which XPPAUT knows by its first letter, but not a formula for a name that begins with d.
_DONE = re.compile(r"d\w*(?:$|\s+[^\s=('/][^=]*$)|done\s+[^\s=(']")


class LineError(RomgenError):
    """A refusal that knows its line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(line, cause)

    def __str__(self) -> str:
        line, cause = self.args
        return f"line {line}: {cause}"


@dataclass(frozen=True)
class Statement:
    """One logical line, in lower case."""

    line: int
    text: str
    comment: str = ""
    in_array: bool = False  # whether it was written with a range of its own


def statements(text: str) -> list[Statement]:
    """Every statement before `done`."""
    groups = []  # nothing is written out until the whole file is known to be within the limits
    lines = _logical_lines(text)
    count = 0
    characters = 0
    for first in lines:
        span = _RANGE.search(first.text)
        body = [first]
        if first.text.startswith("%"):
            if span is None or first.text[1 : span.start()].strip():
                continue  # a comment, and not the start of a block
            body = list(_block(first, lines))
        elif span:
            body = [Statement(first.line, _RANGE.sub("[j]", first.text), in_array=True)]
        start, stop = (int(end[:_MAX_DIGITS]) for end in span.groups()) if span else (0, 0)
        repeats = abs(stop - start) + 1
        count += repeats * max(len(body), 1)
        characters += repeats * sum(len(each.text) for each in body)
        if count > MAX_STATEMENTS or characters > MAX_CHARACTERS:
            raise LineError(
                first.line,
                f"the file and its arrays expand past the limit of {MAX_STATEMENTS:,} statements "
                f"or {MAX_CHARACTERS:,} characters. Write it as a vectorised Python function.",
            )
        step = 1 if stop >= start else -1
        groups.append((body, range(start, stop + step, step) if span else [None]))
    return [_indexed(each, j) for body, indices in groups for j in indices for each in body]


def _logical_lines(text: str) -> Iterator[Statement]:
    """The lines with their continuations joined, less blank lines, comments and actions."""
    parts: list[str] = []
    physical_lines = text.lower().replace("\N{MINUS SIGN}", "-").split("\n")
    for number, physical in enumerate([*physical_lines, ""], 1):
        if physical.rstrip().endswith("\\"):
            parts.append(physical.rstrip()[:-1])
            continue
        code, backslash, remainder = physical.partition("\\")
        if backslash and remainder.lstrip().startswith("#") and "#" not in code:
            parts.append(code)
            continue
        joined = "".join([*parts, physical]).strip()
        line = number - len(parts)
        parts = []
        if re.match(r"#include\s+\S+$", joined):
            raise LineError(line, "#include is not supported. Paste that file into this one.")
        code, _, comment = joined.partition("#")
        code = code.strip()
        if _DONE.match(code):
            return
        if code and not code.startswith('"'):
            yield Statement(line, code, comment)


def _block(first: Statement, lines: Iterator[Statement]) -> Iterator[Statement]:
    """The statements of the block that `first` opens."""
    for statement in lines:
        if statement.text.startswith("%"):
            return
        yield statement
    raise LineError(first.line, "this %[..] block never ends. Close it with a line holding %.")


def _indexed(statement: Statement, j: int | None) -> Statement:
    """The statement with each of [j], [j+n], [j-n], [j*n] and [n] replaced by its number."""

    def number(bracket: re.Match[str]) -> str:
        index = "".join(bracket[1].split())
        if re.fullmatch(r"\d{1,9}", index):
            return str(int(index))
        offset = _OFFSET.fullmatch(index)
        if j is None or offset is None:
            raise LineError(
                statement.line,
                f"cannot read the index {bracket[0][:20]}. Give the line a range such as [1..9], "
                "and write an index as [j], [j+1], [j-1] or [j*2].",
            )
        n = int(offset[2] or 0)
        operation = _OFFSET_OPERATORS[offset[1] or "+"]
        return str(operation(j, n))

    text = statement.text
    if "[" not in text or text.startswith("@") or re.search(r"\bint\[", text):
        return statement
    return Statement(statement.line, _INDEX.sub(number, text), "", statement.in_array)
