"""Versions of `math`'s functions, `min`, `max`, `float` and NumPy's constructors that take symbols.

The originals offer no dispatch. Given numbers, each stand-in gives what its original gives.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi
import numpy as np

from romgen._model.tracing.obstacles import refuse
from romgen._model.tracing.operations import OPERATIONS
from romgen._model.tracing.symbols import (
    Array,
    Scalar,
    as_numbers,
    column_of,
    elementwise,
    has_symbols,
    scalars_of,
    unwrap,
    wrap,
)

_MATH_IN_NUMPY = {
    **{name: name for name in vars(math) if name in OPERATIONS and name != "remainder"},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "pow": "power",
}
_CONSTRUCTORS = (
    "zeros ones full eye identity zeros_like ones_like full_like array copy "
    "concatenate stack hstack vstack column_stack append block diag"
)
_CONVERSIONS = "asarray asanyarray ascontiguousarray atleast_1d"  # these keep an array as it is


def _lone(value: Any) -> Any:
    """An array of one entry as that entry, which is how a single input may be written."""
    value = unwrap(value)
    return value.item() if isinstance(value, np.ndarray) else value


def _either(original: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if has_symbols(arguments):
            return symbolic(*map(_lone, arguments))
        return original(*as_numbers(arguments))

    return function


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _hypot(*sides: Any) -> Any:
    return np.sqrt(sum(side * side for side in sides))


def _fsum(terms: Any) -> Any:
    terms = list(terms)
    return sum(terms) if has_symbols(terms) else math.fsum(terms)


def _extreme(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`min` or `max` as one operation, where their comparisons would each be a branch."""

    def function(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        are_scalars = not any(isinstance(value, list | tuple) for value in values)
        if are_scalars and has_symbols(values) and "key" not in options:
            return wrap(reduce(partial(elementwise, name), values))
        return original(values, **options)

    return function


class _FloatType(type):
    """`float` is also used as a dtype and with isinstance, so its stand-in is a class."""

    original: type

    def __call__(cls, value: Any = 0.0) -> Any:
        return _lone(value) if has_symbols(value) else cls.original(as_numbers(value))

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.original | Scalar)

    def __getattr__(cls, name: str) -> Any:
        return np.dtype(float) if name == "dtype" else getattr(cls.original, name)


def _is_float_type(value: Any) -> bool:
    if isinstance(value, str | np.dtype):
        return value in ("float", "float64", "d", "f8")
    return isinstance(value, _FloatType) or value is float or value is np.float64


def _constructor(original: Callable[..., Any]) -> Callable[..., Any]:
    """The function, giving an array that can hold symbols where it would give one of floats."""

    def function(*arguments: Any, **options: Any) -> Any:
        arguments = unwrap(arguments)
        options = {key: unwrap(value) for key, value in options.items()}
        if has_symbols([arguments, list(options.values())]):
            arguments = tuple(object if _is_float_type(each) else each for each in arguments)
            if _is_float_type(options.get("dtype")):
                options["dtype"] = object
        return wrap(original(*arguments, **options))

    return function


def _conversion(original: Callable[..., Any]) -> Callable[..., Any]:
    construct = _constructor(original)

    def function(value: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return original(value, *arguments, **options)
        if isinstance(value, Array) and all(map(_is_float_type, [*arguments, *options.values()])):
            return value
        return construct(value, *arguments, **options)

    return function


class _Matrix(Array):
    """What a CasADi function returns."""

    def full(self) -> Array:
        return Array(self.array)


def casadi_stand_in(original: casadi.Function) -> Callable[..., Any]:
    """A CasADi function that takes symbols."""

    def function(*arguments: Any) -> Any:
        if not has_symbols(arguments):
            return original(*as_numbers(arguments))
        matrices = []
        for argument in arguments:
            entries = np.asarray(unwrap(argument), dtype=object)
            rows = len(entries) if entries.ndim == 2 else entries.size
            column = column_of(entries.T)
            matrices.append(column.reshape((rows, -1)) if rows else column)
        results = [
            _Matrix(scalars_of(casadi.vec(result)).reshape(result.shape, order="F"))
            for result in _for_scalars(original).call(matrices)
        ]
        return results[0] if len(results) == 1 else tuple(results)

    return function


def _for_scalars(function: casadi.Function) -> casadi.Function:
    """The function with its operations written out where CasADi can, so that series can follow."""
    if function.is_a("SXFunction"):
        return function
    try:
        expanded = function.expand()
        function.forward(1)
    except RuntimeError:
        refuse("calls a CasADi function that has no symbolic derivative")
    return expanded


_PAIRS: list[tuple[Any, Any]] = [
    *(
        (getattr(math, name), _either(getattr(math, name), partial(elementwise, operation)))
        for name, operation in _MATH_IN_NUMPY.items()
    ),
    (math.log, _either(math.log, _log)),
    (math.hypot, _either(math.hypot, _hypot)),
    (math.fsum, _fsum),
    (min, _extreme(min, "minimum")),
    (max, _extreme(max, "maximum")),
    *((kind, _FloatType("float", (), {"original": kind})) for kind in (float, np.float64)),
    *((getattr(np, name), _constructor(getattr(np, name))) for name in _CONSTRUCTORS.split()),
    *((getattr(np, name), _conversion(getattr(np, name))) for name in _CONVERSIONS.split()),
    (np.empty, _constructor(np.zeros)),
    (np.empty_like, _constructor(np.zeros_like)),
]
# By the id of the original, since the values that are looked up here need not be hashable.
STAND_INS: dict[int, Any] = {id(original): stand_in for original, stand_in in _PAIRS}
