"""Why a function cannot be traced, and at which of its lines."""

import linecache
import sys
import textwrap
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import NoReturn

# Code that needs real numbers, or that takes symbols as it is. It is neither copied nor blamed.
_LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "casadi", "numba", "sympy", "pandas", "xarray"),
    *("matplotlib", "sklearn", "torch", "jax", "tensorflow"),
}
_MAX_QUOTED = 80  # characters of a line of code in a notice

Stack = Iterable[tuple[FrameType, int]]  # frames with their line numbers, innermost first


class UntraceableError(Exception):
    """Its text is a clause that completes "Derivatives are finite differences, because …"."""


# What the function asked of a symbol and was refused, even if it caught the exception.
_refusals: ContextVar[list[UntraceableError]] = ContextVar("refusals")


def is_library(module: object) -> bool:
    """Whether the module of this name is part of Python or of a numerical library."""
    return str(module).partition(".")[0] in _LIBRARIES


def refuse(deed: str) -> NoReturn:
    """Give up the trace. `deed` says what the user's line does, as in "needs a number"."""
    error = UntraceableError(f"{_blamed(traceback.walk_stack(sys._getframe()))} {deed}")
    _refusals.get([]).append(error)
    raise error


@contextmanager
def noting_refusals() -> Iterator[None]:
    """Raise the block's first refusal, even if the block caught it or raised something else."""
    refusals: list[UntraceableError] = []
    token = _refusals.set(refusals)
    try:
        yield
    except Exception:
        if not refusals:
            raise
    finally:
        _refusals.reset(token)
    if refusals:
        raise refusals[0]


def as_obstacle(error: Exception) -> UntraceableError:
    """Any failure of the function on symbols, which is kept as the cause."""
    if isinstance(error, UntraceableError):
        return error
    stack = reversed(list(traceback.walk_tb(error.__traceback__)))
    obstacle = UntraceableError(f"{_blamed(stack)} fails on symbols ({type(error).__name__})")
    obstacle.__cause__ = error
    return obstacle


def _blamed(stack: Stack) -> str:
    """The innermost line of the user's own code."""
    for frame, number in stack:
        module = str(frame.f_globals.get("__name__"))
        if module == f"{__package__}.trace":
            break
        if not is_library(module) and not module.startswith("romgen."):
            file = frame.f_code.co_filename
            linecache.checkcache(file)
            code = textwrap.shorten(linecache.getline(file, number), _MAX_QUOTED, placeholder=" …")
            place = f"line {number} of {Path(file).name}"
            return f"{place}, `{code}`," if code else place
    return "the function"
