"""CasADi functions and SymPy matrices, as Python functions that can be traced like any other."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import casadi
import numpy as np

from romgen._model.python.signature import Arguments, ExplicitTimeError, is_time
from romgen._support import require_known, short_list
from surrogates._internal import ArgumentError


def is_sympy(value: Any) -> bool:
    """Whether this is a SymPy expression, a matrix, or a list that has an expression in it."""
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return False
    if isinstance(value, list | tuple):
        return any(isinstance(entry, sympy.Basic) for entry in value)
    return isinstance(value, sympy.Basic | sympy.MatrixBase)


def with_plain_names(names: Any) -> Any:
    """A name, a list of names or a dictionary by name, with each SymPy symbol made its name."""
    if isinstance(names, Mapping):
        return {_name_of(key): value for key, value in names.items()}
    if not is_sympy(names):
        return names
    return list(map(_name_of, names)) if hasattr(names, "__len__") else _name_of(names)


def _name_of(symbol: Any) -> Any:
    """The name of a symbol x, or of a function of time x(t)."""
    return getattr(symbol, "name", symbol) if is_sympy(symbol) else symbol


def sympy_function(expressions: Any, arguments: Arguments) -> Callable[..., Any]:
    """The expressions as a function. Their symbols are matched to the model's names."""
    import sympy
    from sympy.core.function import AppliedUndef

    listed = expressions if hasattr(expressions, "__len__") else [expressions]
    if any(getattr(entry, "is_Relational", False) for entry in listed):
        raise ArgumentError("A SymPy equation is given. Give the right-hand sides alone.")
    matrix = sympy.Matrix(listed)
    if min(matrix.shape) > 1:
        raise ArgumentError(f"The SymPy matrix has shape {matrix.shape}. Give a column.")
    if matrix.has(sympy.Derivative):
        raise ArgumentError("The SymPy matrix holds a derivative. Make each velocity a state.")
    parameters = arguments.parameters or {}
    entries = [name for names in arguments.names.values() for name in names]
    symbols = {name: sympy.Dummy(real=True) for name in [*entries, *parameters]}
    # SymPy's mechanics module writes a state or an input as a function of time.
    of_time = [f for f in matrix.atoms(AppliedUndef) if all(is_time(str(a)) for a in f.args)]
    matrix = matrix.xreplace({function: sympy.Symbol(function.name) for function in of_time})
    if undefined := sorted(map(str, matrix.atoms(AppliedUndef))):
        raise ArgumentError(f"The function {short_list(undefined)} has no formula. Write it out.")
    used = sorted(symbol.name for symbol in matrix.free_symbols)
    if any(is_time(name) and name not in symbols for name in used):
        raise ExplicitTimeError
    require_known(used, symbols, "symbol, which is no state, input or parameter:")
    matrix = matrix.xreplace({symbol: symbols[symbol.name] for symbol in matrix.free_symbols})
    constants = [name for name in parameters if name in used and name not in entries]
    ordered = [symbols[name] for name in [*entries, *constants]]
    function = sympy.lambdify(ordered, list(matrix), ["scipy", "numpy"], docstring_limit=0)
    return partial(_call_with_entries, function, len(arguments.names), constants)


def _call_with_entries(
    function: Callable[..., Any], n_vectors: int, constants: Sequence[str], *given: Any
) -> Any:
    entries = [entry for vector in given[:n_vectors] for entry in vector]
    return function(*entries, *(given[n_vectors][name] for name in constants))


def casadi_roles(function: casadi.Function, vectors: Sequence[str], has_p: bool) -> list[str]:
    """What each of its arguments is: one of `vectors`, such as "x" and "u", or "p" or "t".

    They go by name if the function has named them so, and otherwise by position.
    """
    names = function.name_in()
    if {*vectors} <= {*names} <= {*vectors, "p", "t"}:
        return names
    labels = [_label(function, k) for k in range(len(names))]
    takes_time = bool(labels) and is_time(labels[0])
    roles = ["t", *vectors] if takes_time else list(vectors)
    if has_p and len(labels) > len(roles):
        roles.append("p")
    if len(labels) != len(roles) or any(map(is_time, labels[1:])):
        form = ", ".join(vectors)
        raise ArgumentError(
            f"The CasADi function takes ({', '.join(labels)}). It needs an input, and no time. "
            f"Give one of ({form}), or one of ({form}, p) together with parameters={{name: value}}."
        )
    return roles


def _label(function: casadi.Function, k: int) -> str:
    """An argument's name, or if it has none, that of its one symbol."""
    name = function.name_in(k)
    if name != f"i{k}" or function.numel_in(k) != 1:
        return name
    symbol = function.sx_in(k) if function.is_a("SXFunction") else function.mx_in(k)
    return symbol.name() if symbol.is_symbolic() else name


def casadi_function(function: casadi.Function, arguments: Arguments) -> Callable[..., Any]:
    """Its first result. The entries of its argument p are the parameters, in their order."""
    if function.has_free():
        raise ArgumentError(
            f"The CasADi function has free symbols: {short_list(function.get_free())}. Put them "
            "in its argument p, and give their values as parameters."
        )
    parameters = arguments.parameters or {}
    roles = casadi_roles(function, list(arguments.names), arguments.parameters is not None)
    sizes = {role: len(names) for role, names in arguments.names.items()}
    sizes |= {"p": sum(map(np.size, parameters.values())), "t": 1}
    for k, role in enumerate(roles):
        if function.numel_in(k) != sizes[role]:
            raise ArgumentError(
                f"The CasADi function's argument {k + 1} is read as {role}. It has "
                f"{function.numel_in(k)} entries, but {sizes[role]} are given. Give one for each."
            )
    symbols = {role: casadi.MX.sym(role, sizes[role]) for role in sizes}
    shaped = [symbols[role].reshape(function.size_in(k)) for k, role in enumerate(roles)]
    value = casadi.vec(casadi.densify(function.call(shaped)[0]))
    if casadi.depends_on(value, symbols["t"]):
        raise ExplicitTimeError
    value = casadi.substitute(value, symbols["t"], casadi.MX(0))
    ordered = [symbols[role] for role in [*arguments.names, "p"]]
    column = casadi.Function(function.name(), ordered, [value])
    return partial(_call_with_columns, column, len(arguments.names), list(parameters))


def _call_with_columns(
    function: casadi.Function, n_vectors: int, parameters: Sequence[str], *given: Any
) -> Any:
    values = [np.ravel(np.asarray(given[n_vectors][name]), order="F") for name in parameters]
    return function(*given[:n_vectors], np.concatenate([np.zeros(0), *values])).full().ravel()
