"""How a user's function takes its arguments.

SciPy's solvers call f(t, y) or f(y, t). With one state, either would run as f(x, u) and give
numbers, so only the arguments' names can tell them apart.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import Parameter
from itertools import combinations
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from surrogates import RomgenError
from surrogates._internal import ArgumentError

_NAMES_OF_TIME = ("t", "time", "Time")  # a capital T is more often a temperature
_NAMES_OF_STATE = ("x", "y", "state")
_NAMES_OF_PARAMETERS = ("p", "params", "parameters", "args")


class ExplicitTimeError(RomgenError):
    """A function uses the time."""

    def __str__(self) -> str:
        return (
            "The system uses time explicitly, which is not supported. "
            "Make the function of time one of its inputs."
        )


class ForbiddenTime(NDArrayOperatorsMixin):
    """Stands in for t, so that any use of it is seen, however brief its effect."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ExplicitTimeError

    __array_ufunc__ = __array__ = __float__ = __index__ = __bool__ = __round__ = _refuse
    __hash__ = _refuse


def _positional(function: Callable[..., Any]) -> list[Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    kinds = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
    return [parameter for parameter in parameters if parameter.kind in kinds]


def positional_names(function: Callable[..., Any]) -> list[str]:
    """The names of a function's positional arguments, where Python can tell them."""
    return [parameter.name for parameter in _positional(function)]


def is_time(name: str) -> bool:
    """Whether an argument of this name is the time."""
    return name.strip("_") in _NAMES_OF_TIME


def starts_with_time(names: Sequence[str]) -> bool:
    """Whether the first of these arguments is the time, unless the user has a state of its name."""
    if len(names) < 2:
        return False
    return is_time(names[0]) or (names[0] == "_" and names[1] in _NAMES_OF_STATE)


@dataclass(frozen=True)
class Arguments:
    """What romgen calls a function with: the vectors x, perhaps z, and u, and then perhaps p.

    An argument may have any name that the user has also given to one of its entries.
    """

    names: Mapping[str, Mapping[str, float]]  # each vector's entries, with their first values
    parameters: dict[str, Any] | None

    @property
    def vectors(self) -> list[np.ndarray]:
        """The vectors at the start."""
        return [np.array(list(entries.values())) for entries in self.names.values()]

    @property
    def extra(self) -> tuple[Any, ...]:
        """p, if there is one."""
        return () if self.parameters is None else (self.parameters,)

    @property
    def how_called(self) -> str:
        """A sentence for a refusal."""
        form = ", ".join(self.names)
        lengths = ", ".join(f"{role} of length {len(self.names[role])}" for role in self.names)
        return f"It is called as f({form}), or f({form}, p) with parameters, on vectors: {lengths}."

    def adapt(self, function: Callable[..., Any], may_omit_p: bool = False) -> Callable[..., Any]:
        """The function, made to take these arguments. One that would be misread is refused."""
        taken = _positional(function)
        names = [parameter.name for parameter in taken]
        subject = f"The function takes ({', '.join(names)})"
        n_vectors = len(self.names)
        has_time = starts_with_time(names) and names[0] not in self.names["x"]
        if has_time:
            taken = taken[1:]
            self._check_after_time(taken, subject, may_omit_p)
            function = partial(function, ForbiddenTime())
        self._check_order(function, names[has_time:], subject)

        following = taken[n_vectors : n_vectors + 1]
        takes_p = any(_is_required(p) or p.name in _NAMES_OF_PARAMETERS for p in following)
        if self.parameters is not None and may_omit_p and taken and not takes_p:
            function = partial(_call_without_p, function)
        elif self.parameters is None and has_time and any(map(_is_required, following)):
            function = partial(_call_with_empty_p, function)  # as python-control does
        return self._with_numbers_as_written(function)

    def _check_after_time(self, taken: list[Parameter], subject: str, may_omit_p: bool) -> None:
        """Refuse f(t, x), and f(t, x, p) or f(t, x, k=1), whose last argument is no input."""
        n_vectors = len(self.names)
        form = ", ".join(self.names)
        if len(taken) < n_vectors or not self._may_be_input(taken[n_vectors - 1]):
            raise ArgumentError(
                f"{subject}, so it has no input, and a surrogate needs one. Write it as "
                f"f(t, {form}), and use u for whatever drives the system, such as a function of "
                "time. If the first argument is a state, rename it."
            )
        if self.parameters is not None and len(taken) == n_vectors and not may_omit_p:
            raise ArgumentError(
                f"{subject}, which leaves no argument for the parameters. It needs an input as "
                f"well as them: write it as f(t, {form}, p)."
            )

    def _may_be_input(self, parameter: Parameter) -> bool:
        if parameter.name == "u" or parameter.name in self.names["u"]:
            return True
        return _is_required(parameter) and parameter.name not in _NAMES_OF_PARAMETERS

    def _check_order(self, function: Callable[..., Any], names: list[str], subject: str) -> None:
        """Refuse f(x, t), and vectors that have each other's names, as in f(u, x)."""
        if len(names) < 2:
            return
        second = list(self.names.values())[1]
        if is_time(names[1]) and names[1] not in second and not self._ignores_second(function):
            raise ArgumentError(
                f"{subject}, so it has the time where it needs an input. {self.how_called} Make "
                "any function of time an input. If that argument is an input, rename it."
            )
        roles = list(self.names)
        order = names[: len(roles)]
        misplaced = [
            name
            for name, role in zip(order, roles, strict=False)
            if name != role and name not in self.names[role]
        ]
        if sorted(order) == sorted(roles) and len(misplaced) > 1:
            raise ArgumentError(f"{subject}. {self.how_called} Swap the arguments, or rename them.")

    def _ignores_second(self, function: Callable[..., Any]) -> bool:
        """Whether this is f(x, t, p) with no use for t, whose inputs can be among p."""
        if self.parameters is None or len(self.names) > 2:
            return False
        return _runs(function, [self.vectors[0], ForbiddenTime()], self.extra)

    def _with_numbers_as_written(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, made to take vectors if it is written for a single u or z as a number."""
        vectors = self.vectors
        single = [k for k in range(1, len(vectors)) if len(vectors[k]) == 1]
        for count in range(len(single) + 1):
            for positions in combinations(single, count):
                candidate = partial(_call_with_numbers, function, positions) if count else function
                if _runs(candidate, vectors, self.extra):
                    return candidate
        return function


def _is_required(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty


def _call_without_p(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments[:-1])


def _call_with_empty_p(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments, {})


def _call_with_numbers(function: Callable[..., Any], positions: Sequence[int], *given: Any) -> Any:
    return function(*(value[0] if k in positions else value for k, value in enumerate(given)))


def _runs(function: Callable[..., Any], vectors: Sequence[Any], extra: Sequence[Any]) -> bool:
    """Whether the call succeeds, and its value is no ragged list."""
    copies = [each.copy() if isinstance(each, np.ndarray) else each for each in vectors]
    try:
        with np.errstate(all="ignore"):
            np.shape(function(*copies, *extra))
    except Exception:  # the check of the function's value reports it
        return False
    return True
