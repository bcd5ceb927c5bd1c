"""The ways in which a function is called on symbols, from the most capable to the plainest."""

import dis
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from casadi import SX

from romgen._model.tracing.branches import over_all_paths
from romgen._model.tracing.copies import Copier
from romgen._model.tracing.obstacles import UntraceableError, as_obstacle, noting_refusals
from romgen._model.tracing.symbols import Array, column_of, scalars_of
from surrogates import RomgenError

Function = Callable[[Any, Any], Any]


@np.errstate(all="ignore")
def trace_function(function: Function, x: SX, u: SX, size: int) -> SX:
    """function(x, u) as a column of `size` expressions, which the caller must check on numbers.

    Raises `UntraceableError` if there is none.
    """
    # An `Array` passes through sparse products, but only a plain array passes a library's asarray.
    attempts = (
        partial(_trace_copy, function, x, u, size),
        lambda: _value(function, Array(scalars_of(x)), scalars_of(u), size),
        lambda: _value(function, scalars_of(x), scalars_of(u), size),
    )
    obstacles = []
    for attempt in attempts:
        try:
            with noting_refusals():
                return attempt()
        except Exception as error:
            obstacles.append(as_obstacle(error))
    raise obstacles[0]


def _trace_copy(function: Function, x: SX, u: SX, size: int) -> SX:
    """Every path through a copy of the function. A path that raises is outside its domain."""
    copier = Copier()
    copy = copier.copy(function)
    failures = []
    n_paths = 0

    def run() -> SX:
        nonlocal n_paths
        n_paths += 1
        try:
            return _value(copy, Array(scalars_of(x)), Array(scalars_of(u)), size)
        except Exception as error:
            if not _is_deliberate(error, copier):
                raise
            failures.append(error)
            return math.nan * SX.ones(size)

    expression = over_all_paths(run, size)
    if len(failures) == n_paths:
        raise failures[0]
    return expression


def _value(function: Function, x: Any, u: Any, size: int) -> SX:
    column = column_of(function(x, u))
    if column.numel() != size:
        raise UntraceableError("the function returns another number of entries for symbols")
    return column


def _is_deliberate(error: Exception, copier: Copier) -> bool:
    """Whether a `raise` or an `assert` in the user's code gave the error, and no symbol did."""
    if isinstance(error, RomgenError | TypeError) or error.__context__ is not None:
        return False
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or last.tb_frame.f_builtins is not copier.builtins:
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
