"""How a user's function takes its arguments.

SciPy's solvers call f(t, y) or f(y, t). With one state, either would run as f(x, u) and give
numbers, so only the arguments' names can tell them apart.
"""

import inspect
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from surrogates import RomgenError
from surrogates._internal import ArgumentError

_NAMES_OF_TIME = ("t", "time", "Time")  # a capital T is more often a temperature
_NAMES_OF_STATE = ("x", "y", "state")
_HOW_CALLED = "It is called as f(x, u), with the state first and the inputs second."


class ExplicitTimeError(RomgenError):
    """A function used its argument t."""


class ForbiddenTime(NDArrayOperatorsMixin):
    """Stands in for t, so that any use of it is seen, however brief its effect."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ExplicitTimeError(
            "The system uses time explicitly, which is not supported. "
            "Make the function of time one of its inputs."
        )

    __array_ufunc__ = __array__ = __float__ = __index__ = __bool__ = __round__ = _refuse


def positional_names(function: Callable[..., Any]) -> list[str]:
    """The names of a function's positional arguments, where Python can tell them."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        parameter.name
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]


def is_time(name: str) -> bool:
    """Whether an argument of this name is the time."""
    return name.strip("_") in _NAMES_OF_TIME


def check_argument_order(
    function: Callable[..., Any],
    states: Collection[str],
    inputs: Collection[str],
    arguments: Sequence[Any],
) -> None:
    """Refuse f(t, x), f(x, t) and f(u, x). `arguments` are x, u and perhaps p, for a trial call.

    An argument may have any name that the user has also given to a state or an input.
    """
    names = positional_names(function)
    if len(names) < 2:
        return
    first, second = names[:2]
    subject = f"The function takes ({', '.join(names)})"
    is_unnamed_time = first == "_" and second in _NAMES_OF_STATE
    if (is_time(first) or is_unnamed_time) and first not in states:
        raise ArgumentError(
            f"{subject}, but its first argument must be the state, not the time. {_HOW_CALLED} "
            "Remove the time, and make any function of time an input. If that argument is a "
            "state, rename it."
        )
    if is_time(second) and second not in inputs and _uses_second_argument(function, arguments):
        raise ArgumentError(
            f"{subject}, but its second argument must be the input, not the time. {_HOW_CALLED} "
            "Make the function of time an input. If that argument is an input, rename it."
        )
    if (first, second) == ("u", "x") and first not in states and second not in inputs:
        raise ArgumentError(f"{subject}. {_HOW_CALLED} Swap the two arguments, or rename them.")


def _uses_second_argument(function: Callable[..., Any], arguments: Sequence[Any]) -> bool:
    """Whether the function fails when that argument is one that cannot be used."""
    x, u, *extra = arguments
    runs = _runs(function, x, u, extra) or (len(u) > 0 and _runs(function, x, u[0], extra))
    return runs and not _runs(function, x, ForbiddenTime(), extra)


def with_input_as_written(
    function: Callable[..., Any], x: np.ndarray, u: np.ndarray, extra: Sequence[Any]
) -> Callable[..., Any]:
    """The function, made to take a vector if it is written for a single input as a number."""
    if len(u) == 1 and not _runs(function, x, u, extra) and _runs(function, x, u[0], extra):
        return partial(_call_with_number, function)
    return function


def _call_with_number(function: Callable[..., Any], x: Any, u: Any, *extra: Any) -> Any:
    return function(x, u[0], *extra)


def _runs(function: Callable[..., Any], x: np.ndarray, u: Any, extra: Sequence[Any]) -> bool:
    """Whether the call succeeds, and its value is no ragged list."""
    try:
        with np.errstate(all="ignore"):
            np.shape(function(x.copy(), u.copy() if isinstance(u, np.ndarray) else u, *extra))
    except Exception:  # the check of the function's value reports it
        return False
    return True
