"""`romgen build`, and its stages one at a time."""

import os
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import romgen
import surrogates
from romgen._cli.options import (
    Dimension,
    IgnoreEvents,
    Inputs,
    ModelArgument,
    Outputs,
    Settings,
    input_ranges,
    open_model,
    parse_range,
)
from romgen._cli.progress import progress_bars
from romgen._export import module_name
from romgen._numerics import TOLERANCE, check_tolerance, percent
from romgen._support import working_on
from surrogates import RomgenError
from surrogates._internal import replacing

if TYPE_CHECKING:
    from romgen._validation import Report

Band = Annotated[
    str | None,
    typer.Option(metavar="LOW:HIGH", help="The inputs' frequencies, in radians per time unit."),
]
Method = Annotated[str, typer.Option(help="collocation, predictor-corrector or asymptotic.")]
Order = Annotated[int | None, typer.Option(help="The order of the asymptotic method.")]
Lags = Annotated[int | None, typer.Option(help="The number of lag states; by default chosen.")]
Tolerance = Annotated[float, typer.Option(help="The largest NRMSE that passes validation.")]
Workers = Annotated[int | None, typer.Option(help="Local processes; by default all cores.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use.")]
Folder = Annotated[Path, typer.Option("-o", "--out", metavar="FOLDER", help="Where to write.")]
Target = Annotated[Path, typer.Option("-o", "--out", metavar="PATH", help="A file or a folder.")]


def _file_in(target: Path, default: str) -> Path:
    return target / default if target.is_dir() or not target.suffix else target


def _check_writable(folder: Path) -> None:
    """Refuse before the work, not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise RomgenError(
            f"Cannot write in {folder}: {existing} is not a writable folder. Change -o."
        )


def _describe(surrogate: surrogates.Surrogate) -> None:
    ranges = ", ".join(
        f"{n} from {lo:.4g} to {hi:.4g}" for n, (lo, hi) in surrogate.input_range.items()
    )
    print(
        f"{surrogate.name}: {surrogate.n_states} states ({surrogate.dimension} on the manifold, "
        f"{surrogate.n_lags} for lags), for {ranges}, band {surrogate.band[0]:.4g} to "
        f"{surrogate.band[1]:.4g}.\nExpected error: {percent(surrogate.expected_error)}."
    )


def _conclude(report: "Report", written: list[Path]) -> None:
    for notice in report.notices:
        print(f"Note: {notice}")
    print(report)
    print("Wrote", ", ".join(map(str, written)))
    if not report.passed:
        sys.exit(1)


def build(
    source: ModelArgument,
    inputs: Inputs = None,
    outputs: Outputs = None,
    settings: Settings = None,
    folder: Folder = Path("out"),
    band: Band = None,
    dimension: Dimension = None,
    lags: Lags = None,
    tolerance: Tolerance = TOLERANCE,
    method: Method = "collocation",
    order: Order = None,
    ignore_events: IgnoreEvents = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Take a model to a validated surrogate: table.nc, surrogate.npz, <model>.py, report.html.

    An interrupted build resumes from its finished stages when it is run again.
    """
    from romgen._build import table_and_surrogate
    from romgen._table import save_table

    ranges = input_ranges(inputs)
    frequencies = parse_range(band, "--band") if band else None
    _check_writable(folder)
    model = open_model(source, inputs, outputs, settings, ignore_events)
    names = "table.nc", "surrogate.npz", f"{module_name(model.name)}.py", "report.html"
    paths = [folder / name for name in names]
    stages = folder / ".stages"
    if paths[2].resolve() in (Path(name).resolve() for name in (source, source.rpartition(":")[0])):
        raise RomgenError(
            f"The surrogate would replace the model's own file, {paths[2]}. Change -o."
        )
    for path in filter(Path.is_dir, paths):
        raise RomgenError(f"Cannot write {path}: it is a folder. Move it, or change -o.")
    with progress_bars(), working_on(workers, cluster):
        tabulating = {"input_range": ranges, "band": frequencies, "method": method, "order": order}
        fitting = {"lags": lags, "tolerance": tolerance}
        table, surrogate = table_and_surrogate(
            model, dimension, tabulating | {"checkpoint": stages}, fitting
        )
        report = romgen.validate(surrogate, model, tolerance)
        # Nothing is renamed into place until all four are written.
        with ExitStack() as stack:
            drafts = [stack.enter_context(replacing(path)) for path in paths]
            save_table(table, drafts[0])
            for name, draft in zip(names[1:3], drafts[1:3], strict=True):
                romgen.export(surrogate, stages / name)
                os.replace(stages / name, draft)
            os.replace(report.save(stages), drafts[3])
    shutil.rmtree(stages, ignore_errors=True)
    _describe(surrogate)
    _conclude(report, paths)


def tabulate(
    source: ModelArgument,
    inputs: Inputs = None,
    outputs: Outputs = None,
    settings: Settings = None,
    target: Target = Path("table.nc"),
    band: Band = None,
    dimension: Dimension = None,
    method: Method = "collocation",
    order: Order = None,
    ignore_events: IgnoreEvents = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Compute the slow manifold, and save it with ψ and I as a NetCDF table."""
    from romgen._table import save_table

    ranges = input_ranges(inputs)
    frequencies = parse_range(band, "--band") if band else None
    path = _file_in(target, "table.nc")
    _check_writable(path.parent)
    model = open_model(source, inputs, outputs, settings, ignore_events)
    with progress_bars():
        table = romgen.tabulate(
            model,
            ranges,
            frequencies,
            dimension,
            method,
            order=order,
            workers=workers,
            cluster=cluster,
        )
    save_table(table, path)
    print(f"Wrote {path}")


def fit(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A table from `romgen tabulate`.")],
    target: Target = Path("surrogate.npz"),
    lags: Lags = None,
    tolerance: Tolerance = TOLERANCE,
) -> None:
    """Fit a surrogate to a table. The model is not needed."""
    path = _file_in(target, "surrogate.npz")
    _check_writable(path.parent)
    with progress_bars():
        surrogate = romgen.fit(table, lags, tolerance=tolerance)
    romgen.export(surrogate, path)
    _describe(surrogate)
    print(f"Wrote {path}")


def validate(
    path: Annotated[str, typer.Argument(metavar="SURROGATE", help="A shipped name or an .npz.")],
    source: ModelArgument,
    settings: Settings = None,
    folder: Folder = Path("."),
    tolerance: Tolerance = TOLERANCE,
    ignore_events: IgnoreEvents = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Compare a surrogate with its full model, and write report.html."""
    check_tolerance(tolerance)
    _check_writable(folder)
    surrogate = surrogates.load(path)
    model = open_model(
        source, surrogate.input_names, surrogate.output_names, settings, ignore_events
    )
    with progress_bars():
        report = romgen.validate(surrogate, model, tolerance, workers=workers, cluster=cluster)
    _conclude(report, [report.save(folder)])
