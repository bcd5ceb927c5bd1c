"""What every study shares: its command line, and how it saves figures and numbers."""

import argparse
import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from romgen import RomgenError

Study = Callable[..., dict[str, float]]


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options of every study. One that takes more adds them, and hands this to `main`."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
    options.add_argument("-o", dest="folder", type=Path, default=Path("out/experiments"))
    return options


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write folder/name.png."""
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{name}.partial"
    figure.savefig(partial, format="png", dpi=110)
    partial.replace(folder / f"{name}.png")


def record(run: Study, folder: Path, **options: Any) -> dict[str, float]:
    """Run a study, and write its numbers to a JSON file named after its script."""
    folder.mkdir(parents=True, exist_ok=True)
    name = Path(inspect.getfile(run)).stem
    numbers = run(folder, **options)
    text = json.dumps(numbers, indent=2, default=float)
    partial = folder / f".{name}.partial"
    partial.write_text(text + "\n", encoding="utf-8")
    partial.replace(folder / f"{name}.json")
    print(name, text)
    return numbers


def main(run: Study, options: argparse.ArgumentParser | None = None) -> None:
    """Run a study with the command line's options as its arguments."""
    if options is None:
        options = parser(sys.modules[run.__module__].__doc__)
    arguments = options.parse_args()
    try:
        record(run, **vars(arguments))
    except RomgenError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
