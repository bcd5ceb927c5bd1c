"""A model from functions: the arguments of `Model.from_function` and `Model.from_dae`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import casadi
import numpy as np

from romgen._model.definition import Definition
from romgen._model.python.checks import check_value
from romgen._model.python.expressions import (
    casadi_function,
    casadi_roles,
    is_sympy,
    sympy_function,
    with_plain_names,
)
from romgen._model.python.pickling import PicklableFunction
from romgen._model.python.signature import Arguments
from romgen._model.python.source import FunctionSource
from romgen._support import has_named_values, name_list, named_numbers, named_values
from surrogates._internal import ArgumentError, labelled_array, real_array

DEFAULT_INPUTS = ("u",)


def function_definition(
    function: Any,
    initial_state: Any,
    inputs: Any,
    states: Any,
    outputs: Any,
    parameters: Any,
    name: str | None,
    *,
    jacobian: Any = None,
    constraints: tuple[Any, Any, Any] | None = None,
) -> Definition:
    """See `Model.from_function`. For a DAE, `constraints` is g, the guess of z, and z's names."""
    _require_function(function, "f")
    starts = {"x": _named_start(initial_state, states, "initial_state", "states", "x")}
    if constraints is not None:
        _require_function(constraints[0], "g")
        starts["z"] = _named_start(*constraints[1:], "initial_algebraic", "algebraic", "z")
    start = [item for vector in starts.values() for item in vector.items()]
    given = named_values(with_plain_names(parameters), "parameters")
    fixed = {key: value for key, value in given.items() if not _is_number(value)}
    values = named_numbers({key: given[key] for key in given if key not in fixed}, "parameters")
    if inputs is DEFAULT_INPUTS and isinstance(function, casadi.Function):
        roles = casadi_roles(function, [*starts, "u"], parameters is not None)
        inputs = numbered("u", function.numel_in(roles.index("u")))
    ports, default_ports = nominal_ports(with_plain_names(inputs), values)
    output_names, formulas = _split_outputs(with_plain_names(outputs), list(starts["x"]))
    every_name = [*(key for key, _ in start), *(values | ports), *formulas]
    name_list(every_name, "states, inputs, parameters and output functions")
    values = {key: ports.get(key, value) for key, value in values.items()}

    arguments = Arguments(starts | {"u": ports}, None if parameters is None else given)
    if constraints is None:
        rhs = _adapted(function, arguments)
    else:
        f = _checked_part(function, arguments, list(starts["x"]), "right-hand side")
        g = _checked_part(constraints[0], arguments, list(starts["z"]), "algebraic equation")
        rhs = partial(_stacked, [f, g])
    observers = [
        _checked_part(formula, arguments, [key], f"output {key}")
        for key, formula in formulas.items()
    ]
    source = FunctionSource(
        PicklableFunction(rhs),
        name=checked_name(name or _name_of(function)),
        states=dict(start),
        algebraic=list(starts.get("z", ())),
        ports=ports,
        inputs=list(ports),
        outputs=output_names,
        default_ports=default_ports,
        parameters=None if parameters is None else values,
        fixed=fixed,
        jacobian=None if jacobian is None else PicklableFunction(arguments.adapt(jacobian)),
        observe=PicklableFunction(partial(_stacked, observers)) if observers else None,
        signals=list(formulas),
    )
    return source.with_counts_fixed(given).definition()


def numbered(letter: str, count: int) -> list[str]:
    """Default names: u for one, and u1, u2 and so on for several."""
    return [letter] if count == 1 else [f"{letter}{k + 1}" for k in range(count)]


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


def _require_function(function: Any, what: str) -> None:
    if isinstance(function, casadi.SX | casadi.MX):
        raise ArgumentError(
            f"{what} is a CasADi expression. Give a function: casadi.Function('f', [x, u], [...])."
        )
    if not callable(function) and not is_sympy(function):
        raise ArgumentError(f"{what} is a {type(function).__name__}. Give a function f(x, u).")


