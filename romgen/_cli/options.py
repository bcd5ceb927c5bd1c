"""The options that several commands share, and their parsing."""

import math
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from surrogates import RomgenError

if TYPE_CHECKING:
    from romgen._model import Model

ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A built-in name, an SBML, XPP or FMU file, or file.py:name.",
        show_default=False,
    ),
]
Inputs = Annotated[
    list[str] | None,
    typer.Option("--input", metavar="NAME=LOW:HIGH", help="An input and its range. Repeatable."),
]
Outputs = Annotated[
    list[str] | None,
    typer.Option("--output", metavar="NAME", help="An output; by default every state. Repeatable."),
]
Limits = Annotated[
    list[str] | None,
    typer.Option(
        "--limit",
        metavar="NAME=LOW:HIGH",
        help="Bounds on a state or output that the inputs do not bound. Repeatable.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter's value. Repeatable."),
]
IgnoreEvents = Annotated[
    bool, typer.Option("--ignore-events", help="Leave out events that are triggered by time.")
]
Dimension = Annotated[
    int | None, typer.Option(help="The manifold's dimension, 0 to 4; by default chosen.")
]
SurrogateArgument = Annotated[
    str,
    typer.Argument(
        metavar="SURROGATE", help="An .npz file, or a shipped surrogate's name.", show_default=False
    ),
]
Plain = Annotated[bool, typer.Option("--plain", help="Leave out the correction.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace even a file that romgen did not write.")
]


def parse_number(text: str, option: str) -> float:
    """A finite number."""
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise RomgenError(f"{option}: {text!r} is not a finite number. Write it like 0.25 or 1e-3.")


def parse_range(text: str, option: str) -> tuple[float, float]:
    """LOW:HIGH."""
    if text.count(":") != 1:
        raise RomgenError(f"{option}: {text!r} is not a range. Write LOW:HIGH, such as 0.5:1.5.")
    low, high = (parse_number(part, option) for part in text.split(":"))
    return low, high


def _assignments(items: list[str] | None, option: str) -> dict[str, str | None]:
    """{NAME: VALUE} for each NAME=VALUE, and {NAME: None} for a bare NAME."""
    found: dict[str, str | None] = {}
    for item in items or ():
        name, *values = item.rsplit("=", 1)
        name = name.strip()
        if name in found:
            raise RomgenError(f"{option} names {name!r} twice. Give it once.")
        found[name] = values[0] if values else None
    return found


def input_ranges(inputs: list[str] | None) -> dict[str, tuple[float, float]] | None:
    """The ranges among the --input options; a bare NAME has none."""
    ranges = {
        name: parse_range(text, f"--input {name}")
        for name, text in _assignments(inputs, "--input").items()
        if text is not None
    }
    return ranges or None


def limit_ranges(limits: list[str] | None) -> dict[str, tuple[float, float]] | None:
    """The ranges of the --limit options."""
    ranges = {}
    for name, text in _assignments(limits, "--limit").items():
        if text is None:
            raise RomgenError(f"--limit {name} has no range. Write --limit {name}=LOW:HIGH.")
        ranges[name] = parse_range(text, f"--limit {name}")
    return ranges or None


def open_model(
    source: str,
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
    settings: list[str] | None = None,
    ignore_events: bool = False,
) -> "Model":
    """The model that the shared options describe."""
    from romgen import load_model

    parameters = {}
    for name, text in _assignments(settings, "--set").items():
        if text is None:
            raise RomgenError(f"--set {name} has no value. Write --set {name}=VALUE.")
        parameters[name] = parse_number(text, f"--set {name}")
    names = list(_assignments(inputs, "--input")) or None
    with redirect_stdout(sys.stderr):  # standard output is for results, whatever a model prints
        return load_model(source, names, outputs or None, parameters, ignore_events=ignore_events)
