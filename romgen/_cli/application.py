"""The `romgen` program."""

import functools
import io
import sys
import warnings
from typing import Any

import typer

from romgen._cli.commands import COMMANDS, application
from romgen._cli.status import status_of


@functools.cache
def whole_application() -> typer.Typer:
    """The program with every command loaded, for tests and for embedding."""
    return application(COMMANDS)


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
        named = [word for word in sys.argv[1:] if word in COMMANDS][:1]
        sys.exit(status_of(lambda: application(named)(prog_name="romgen")))
    finally:
        warnings.showwarning = show_before
