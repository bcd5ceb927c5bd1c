"""Turning a NumPy function into an expression graph by calling it on symbols.

Each entry of x and u is a `_Scalar`, which wraps a CasADi symbol and answers NumPy's dispatch.
Whatever needs a number, such as an `if` or `math.sin`, is refused, and the trace is given up.
"""

import contextlib
import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NoReturn

import casadi
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_IN_CASADI = "exp expm1 log log1p log10 sqrt fabs sign floor ceil erf"
_CONDITIONS: dict[str, Callable[..., Any]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    **dict.fromkeys(("logical_and", "bitwise_and"), casadi.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), casadi.logic_or),
    **dict.fromkeys(("logical_not", "invert"), casadi.logic_not),
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in (*_TRIGONOMETRIC, *_SAME_IN_CASADI.split())},
    **{f"arc{name}": getattr(casadi, f"a{name}") for name in _TRIGONOMETRIC},
    **_CONDITIONS,
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("maximum", "fmax"), casadi.fmax),
    **dict.fromkeys(("minimum", "fmin"), casadi.fmin),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "absolute": casadi.fabs,
    "arctan2": casadi.atan2,
    "hypot": casadi.hypot,
    "log2": lambda x: casadi.log(x) / math.log(2),
    "exp2": lambda x: 2.0**x,
    "expit": lambda x: casadi.if_else(
        x < 0, casadi.exp(x) / (1 + casadi.exp(x)), 1 / (1 + casadi.exp(-x))
    ),
    "where": casadi.if_else,
}
# What the function asked of a symbol and was refused, even if it caught the exception.
_refusals: ContextVar[list[str]] = ContextVar("refusals")


def _refuse(what: str) -> NoReturn:
    _refusals.get([]).append(what)
    raise TypeError(f"{what} cannot be traced")


def _column(values: Any) -> casadi.SX:
    """Symbols and numbers, of any shape, as one CasADi column."""
    entries = np.asarray(_unwrap(values), dtype=object).ravel()
    if not any(isinstance(entry, _Scalar) for entry in entries):
        return casadi.SX(casadi.DM(entries.astype(float)))
    return casadi.vcat(
        [each.expression if type(each) is _Scalar else float(each) for each in entries]
    )


def _scalars(column: casadi.SX, is_condition: bool = False) -> np.ndarray:
    """A CasADi column as a NumPy vector of symbols."""
    array = np.empty(column.numel(), dtype=object)
    if array.size:
        entries = casadi.vertsplit(casadi.densify(column))
        array[:] = [_Scalar(entry, is_condition) for entry in entries]
    return array


def _elementwise(name: str, *arguments: Any) -> Any:
    """One operation on whole columns, which is far quicker than one for each entry."""
    arrays = [np.asarray(argument, dtype=object) for argument in arguments]
    if name not in _OPERATIONS:
        _refuse(name)
    if name == "add" and all(map(_has_condition, arrays)):
        _refuse("a sum of truth values")  # for NumPy that is their "or", and for CasADi a count
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if not math.prod(shape):
        return np.empty(shape, dtype=object)
    columns = [_column(a if a.size == 1 else np.broadcast_to(a, shape)) for a in arrays]
    result = _scalars(_OPERATIONS[name](*columns), is_condition=name in _CONDITIONS)
    return result.reshape(shape) if shape else result[0]


def _has_condition(array: np.ndarray) -> bool:
    return any(getattr(entry, "is_condition", isinstance(entry, bool)) for entry in array.flat)


def _arithmetic(name: str, reflected: bool = False) -> Callable[["_Scalar", Any], Any]:
    """An operator on two scalars that is spared NumPy's dispatch."""
    operation = _OPERATIONS[name]
    ufunc = getattr(np, name)

    def method(self: "_Scalar", other: Any) -> Any:
        if self.is_condition or not isinstance(other, _Scalar | float | int):
            return ufunc(other, self) if reflected else ufunc(self, other)
        value = other.expression if isinstance(other, _Scalar) else float(other)
        pair = (value, self.expression) if reflected else (self.expression, value)
        return _Scalar(operation(*pair))

    return method


