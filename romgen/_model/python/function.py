"""A model from a Python function: the arguments of `Model.from_function`."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from romgen._model.definition import Definition
from romgen._model.python.pickling import PicklableFunction
from romgen._model.python.signature import check_argument_order, with_input_as_written
from romgen._model.python.source import FunctionSource
from romgen._support import has_named_values, name_list, named_numbers, named_values
from surrogates._internal import ArgumentError, labelled_array, real_array


def function_definition(
    function: Callable[..., Any],
    initial_state: Any,
    inputs: Any,
    states: Any,
    outputs: Any,
    parameters: Any,
    jacobian: Callable[..., Any] | None,
    name: str | None,
) -> Definition:
    """See `Model.from_function`."""
    if not callable(function):
        raise ArgumentError(f"f is a {type(function).__name__}. Give a function f(x, u).")
    start = _named_start(initial_state, states)
    given = named_values(parameters, "parameters")
    fixed = {key: value for key, value in given.items() if not _is_number(value)}
    values = named_numbers({key: given[key] for key in given if key not in fixed}, "parameters")
    ports, default_ports = nominal_ports(inputs, values)
    name_list([*start, *(values | ports)], "states, inputs and parameters")
    values = {key: ports.get(key, value) for key, value in values.items()}

    x = np.array(list(start.values()))
    u = np.array(list(ports.values()))
    extra = () if parameters is None else (given,)

    def prepared(user_function: Callable[..., Any]) -> PicklableFunction:
        check_argument_order(user_function, start, ports, (x, u, *extra))
        return PicklableFunction(with_input_as_written(user_function, x, u, extra))

    source = FunctionSource(
        prepared(function),
        name=checked_name(name or getattr(function, "__name__", "model").strip("<>")),
        states=start,
        ports=ports,
        inputs=list(ports),
        outputs=list(start) if outputs is None else name_list(outputs, "outputs"),
        default_ports=default_ports,
        parameters=None if parameters is None else values,
        fixed=fixed,
        jacobian=None if jacobian is None else prepared(jacobian),
    )
    return source.with_counts_fixed(given).definition()


def checked_name(name: Any) -> str:
    """A model's name, which must be text."""
    if not isinstance(name, str):
        raise ArgumentError(f"The model's name is {name!r}. Give a string.")
    return name


def nominal_ports(
    inputs: Any, parameters: Mapping[str, float]
) -> tuple[dict[str, float], frozenset[str]]:
    """The inputs with their nominal values, and those that are zero for want of a value."""
    if has_named_values(inputs):
        return named_numbers(inputs, "inputs"), frozenset()
    names = [] if inputs is None else name_list(inputs, "inputs")
    ports = {name: parameters.get(name, 0.0) for name in names}
    return ports, frozenset(names).difference(parameters)


def _named_start(initial_state: Any, states: Any) -> dict[str, float]:
    """The states' names with their initial values."""
    if states is not None:
        names = name_list(list(states.keys()) if has_named_values(states) else states, "states")
    elif isinstance(initial_state, Mapping):
        names = name_list(list(initial_state), "states")
    else:
        count = real_array(initial_state, "initial_state").size
        names = [f"x{k + 1}" for k in range(count)]
    x = np.atleast_1d(labelled_array(initial_state, names, "initial_state"))
    if x.ndim != 1 or not x.size:
        raise ArgumentError(f"initial_state has shape {x.shape}. Give a vector, one entry a state.")
    if len(names) != len(x):
        raise ArgumentError(
            f"There are {len(names)} state names for {len(x)} initial values. Give one for each."
        )
    start = dict(zip(names, x.tolist(), strict=True))
    if has_named_values(states):
        for name, value in states.items():
            if value is not None and not (_is_number(value) and value == start[name]):
                raise ArgumentError(
                    f"states gives {name!r} the value {value!r}, which would have no effect. "
                    "Give states as a list of names, and the values as initial_state."
                )
    return start


def _is_number(value: Any) -> bool:
    is_scalar = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return is_scalar and not isinstance(value, bool)
