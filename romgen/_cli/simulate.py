"""`romgen simulate`."""

import csv
import enum
import io
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import orjson
import typer

import surrogates
from romgen._cli.csv.reader import read_input
from romgen._cli.options import Plain, SurrogateArgument
from surrogates import Response, RomgenError
from surrogates._internal import distinct_labels, user_path

_NUMBERS_AT_ONCE = 100_000  # bounds the memory of their text


class DecimalMark(enum.StrEnum):
    point = "point"
    comma = "comma"


def _input_columns(names: list[str], choices: list[str]) -> dict[str, str]:
    """The title of each input's column: its own name, unless --column gives another."""
    columns = {name: name for name in names}
    chosen = set()
    for choice in choices:
        named = [name for name in names if choice.startswith(f"{name}=")]
        if not named:
            raise RomgenError(
                f"--column {choice} names no input. Write INPUT=TITLE, with one of: "
                f"{', '.join(names)}."
            )
        name = max(named, key=len)
        if name in chosen:
            raise RomgenError(f"--column names {name!r} twice. Give it once.")
        chosen.add(name)
        columns[name] = choice[len(name) + 1 :].strip()
    return columns


def _spreadsheet_text(name: str) -> str:
    """A spreadsheet takes a cell that starts with one of these signs for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _number_lines(table: np.ndarray) -> str:
    """The shortest digits that read back as the same numbers, ten times as fast as by `repr`."""
    nested = orjson.dumps(np.ascontiguousarray(table), option=orjson.OPT_SERIALIZE_NUMPY)
    return nested[2:-2].replace(b"],[", b"\n").decode()


def _print_response(names: list[str], response: Response) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    header = io.StringIO()  # the default line end makes the writer quote both kinds in a name
    csv.writer(header).writerow(distinct_labels(["t", *names], _spreadsheet_text))
    print(header.getvalue().removesuffix("\r\n"))
    count = 1 + _NUMBERS_AT_ONCE // (1 + len(names))
    for first in range(0, len(response.t), count):
        rows = slice(first, first + count)
        print(_number_lines(np.column_stack([response.t[rows], response.y[rows]])))


def simulate(
    surrogate: SurrogateArgument,
    input_file: Annotated[
        Path,
        typer.Option(metavar="FILE", help="A CSV file: the time, and a column for each input."),
    ],
    hold: Annotated[
        bool, typer.Option("--hold", help="Hold each sample until the next; do not join them.")
    ] = False,
    outputs: Annotated[
        list[str] | None,
        typer.Option("--output", metavar="NAME", help="An output; by default all. Repeatable."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="INPUT=TITLE", help="An input's column. Repeatable."),
    ] = None,
    time_column: Annotated[
        str | None, typer.Option(metavar="TITLE", help="The time's column; by default t or time.")
    ] = None,
    decimal: Annotated[
        DecimalMark | None, typer.Option(help="The file's decimal mark, where it is ambiguous.")
    ] = None,
    plain: Plain = False,
) -> None:
    """Run a surrogate from its fixed point under a sampled input, and print its outputs as CSV."""
    system = surrogates.load(surrogate)
    system = system.plain() if plain else system
    system = system.select(outputs) if outputs else system
    mark = {None: None, DecimalMark.point: ".", DecimalMark.comma: ","}[decimal]
    titles = _input_columns(system.input_names, columns or [])
    t, u = read_input(user_path(input_file), titles, time_column, mark)
    _print_response(system.output_names, system.simulate(t, u, hold=hold))
