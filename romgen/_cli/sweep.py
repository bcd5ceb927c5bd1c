"""`romgen sweep`."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import romgen
import surrogates
from romgen._cli.destination import check_destination
from romgen._cli.options import (
    IgnoreEvents,
    Outputs,
    Plain,
    Settings,
    open_model,
    parse_number,
    parse_range,
)
from romgen._cli.progress import progress_bars
from romgen._support import write_netcdf
from surrogates import RomgenError
from surrogates._internal import replacing, user_path

if TYPE_CHECKING:
    from romgen._periodic import Branch

_COLUMNS = ["amplitude", "frequency", "segment", "cycles", "stable", "n_unstable", "bifurcation"]
_MAX_PANELS = 4  # outputs in a figure
_EITHER = "VALUE|LOW:HIGH"


def _write_netcdf(branch: "Branch", path: Path) -> None:
    write_netcdf(branch.data, path)


def _write_csv(branch: "Branch", path: Path) -> None:
    data = branch.data
    columns = {name: data[name].values for name in _COLUMNS}
    columns["stable"] = columns["stable"].astype(int)
    for output in data["output"].values:
        for quantity in ("minimum", "mean", "maximum"):
            columns[f"{quantity} {output}"] = data[quantity].sel(output=output).values
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def _write_figure(branch: "Branch", path: Path) -> None:
    from matplotlib.figure import Figure

    outputs = branch.data["output"].values.tolist()[:_MAX_PANELS]
    figure = Figure(figsize=(7, 2 + 2 * len(outputs)), layout="constrained")
    panels = figure.subplots(len(outputs), sharex=True, squeeze=False)[:, 0]
    for axes, output in zip(panels, outputs, strict=True):
        branch.plot(axes, output)
        axes.label_outer()
    figure.suptitle(branch.data.attrs["system"], parse_math=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)


_WRITERS: dict[str, Callable[["Branch", Path], None]] = {
    ".nc": _write_netcdf,
    ".csv": _write_csv,
    **dict.fromkeys([".png", ".svg", ".pdf"], _write_figure),
}


def _number_or_range(text: str, option: str) -> float | tuple[float, float]:
    return parse_range(text, option) if ":" in text else parse_number(text, option)


def _frequency(frequency: str | None, period: str | None) -> float | tuple[float, float]:
    if frequency is not None and period is None:
        return _number_or_range(frequency, "--frequency")
    if frequency is not None or period is None:
        raise RomgenError("Give one of --frequency and --period.")
    given = _number_or_range(period, "--period")
    if isinstance(given, tuple):
        shortest, longest = given
        if 0 < shortest < longest:
            return math.tau / longest, math.tau / shortest
    elif given > 0:
        return math.tau / given
    raise RomgenError(f"--period is {period}. Give a positive number, or LOW:HIGH in order.")


def _summary(branch: "Branch") -> str:
    data = branch.data
    swept = data.attrs["swept"]
    values = data[swept].values
    lines = [
        f"{data.attrs['system']}: {len(values)} orbits, {int(data['stable'].sum())} of them "
        f"stable, from {swept} {values.min():g} to {values.max():g}"
    ]
    if not branch.bifurcations:
        return f"{lines[0]}\nno bifurcation"
    lines.append(f"{'bifurcation':<16}{'amplitude':>16}{'frequency':>16}  precision  cycles")
    lines += [
        f"{b.kind:<16}{b.amplitude:16.9g}{b.frequency:16.9g}{b.precision:11.0e}{b.cycles:8d}"
        for b in branch.bifurcations
    ]
    return "\n".join(lines)


def sweep(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL_OR_SURROGATE",
            help="A built-in name, an SBML or XPP file, file.py:name, or an .npz file.",
            show_default=False,
        ),
    ],
    amplitude: Annotated[str, typer.Option(metavar=_EITHER, help="The sine's amplitude.")],
    frequency: Annotated[
        str | None, typer.Option(metavar=_EITHER, help="In radians per time unit.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar=_EITHER, help="In place of --frequency.")
    ] = None,
    forced: Annotated[
        str | None, typer.Option("--input", metavar="NAME", help="The input to force.")
    ] = None,
    outputs: Outputs = None,
    settings: Settings = None,
    ignore_events: IgnoreEvents = False,
    shipped: Annotated[
        bool, typer.Option("--surrogate", help="Take a name to mean the shipped surrogate.")
    ] = False,
    plain: Plain = False,
    doublings: Annotated[int, typer.Option(help="Period doublings in a row to switch at.")] = 1,
    branch_points: Annotated[
        bool, typer.Option("--branch-points", help="Follow branches that break a symmetry too.")
    ] = False,
    max_points: Annotated[int, typer.Option(help="The most steps to take.")] = 2000,
    tolerance: Annotated[float, typer.Option(help="An orbit's relative error.")] = 1e-5,
    files: Annotated[
        list[Path] | None,
        typer.Option("-o", metavar="FILE", help=f"Ending in {' '.join(_WRITERS)}. Repeatable."),
    ] = None,
) -> None:
    """Follow the periodic response to a sine over a range, and print its bifurcations."""
    amplitudes = _number_or_range(amplitude, "--amplitude")
    frequencies = _frequency(frequency, period)
    paths = [user_path(file) for file in files or ()]
    for path in paths:
        if path.suffix.lower() not in _WRITERS:
            raise RomgenError(f"Cannot write {path}. End its name in one of {' '.join(_WRITERS)}.")
        check_destination(path)
    if forced is not None and "=" in forced:
        raise RomgenError(f"--input is {forced!r}. Give the name alone: --amplitude sets the size.")
    system: romgen.Model | romgen.Surrogate
    if shipped or plain or source.lower().endswith(".npz"):
        if settings or ignore_events:
            raise RomgenError("--set and --ignore-events need a model. Sweep that, or build again.")
        system = surrogates.load(source)
        system = system.select(outputs) if outputs else system
        system = system.plain() if plain else system
    else:
        system = open_model(source, [forced] if forced else None, outputs, settings, ignore_events)
        forced = None  # it is the model's one input, under the file's own spelling
        for notice in system.notices:
            typer.echo(f"note: {notice}", err=True)
    with progress_bars():
        branch = romgen.sweep(
            system,
            amplitudes,
            frequencies,
            input=forced,
            doublings=doublings,
            branch_points=branch_points,
            max_points=max_points,
            tolerance=tolerance,
        )
    typer.echo(_summary(branch))
    for path in paths:
        _WRITERS[path.suffix.lower()](branch, path)
        typer.echo(f"wrote {path}", err=True)
