"""`romgen identify` and `romgen compare`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import romgen
import surrogates
from romgen._cli.build import Accuracy, Folder, Lags, MaxStates, TimeLimit, Tolerance
from romgen._cli.destination import check_destination, drafting, sole_build_in
from romgen._cli.measured.files import (
    Columns,
    DecayFiles,
    Decimal,
    Hold,
    RunFiles,
    RunReader,
    TimeColumn,
    naming_files,
)
from romgen._cli.options import Dimension, Overwrite, SurrogateArgument, parse_number
from romgen._cli.progress import progress_bars
from romgen._cli.status import Status
from romgen._export import module_name
from romgen._numerics import ACCURACY, TOLERANCE
from surrogates import RomgenError
from surrogates._internal import user_path

if TYPE_CHECKING:
    from romgen._validation import MeasuredReport

_SURROGATE = "surrogate.npz"
_REPORT = "report.html"


def _numbers(text: str | None, option: str) -> list[float] | None:
    return None if text is None else [parse_number(part, option) for part in text.split(",")]


def _conclude(report: "MeasuredReport", written: list[Path]) -> None:
    notes = [f"Note: {notice}" for notice in report.notices]
    print(*notes, report, f"Wrote {', '.join(map(str, written))}", sep="\n")
    if not report.passed:
        sys.exit(Status.FAILED_VALIDATION)


def identify(
    files: RunFiles,
    outputs: Annotated[
        list[str], typer.Option("--output", metavar="COLUMN", help="An output. Repeatable.")
    ],
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="COLUMN", help="An input; none for decays. Repeatable."),
    ] = None,
    hold: Hold = False,
    folder: Folder = Path("out"),
    decays: DecayFiles = None,
    dimension: Dimension = None,
    nominal: Annotated[
        str | None, typer.Option(metavar="U1,U2", help="The inputs at the operating point.")
    ] = None,
    forced_point: Annotated[
        str | None,
        typer.Option(
            metavar="AMPLITUDE,FREQUENCY,RESPONSE",
            help="One steady response to a sine, which sets the gain for free decays alone.",
        ),
    ] = None,
    linear: Annotated[bool, typer.Option("--linear", help="Fit the best linear model.")] = False,
    lags: Lags = None,
    accuracy: Accuracy = ACCURACY,
    max_states: MaxStates = None,
    time_limit: TimeLimit = None,
    tolerance: Tolerance = TOLERANCE,
    name: Annotated[
        str | None, typer.Option(help="The surrogate's name; by default the first file's.")
    ] = None,
    columns: Columns = None,
    time_column: TimeColumn = None,
    decimal: Decimal = None,
    overwrite: Overwrite = False,
) -> None:
    """Take measured runs to a surrogate: surrogate.npz, <name>.py, report.html."""
    from romgen._fit import FitOptions
    from romgen._identify import IdentifyOptions, identified
    from romgen._measurements import read_measurements
    from romgen._validation import measured_facts

    options = IdentifyOptions(
        size=FitOptions(lags, tolerance=tolerance, accuracy=accuracy, max_states=max_states),
        dimension=dimension,
        nominal=_numbers(nominal, "--nominal"),
        forced_point=_numbers(forced_point, "--forced-point"),
        time_limit=time_limit,
        name=files[0].stem if name is None else name,
        linear=linear,
    )
    reader = RunReader(inputs or [], outputs, columns or [], time_column, decimal)
    runs = reader.read(files, decays or [])
    try:
        measurements = read_measurements(runs, hold, inputs or None, outputs)
    except RomgenError as error:
        raise naming_files(error, [*files, *(decays or [])]) from None
    folder = user_path(folder)
    script = f"{module_name(options.name)}.py"
    paths = [folder / file for file in (_SURROGATE, script, _REPORT)]
    for path in paths:
        check_destination(path, overwrite)
    with sole_build_in(folder) as stages, progress_bars():
        surrogate = identified(measurements, options)
        report = romgen.validate(surrogate, runs, tolerance, hold=hold)
        with drafting(paths, stages, overwrite) as drafts:
            romgen.export(surrogate, drafts / _SURROGATE)
            romgen.export(surrogate, drafts / script)
            report.save(drafts)
    print(f"Surrogate of {surrogate.name}")
    for heading, text in measured_facts(surrogate).items():
        print(f"  {heading}: {text}")
    _conclude(report, paths)


def compare(
    path: SurrogateArgument,
    files: RunFiles,
    outputs: Annotated[
        list[str] | None,
        typer.Option("--output", metavar="NAME", help="A measured output; by default all."),
    ] = None,
    hold: Hold = False,
    decays: Annotated[
        bool, typer.Option("--decays", help="The runs are free decays, with no input.")
    ] = False,
    folder: Folder = Path("."),
    tolerance: Tolerance = TOLERANCE,
    columns: Columns = None,
    time_column: TimeColumn = None,
    decimal: Decimal = None,
    overwrite: Overwrite = False,
) -> None:
    """Validate any surrogate against measured runs, and write report.html."""
    folder = user_path(folder)
    check_destination(folder / _REPORT, overwrite)
    surrogate = surrogates.load(path)
    surrogate = surrogate.select(outputs) if outputs else surrogate
    inputs = [] if decays else surrogate.input_names
    reader = RunReader(inputs, surrogate.output_names, columns or [], time_column, decimal)
    runs = reader.read(files, [])
    try:
        with progress_bars():
            report = romgen.validate(surrogate, runs, tolerance, hold=hold)
    except RomgenError as error:
        raise naming_files(error, files) from None
    _conclude(report, [report.save(folder, overwrite=overwrite)])
