"""Measured runs in CSV files, one run in each, and the options that say how to read them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from romgen._cli.csv.reader import read_input
from romgen._cli.simulate import DecimalMark
from romgen._support import name_list, require_known
from surrogates import RomgenError
from surrogates._internal import user_path

Run = tuple[np.ndarray, np.ndarray | None, np.ndarray]

RunFiles = Annotated[
    list[Path],
    typer.Argument(metavar="RUN.csv...", help="One run in each file, with a column for the time."),
]
DecayFiles = Annotated[
    list[Path] | None,
    typer.Option("--decay", metavar="FILE", help="A free decay, with no input. Repeatable."),
]
Hold = Annotated[
    bool, typer.Option("--hold", help="Each sample of the input was held until the next.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=TITLE", help="A signal's column. Repeatable."),
]
TimeColumn = Annotated[
    str | None, typer.Option(metavar="TITLE", help="The time's column; by default t or time.")
]
Decimal = Annotated[
    DecimalMark | None, typer.Option(help="The files' decimal mark, where it is ambiguous.")
]


@dataclass(frozen=True)
class RunReader:
    """Where the signals are in each file."""

    inputs: list[str]
    outputs: list[str]
    columns: list[str]  # NAME=TITLE, for a signal whose column has another title
    time: str | None
    decimal: DecimalMark | None

    def _titles(self, names: list[str]) -> dict[str, str]:
        known = name_list([*self.inputs, *self.outputs], "inputs and outputs")
        pairs = [choice.partition("=")[::2] for choice in self.columns]
        require_known(name_list([name for name, _ in pairs], "--column options"), known, "signal")
        return {name: dict(pairs).get(name, name).strip() for name in names}

    def _table(self, path: Path, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The reader speaks of inputs and of one run, so its refusals are put in these terms."""
        marks = {None: None, DecimalMark.point: ".", DecimalMark.comma: ","}
        titles = self._titles(names)
        try:
            return read_input(user_path(path), titles, self.time, marks[self.decimal])
        except RomgenError as error:
            message = str(error)
            for name in self.outputs:
                message = message.replace(f"the input {name!r}", f"the output {name!r}")
            if "time runs backwards" in message:
                message += " If the file holds several runs, give each a file of its own."
            raise RomgenError(message) from None

    def read(self, runs: list[Path], decays: list[Path]) -> list[Run]:
        """(t, u, y) for each file. Without any input, every run is a free decay."""
        read: list[Run] = []
        for number, path in enumerate([*runs, *decays]):
            inputs = self.inputs if number < len(runs) else []
            t, values = self._table(path, [*inputs, *self.outputs])
            read.append((t, values[:, : len(inputs)] if inputs else None, values[:, len(inputs) :]))
        return read


def naming_files(error: RomgenError, paths: list[Path]) -> RomgenError:
    """A refusal of one run, with its file in place of its number."""
    for number, path in enumerate(paths):
        if str(error).startswith(opening := f"In run {number},"):
            return RomgenError(f"In {path},{str(error).removeprefix(opening)}")
    return error
