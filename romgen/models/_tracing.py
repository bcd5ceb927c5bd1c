"""Turning a NumPy function into an expression graph by calling it on symbols."""

import contextlib
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import casadi
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

_UNARY = "sin cos tan sinh cosh tanh exp expm1 log log1p log10 sqrt fabs sign floor ceil"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in _UNARY.split()},
    **{f"arc{name}": getattr(casadi, f"a{name}") for name in "sin cos tan sinh cosh tanh".split()},  # noqa: SIM905
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "square": lambda x: x * x,
    "absolute": casadi.fabs,
    "maximum": casadi.fmax,
    "minimum": casadi.fmin,
    "arctan2": casadi.atan2,
    "hypot": casadi.hypot,
}


def _expression(value: Any) -> Any:
    return value.expression if isinstance(value, _Scalar) else float(value)


def _elementwise(operation: Callable[..., Any], *arguments: Any) -> Any:
    def apply(*values: Any) -> "_Scalar":
        return _Scalar(operation(*map(_expression, values)))

    boxed = [np.asarray(argument, dtype=object) for argument in arguments]
    return np.frompyfunc(apply, len(arguments), 1)(*boxed)


class _Scalar(NDArrayOperatorsMixin):
    """One symbol. It refuses to become a number, where a bare CasADi symbol would give NaN."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __bool__(self) -> bool:
        raise TypeError("a branch depends on the state")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """NumPy's functions on an array of objects look for a method of their own name."""
        if name not in _OPERATIONS:
            raise AttributeError(name)
        return lambda *others: _elementwise(_OPERATIONS[name], self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or any(isinstance(value, _Vector) for value in inputs):
            return NotImplemented
        result = _elementwise(_OPERATIONS[ufunc.__name__], *inputs)
        if isinstance(target := options.get("out", (None,))[0], np.ndarray):
            target[...] = result
            return target
        return result


def _unwrap(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    return value.array if isinstance(value, _Vector) else value


def _wrap(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_wrap, value))
    return _Vector(value) if isinstance(value, np.ndarray) else value


class _Vector(NDArrayOperatorsMixin):
    """An array of symbols that also passes through sparse products, np.maximum and np.where."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """A lone object, which makes scipy.sparse leave a product to `__rmatmul__`."""
        return np.empty((), dtype=object)

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return _wrap(self.array[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = _unwrap(value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        member = getattr(self.array, name)
        if callable(member):
            return lambda *arguments, **options: _wrap(member(*_unwrap(arguments), **options))
        return _wrap(member)

    def __rmatmul__(self, matrix: Any) -> Any:
        if np.ndim(matrix) != 2 or self.array.ndim != 1:
            return _wrap(matrix @ self.array)
        constant = casadi.DM(sparse.csc_matrix(matrix, dtype=float).sorted_indices())
        return _Vector(_scalars(casadi.mtimes(constant, _column(self.array))))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and isinstance(inputs[0], np.ndarray):
            return self.__rmatmul__(inputs[0])
        if method != "__call__" or ufunc is np.matmul:
            return _wrap(getattr(ufunc, method)(*_unwrap(inputs), **options))
        result = _elementwise(_OPERATIONS[ufunc.__name__], *_unwrap(inputs))
        if "out" in options:
            options["out"][0][...] = result
            return options["out"][0]
        return _wrap(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return _wrap(_elementwise(casadi.if_else, *_unwrap(arguments)))
        return _wrap(function(*_unwrap(arguments), **options))


def _scalars(column: casadi.SX) -> np.ndarray:
    array = np.empty(column.numel(), dtype=object)
    array[:] = [_Scalar(entry) for entry in casadi.vertsplit(casadi.densify(column))]
    return array


def _column(values: Any) -> casadi.SX:
    entries = np.asarray(_unwrap(values), dtype=object).ravel()
    return casadi.vertcat(*(casadi.SX(_expression(entry)) for entry in entries))


def traces(function: Callable[[Any, Any], Any], x: casadi.SX, u: casadi.SX) -> Iterator[casadi.SX]:
    """function(x, u) as an expression, by each way of tracing that runs. The caller checks it."""
    for wrap in (lambda array: array, _Vector):
        expression = None
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            expression = _column(function(wrap(_scalars(x)), _scalars(u)))
        if expression is not None and expression.numel() == x.numel():
            yield expression
