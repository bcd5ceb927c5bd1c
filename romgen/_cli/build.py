"""`romgen build`, and its stages one at a time."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import romgen
import surrogates
from romgen._cli.destination import check_destination, drafting, file_in, sole_build_in
from romgen._cli.options import (
    Dimension,
    IgnoreEvents,
    Inputs,
    Limits,
    ModelArgument,
    Outputs,
    Overwrite,
    Settings,
    SurrogateArgument,
    input_ranges,
    limit_ranges,
    open_model,
    parse_range,
)
from romgen._cli.progress import progress_bars
from romgen._cli.status import Status
from romgen._export import check_target, module_name
from romgen._numerics import ACCURACY, TOLERANCE, check_tolerance
from romgen._support import is_netcdf, working_on
from surrogates import RomgenError
from surrogates._internal import user_path

if TYPE_CHECKING:
    from romgen._validation import Report

_TABLE = "table.nc"
_SURROGATE = "surrogate.npz"
_REPORT = "report.html"

Band = Annotated[
    str | None,
    typer.Option(metavar="LOW:HIGH", help="The inputs' frequencies, in radians per time unit."),
]
Method = Annotated[str, typer.Option(help="collocation, predictor-corrector or asymptotic.")]
Order = Annotated[int | None, typer.Option(help="The order of the asymptotic method.")]
Lags = Annotated[int | None, typer.Option(help="The number of lag states; by default chosen.")]
Modes = Annotated[
    str | None,
    typer.Option(metavar="I,J", help="The manifold's modes, by their numbers in `romgen inspect`."),
]
Accuracy = Annotated[float, typer.Option(help="The NRMSE at which states and terms stop growing.")]
MaxStates = Annotated[int | None, typer.Option(help="The most states that the surrogate may have.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="After this, keep the best result so far."),
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Refuse, rather than narrow a range or drop an output.")
]
Tolerance = Annotated[float, typer.Option(help="The largest NRMSE that passes validation.")]
Workers = Annotated[int | None, typer.Option(help="Local cores to use; by default all.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use.")]
Folder = Annotated[Path, typer.Option("-o", "--out", metavar="FOLDER", help="Where to write.")]
Target = Annotated[Path, typer.Option("-o", "--out", metavar="PATH", help="A file or a folder.")]


def _describe(surrogate: surrogates.Surrogate) -> None:
    from romgen._validation import facts

    print(f"Surrogate of {surrogate.name}")
    for heading, text in facts(surrogate).items():
        print(f"  {heading}: {text}")


def _mode_numbers(text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise RomgenError(
            f"--modes: {text!r} is not a list of whole numbers. Write it like 2 or 0,3."
        ) from None


def _conclude(report: "Report", written: list[Path]) -> None:
    for notice in report.notices:
        print(f"Note: {notice}")
    print(report)
    print("Wrote", ", ".join(map(str, written)))
    if not report.passed:
        sys.exit(Status.FAILED_VALIDATION)


def build(
    source: ModelArgument,
    inputs: Inputs = None,
    outputs: Outputs = None,
    settings: Settings = None,
    folder: Folder = Path("out"),
    band: Band = None,
    limits: Limits = None,
    dimension: Dimension = None,
    modes: Modes = None,
    lags: Lags = None,
    accuracy: Accuracy = ACCURACY,
    max_states: MaxStates = None,
    time_limit: TimeLimit = None,
    strict: Strict = False,
    tolerance: Tolerance = TOLERANCE,
    method: Method = "collocation",
    order: Order = None,
    ignore_events: IgnoreEvents = False,
    workers: Workers = None,
    cluster: Cluster = None,
    overwrite: Overwrite = False,
) -> None:
    """Take a model to a validated surrogate: table.nc, surrogate.npz, <model>.py, report.html.

    An interrupted build resumes from its finished stages when it is run again.
    """
    from romgen._build import table_and_surrogate
    from romgen._fit import FitOptions
    from romgen._table import TableOptions, save_table

    fitting = FitOptions(lags, tolerance=tolerance, accuracy=accuracy, max_states=max_states)
    tabulating = TableOptions(
        input_range=input_ranges(inputs),
        band=parse_range(band, "--band") if band is not None else None,
        dimension=dimension,
        method=method,
        order=order,
        limits=limit_ranges(limits),
        modes=_mode_numbers(modes),
        strict=strict,
    )
    model = open_model(source, inputs, outputs, settings, ignore_events)
    folder = user_path(folder)
    script = f"{module_name(model.name)}.py"
    paths = [folder / name for name in (_TABLE, _SURROGATE, script, _REPORT)]
    for path in paths:
        check_destination(path, overwrite, source)
    with sole_build_in(folder) as stages, progress_bars(), working_on(workers, cluster):
        tabulating = replace(tabulating, checkpoint=stages)
        table, surrogate = table_and_surrogate(model, tabulating, fitting, time_limit)
        report = romgen.validate(surrogate, model, tolerance)
        with drafting(paths, stages, overwrite) as drafts:
            save_table(table, drafts / _TABLE)
            romgen.export(surrogate, drafts / _SURROGATE)
            romgen.export(surrogate, drafts / script)
            report.save(drafts)
    _describe(surrogate)
    _conclude(report, paths)


def tabulate(
    source: ModelArgument,
    inputs: Inputs = None,
    outputs: Outputs = None,
    settings: Settings = None,
    target: Target = Path(_TABLE),
    band: Band = None,
    limits: Limits = None,
    dimension: Dimension = None,
    modes: Modes = None,
    time_limit: TimeLimit = None,
    strict: Strict = False,
    method: Method = "collocation",
    order: Order = None,
    ignore_events: IgnoreEvents = False,
    workers: Workers = None,
    cluster: Cluster = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute the slow manifold, and save it with ψ and I as a NetCDF table."""
    from romgen._table import save_table

    ranges = input_ranges(inputs)
    frequencies = parse_range(band, "--band") if band is not None else None
    path = file_in(target, _TABLE)
    check_destination(path, overwrite, source)
    is_other_kind = path.suffix.lower() != ".nc" and os.path.isfile(path) and not is_netcdf(path)
    if is_other_kind and not overwrite:
        raise RomgenError(
            f"{path} exists, and is not a NetCDF file. Change -o, or use --overwrite."
        )
    model = open_model(source, inputs, outputs, settings, ignore_events)
    with progress_bars():
        table = romgen.tabulate(
            model,
            ranges,
            frequencies,
            dimension,
            method,
            order=order,
            limits=limit_ranges(limits),
            modes=_mode_numbers(modes),
            strict=strict,
            time_limit=time_limit,
            workers=workers,
            cluster=cluster,
        )
    save_table(table, path)
    print(f"Wrote {path}")