class _Scalar(NDArrayOperatorsMixin):
    """One symbol. It refuses to become a number, where a bare CasADi symbol would give NaN."""

    __add__ = _arithmetic("add")
    __radd__ = _arithmetic("add", reflected=True)
    __sub__ = _arithmetic("subtract")
    __rsub__ = _arithmetic("subtract", reflected=True)
    __mul__ = _arithmetic("multiply")
    __rmul__ = _arithmetic("multiply", reflected=True)
    __truediv__ = _arithmetic("divide")
    __pow__ = _arithmetic("power")

    def __init__(self, expression: Any, is_condition: bool = False) -> None:
        self.expression = expression
        self.is_condition = is_condition

    def __bool__(self) -> bool:
        _refuse("a branch on the state")

    def __float__(self) -> float:
        _refuse("a conversion to float")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """NumPy's functions on an array of objects look for a method of their own name."""
        if name not in _OPERATIONS:
            raise AttributeError(name)
        return lambda *others: _elementwise(name, self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or any(isinstance(value, _Vector) for value in inputs):
            return NotImplemented
        return _apply(ufunc, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if _Vector in types:
            return NotImplemented
        return _unwrap(_dispatch(function, arguments, options))


def _apply(ufunc: np.ufunc, inputs: Any, options: dict[str, Any]) -> Any:
    """A NumPy ufunc, with `out` as in `x += y`."""
    target = options.pop("out", (None,))[0]
    if options:
        _refuse(f"{ufunc.__name__} with {', '.join(options)}")
    result = _elementwise(ufunc.__name__, *_unwrap(inputs))
    if not isinstance(target, np.ndarray | _Vector):
        return result
    target[...] = result
    return target


def _dispatch(function: Any, arguments: Any, options: Any) -> Any:
    """A NumPy function that is not a ufunc."""
    if function is np.where and len(arguments) == 3:
        return _wrap(_elementwise("where", *_unwrap(arguments)))
    if function is np.clip and len(arguments) == 3 and not options:
        value, low, high = _unwrap(arguments)
        value = value if low is None else _elementwise("maximum", value, low)
        return _wrap(value if high is None else _elementwise("minimum", value, high))
    if function is np.dot and len(arguments) == 2 and np.ndim(arguments[0]) == 2:
        return arguments[0] @ arguments[1]
    options = {key: _unwrap(value) for key, value in options.items()}
    undispatched = getattr(function, "__wrapped__", function)
    return _wrap(undispatched(*_unwrap(arguments), **options))


def _unwrap(value: Any) -> Any:
    """The value with each `_Vector` replaced by its NumPy array of symbols."""
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    return value.array if isinstance(value, _Vector) else value


def _wrap(value: Any) -> Any:
    """The reverse of `_unwrap`."""
    if isinstance(value, list | tuple):
        return type(value)(map(_wrap, value))
    return _Vector(value) if isinstance(value, np.ndarray) else value


class _Vector(NDArrayOperatorsMixin):
    """An array of symbols that also passes through sparse products, np.maximum and np.where."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """A lone object, which makes scipy.sparse leave a product to `__rmatmul__`."""
        return np.array(object())

    def __bool__(self) -> bool:
        _refuse("a branch on the state")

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

    def __rmul__(self, other: Any) -> Any:
        """For SciPy's sparse matrices, unlike its sparse arrays, * is the matrix product."""
        return self.__rmatmul__(other) if sparse.isspmatrix(other) else np.multiply(other, self)

    def __rmatmul__(self, matrix: Any) -> Any:
        if np.ndim(matrix) != 2 or self.array.ndim != 1 or matrix.dtype == object:
            return _wrap(matrix @ self.array)
        if np.iscomplexobj(matrix):
            _refuse("a complex matrix")
        constant = casadi.DM(sparse.csc_matrix(matrix, dtype=float).tocoo().tocsc())
        return _Vector(_scalars(casadi.mtimes(constant, _column(self.array))))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and isinstance(inputs[0], np.ndarray) and not options:
            return self.__rmatmul__(inputs[0])
        if method != "__call__" or ufunc is np.matmul:
            return _wrap(getattr(ufunc, method)(*_unwrap(inputs), **options))
        return _wrap(_apply(ufunc, inputs, options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _dispatch(function, arguments, options)


def trace_function(
    function: Callable[[Any, Any], Any], x: casadi.SX, u: casadi.SX, size: int
) -> casadi.SX | None:
    """function(x, u) as an expression, if it can be traced. The caller checks it."""
    # A `_Vector` passes through sparse products, but only a plain array passes np.asarray.
    for wrap in (_Vector, np.asarray):
        refusals: list[str] = []
        token = _refusals.set(refusals)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            try:
                expression = _column(function(wrap(_scalars(x)), _scalars(u)))
            finally:
                _refusals.reset(token)
            if not refusals and expression.numel() == size:
                return expression
    return None
