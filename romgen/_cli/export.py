"""`romgen export`."""

from pathlib import Path
from typing import Annotated

import typer

import romgen
import surrogates
from romgen._cli.options import Overwrite, Plain, SurrogateArgument


def export(
    surrogate: SurrogateArgument,
    target: Annotated[
        Path | None, typer.Argument(metavar="TARGET", help="The file to write.", show_default=False)
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", metavar="TARGET", help="Another way to give TARGET.")
    ] = None,
    plain: Plain = False,
    fmi_version: Annotated[int, typer.Option(help="For an .fmu: 3 or 2.")] = 3,
    time_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="For an .fmu: the model's unit of time, such as s or h."),
    ] = None,
    compilers: Annotated[
        list[str] | None,
        typer.Option(
            "--compiler",
            metavar="COMMAND",
            help="For an .fmu: a C compiler, for one binary. Repeatable.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a surrogate as .npz, .py, .c (with its .h) or .fmu, by the suffix of TARGET."""
    path = target or output
    if path is None or (target and output):
        raise romgen.RomgenError(
            "Name one file to write, such as: romgen export surrogate.npz model.c"
        )
    written = romgen.export(
        surrogates.load(surrogate),
        path,
        plain,
        fmi_version=fmi_version,
        time_unit=time_unit,
        compilers=compilers or None,
        overwrite=overwrite,
    )
    typer.echo(f"wrote {written}", err=True)