def _name_of(function: Any) -> str:
    if isinstance(function, casadi.Function):
        return function.name()
    return getattr(function, "__name__", "model").strip("<>")


def _adapted(function: Any, arguments: Arguments, may_omit_p: bool = False) -> Callable[..., Any]:
    """A function in any of the user's forms, as one that takes exactly these arguments."""
    if isinstance(function, casadi.Function):
        return casadi_function(function, arguments)
    if is_sympy(function):
        return sympy_function(function, arguments)
    return arguments.adapt(function, may_omit_p)


def _checked_part(
    function: Any, arguments: Arguments, names: Sequence[str], what: str
) -> Callable[..., Any]:
    """One of several functions that are stacked, as a function of w = (x, z), u and perhaps p."""
    part = _adapted(function, arguments, may_omit_p=True)
    *unknowns, u = arguments.vectors
    if len(unknowns) > 1:
        part = partial(_call_with_halves, part, len(unknowns[0]))
    w = np.concatenate(unknowns)
    check_value(lambda w, u: part(w, u, *arguments.extra), w, u, names, what, arguments.how_called)
    return part


def _call_with_halves(function: Callable[..., Any], n_states: int, w: Any, *others: Any) -> Any:
    return function(w[:n_states], w[n_states:], *others)


def _stacked(functions: Sequence[Callable[..., Any]], w: Any, u: Any, *extra: Any) -> Any:
    """Each function gets its own copy of the arguments, which it may overwrite."""
    values = [np.asarray(function(w.copy(), u.copy(), *extra)) for function in functions]
    return np.concatenate([np.ravel(value) for value in values])


def _split_outputs(outputs: Any, states: list[str]) -> tuple[list[str], dict[str, Any]]:
    """The outputs' names, and the functions of those that are no quantity of the model."""
    if outputs is None:
        return states, {}
    if not isinstance(outputs, Mapping):
        if callable(outputs):
            raise ArgumentError(
                "outputs is a function. Give {name: function}, one for each output."
            )
        return name_list(outputs, "outputs"), {}
    formulas = {key: formula for key, formula in outputs.items() if formula is not None}
    for key, formula in formulas.items():
        _require_function(formula, f"The output {key!r}")
    return name_list(list(outputs), "outputs"), formulas


def _named_start(
    values: Any, given_names: Any, values_argument: str, names_argument: str, letter: str
) -> dict[str, float]:
    """The names of the states, or of the algebraic variables, with their first values."""
    values = with_plain_names(values) if isinstance(values, Mapping) else values
    given_names = with_plain_names(given_names)
    if has_named_values(given_names):
        names = name_list(list(given_names.keys()), names_argument)
    elif given_names is not None:
        names = name_list(given_names, names_argument)
    elif isinstance(values, Mapping):
        names = name_list(list(values), names_argument)
    else:
        names = [f"{letter}{k + 1}" for k in range(real_array(values, values_argument).size)]
    if isinstance(values, casadi.DM) and values.is_vector():
        values = values.full().ravel()
    vector = np.atleast_1d(labelled_array(values, names, values_argument))
    if vector.ndim != 1 or not vector.size:
        raise ArgumentError(
            f"{values_argument} has shape {vector.shape}. Give a vector, one entry a variable."
        )
    if len(names) != len(vector):
        raise ArgumentError(
            f"There are {len(names)} {names_argument.removesuffix('s')} names for {len(vector)} "
            "initial values. Give one for each."
        )
    start = dict(zip(names, vector.tolist(), strict=True))
    if has_named_values(given_names):
        for name, value in given_names.items():
            if value is not None and not (_is_number(value) and value == start[name]):
                raise ArgumentError(
                    f"{names_argument} gives {name!r} the value {value!r}, which would have no "
                    f"effect. Give a list of names, and the values as {values_argument}."
                )
    return start


def _is_number(value: Any) -> bool:
    if is_sympy(value):
        return bool(getattr(value, "is_number", False))
    is_scalar = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return is_scalar and not isinstance(value, bool)
