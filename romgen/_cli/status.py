"""How a command ends: its exit status, and the message for each kind of failure."""

import enum
import errno
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from surrogates import RomgenError

_TRACEBACK_VARIABLE = "ROMGEN_TRACEBACK"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_MESSAGE = 300  # characters of an unexpected exception's text


class Status(enum.IntEnum):
    """The exit statuses. The last two are what a shell reports for SIGINT and SIGPIPE."""

    DONE = 0
    FAILED_VALIDATION = 1
    REFUSED = 2
    INTERNAL_FAILURE = 3
    INTERRUPTED = 130
    PIPE_CLOSED = 141


def _chain(error: BaseException) -> list[BaseException]:
    """The exception, then each one that was being handled when the one before was raised."""
    chain = [error]
    while chain[-1].__context__ is not None:
        chain.append(chain[-1].__context__)
    return chain


def _one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())[:_MAX_MESSAGE].rstrip(".")
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def _place_in_model(error: BaseException) -> str | None:
    """The innermost line of the traceback that lies in a model file on the command line."""
    words = [word for word in sys.argv[1:] if word != "--help"]
    if not words:
        return None
    from romgen._cli.destination import model_files

    files = {file for word in words for file in model_files(word)}
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if os.path.realpath(frame.filename) in files:
            return f"{Path(frame.filename).name}, line {frame.lineno}"
    return None


def _diagnose(error: BaseException) -> tuple[int, str]:
    """The status for an exception that ended a command, and the message, if it needs one."""
    chain = _chain(error)
    # Compiled code and solvers may wrap an interruption in an exception of their own.
    if any(isinstance(link, KeyboardInterrupt) for link in chain):
        return Status.INTERRUPTED, ""
    if isinstance(error, RomgenError):
        return Status.REFUSED, f"error: {error}"
    if place := _place_in_model(error):
        return Status.REFUSED, f"error: {place}: {_one_line(error)}. Correct the model."
    if isinstance(error, SystemExit):
        # Typer turns these two into status 1, which here means a failed validation.
        hidden = [link for link in chain if isinstance(link, BrokenPipeError | EOFError)]
        if not hidden and isinstance(error.code, int | None):
            return error.code or Status.DONE, ""
        error = hidden[0] if hidden else error
    if isinstance(error, BrokenPipeError):
        return Status.PIPE_CLOSED, ""
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        file = error.filename or "the output"
        return Status.REFUSED, f"error: Cannot write {file}: {error.strerror}. Free some space."
    if isinstance(error, MemoryError):
        return Status.REFUSED, "error: Out of memory. Use fewer workers or fewer outputs."
    return Status.INTERNAL_FAILURE, (
        f"internal error: {_one_line(error)}. This is a fault in romgen. "
        f"To report it, run the command again with {_TRACEBACK_VARIABLE}=1 in the environment."
    )


def _flush_output() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


def _drop_unwritable_output() -> None:
    """Python flushes both streams as it exits. A failure then would change the exit status."""
    for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def status_of(command: Callable[[], object]) -> int:
    """Run a command, report on standard error how it failed, if it did, and return its status."""
    try:
        try:
            command()
        except SystemExit:
            _flush_output()  # a full disk or a closed pipe may show only now
            raise
    except BaseException as error:
        status, message = _diagnose(error)
        with suppress(OSError):
            if message and os.environ.get(_TRACEBACK_VARIABLE, "") not in ("", "0"):
                traceback.print_exception(error)
            if message:
                print(message, file=sys.stderr)
        _drop_unwritable_output()
        return int(status)
    return int(Status.DONE)
