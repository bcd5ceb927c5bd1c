"""The command line. Exit status: 0 done, 1 built but failed validation, 2 refused."""

import io
import sys
import warnings
from typing import Any

import typer

from romgen._cli import build as _stages
from romgen._cli.export import export
from romgen._cli.inspect import inspect
from romgen._cli.simulate import simulate
from romgen._cli.sweep import sweep
from surrogates import RomgenError

app = typer.Typer(
    help="Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


app.command("inspect")(inspect)
app.command("build")(_stages.build)
app.command("tabulate")(_stages.tabulate)
app.command("fit")(_stages.fit)
app.command("export")(export)
app.command("validate")(_stages.validate)
app.command("simulate")(simulate)
app.command("sweep")(sweep)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command, and turn a refusal into a message."""
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may have no ψ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="romgen")
    except RomgenError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