def fit(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A table from `romgen tabulate`.")],
    target: Target = Path(_SURROGATE),
    lags: Lags = None,
    accuracy: Accuracy = ACCURACY,
    max_states: MaxStates = None,
    time_limit: TimeLimit = None,
    tolerance: Tolerance = TOLERANCE,
    overwrite: Overwrite = False,
) -> None:
    """Fit a surrogate to a table. The model is not needed."""
    from romgen._validation import shortfalls

    path = file_in(target, _SURROGATE)
    check_destination(path, overwrite)
    check_target(path, overwrite)
    with progress_bars():
        surrogate = romgen.fit(
            table,
            lags,
            tolerance=tolerance,
            accuracy=accuracy,
            max_states=max_states,
            time_limit=time_limit,
        )
    romgen.export(surrogate, path, overwrite=overwrite)
    _describe(surrogate)
    for sentence in shortfalls(surrogate):
        print(f"Note: {sentence}")
    print(f"Wrote {path}")


def validate(
    path: SurrogateArgument,
    source: ModelArgument,
    settings: Settings = None,
    folder: Folder = Path("."),
    tolerance: Tolerance = TOLERANCE,
    ignore_events: IgnoreEvents = False,
    workers: Workers = None,
    cluster: Cluster = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare a surrogate with its full model, and write report.html."""
    check_tolerance(tolerance)
    folder = user_path(folder)
    check_destination(folder / _REPORT, overwrite)
    surrogate = surrogates.load(path)
    model = open_model(
        source, surrogate.input_names, surrogate.output_names, settings, ignore_events
    )
    with progress_bars():
        report = romgen.validate(surrogate, model, tolerance, workers=workers, cluster=cluster)
    _conclude(report, [report.save(folder, overwrite=overwrite)])
