"""The `romgen` program and its commands."""

import io
import sys
import warnings
from typing import Any

import typer

from romgen._cli.build import build, fit, tabulate, validate
from romgen._cli.export import export
from romgen._cli.inspect import inspect
from romgen._cli.measured.commands import compare, identify
from romgen._cli.simulate import simulate
from romgen._cli.status import status_of
from romgen._cli.sweep import sweep

app = typer.Typer(
    help="Reduced-order models of nonlinear ODEs, from slow manifolds in isostable coordinates.",
    epilog="Exit status: 0 done, 1 failed validation, 2 refused, 3 internal failure.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    inspect,
    build,
    identify,
    tabulate,
    fit,
    export,
    validate,
    compare,
    simulate,
    sweep,
):
    app.command()(_command)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the `romgen` command with the arguments in `sys.argv`, and exit.

    A failure is a short message on standard error. With ``ROMGEN_TRACEBACK=1`` in the
    environment, its traceback is printed too.

    Raises
    ------
    SystemExit
        Always. The status is 0 when done, 1 when a surrogate fails validation, 2 for a refusal,
        3 for an internal failure, 130 after Ctrl-C, and 141 if the output's reader has gone.

    Examples
    --------
    >>> from unittest import mock
    >>> from romgen.cli import main
    >>> with mock.patch("sys.argv", ["romgen", "inspect", "no-such-model"]):
    ...     main()
    Traceback (most recent call last):
    SystemExit: 2
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may have no ψ
        sys.stdout.reconfigure(errors="backslashreplace")
    show_before = warnings.showwarning
    warnings.showwarning = _show_warning
    try:
        sys.exit(status_of(lambda: app(prog_name="romgen")))
    finally:
        warnings.showwarning = show_before
