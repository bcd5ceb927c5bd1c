"""Scalars and arrays of CasADi symbols that answer NumPy's dispatch.

Whatever needs a number, such as compiled code, is refused, and the trace is given up.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import casadi
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from romgen._model.tracing.branches import decide
from romgen._model.tracing.obstacles import refuse
from romgen._model.tracing.operations import CONDITIONS, OPERATIONS

_MAX_SEGMENTS = 200_000  # of np.interp, over all its points: each is five operations of the graph
_MAX_SOLVED = 30  # unknowns of a linear system, whose graph grows as the cube of their number


def column_of(values: Any) -> casadi.SX:
    """Symbols and numbers, of any shape, as one CasADi column."""
    entries = np.asarray(unwrap(values), dtype=object).ravel()
    if not has_symbols(entries):
        return casadi.SX(casadi.DM(entries.astype(float)))
    return casadi.vcat(
        [each.expression if type(each) is Scalar else float(each) for each in entries]
    )


def scalars_of(column: casadi.SX, is_condition: bool = False) -> np.ndarray:
    """A CasADi column as a NumPy vector of symbols."""
    array = np.empty(column.numel(), dtype=object)
    if array.size:
        entries = casadi.vertsplit(casadi.densify(column))
        array[:] = [Scalar(entry, is_condition) for entry in entries]
    return array


def has_symbols(value: Any) -> bool:
    """Whether there is a symbol anywhere in a scalar, an array or nested lists."""
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    value = unwrap(value)
    if isinstance(value, np.ndarray):
        return value.dtype == object and Scalar in map(type, value.flat)
    return isinstance(value, Scalar)


def unwrap(value: Any) -> Any:
    """The value with each `Array` replaced by its NumPy array of objects."""
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    return value.array if isinstance(value, Array) else value


def wrap(value: Any) -> Any:
    """The value with each NumPy array of floats or objects made an `Array`."""
    if type(value) in (list, tuple):
        return type(value)(map(wrap, value))
    if type(value) is np.ndarray and value.dtype in (object, float):
        return Array(value.astype(object, copy=False)) if value.ndim else value[()]
    return value


def as_numbers(value: Any) -> Any:
    """The value, which holds no symbol, with each array of objects made an array of floats."""
    if type(value) in (list, tuple):
        return type(value)(map(as_numbers, value))
    value = unwrap(value)
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(object) else value


def elementwise(name: str, *arguments: Any) -> Any:
    """One operation on whole columns, which is far quicker than one for each entry."""
    arrays = [np.asarray(unwrap(argument), dtype=object) for argument in arguments]
    if name not in OPERATIONS:
        refuse(f"calls {name}, which has no symbolic form")
    if name == "add" and all(map(_has_condition, arrays)):
        refuse("adds truth values")  # for NumPy that is their "or", and for CasADi a count
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if not math.prod(shape):
        return np.empty(shape, dtype=object)
    columns = [column_of(a if a.size == 1 else np.broadcast_to(a, shape)) for a in arrays]
    result = scalars_of(OPERATIONS[name](*columns), is_condition=name in CONDITIONS)
    return result.reshape(shape) if shape else result[0]


def _has_condition(array: np.ndarray) -> bool:
    return any(getattr(entry, "is_condition", isinstance(entry, bool)) for entry in array.flat)


def _arithmetic(name: str, reflected: bool = False) -> Callable[["Scalar", Any], Any]:
    """An operator on two scalars that is spared NumPy's dispatch."""
    operation = OPERATIONS[name]
    ufunc = getattr(np, name)

    def method(self: "Scalar", other: Any) -> Any:
        if self.is_condition or not isinstance(other, Scalar | float | int):
            return ufunc(other, self) if reflected else ufunc(self, other)
        value = other.expression if isinstance(other, Scalar) else float(other)
        pair = (value, self.expression) if reflected else (self.expression, value)
        return Scalar(operation(*pair))

    return method


class Scalar(NDArrayOperatorsMixin):
    """One symbol. It refuses to become a number, where a bare CasADi symbol would give NaN."""

    __add__ = __iadd__ = _arithmetic("add")
    __radd__ = _arithmetic("add", reflected=True)
    __sub__ = __isub__ = _arithmetic("subtract")
    __rsub__ = _arithmetic("subtract", reflected=True)
    __mul__ = __imul__ = _arithmetic("multiply")
    __rmul__ = _arithmetic("multiply", reflected=True)
    __truediv__ = __itruediv__ = _arithmetic("divide")
    __pow__ = _arithmetic("power")

    def __init__(self, expression: Any, is_condition: bool = False) -> None:
        self.expression = expression
        self.is_condition = is_condition

    def __bool__(self) -> bool:
        return decide(self.expression)

    def _as_number(self, *_: Any) -> NoReturn:
        refuse("needs a plain number, where the trace has a symbol")

    __float__ = __int__ = __round__ = _as_number

    def item(self) -> "Scalar":
        """As for NumPy's scalars."""
        return self

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """NumPy's functions on an array of objects look for a method of their own name."""
        if name not in OPERATIONS:
            raise AttributeError(name)
        return partial(elementwise, name, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or any(isinstance(value, Array) for value in inputs):
            return NotImplemented
        return _apply(ufunc, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if Array in types:
            return NotImplemented
        return unwrap(_dispatch(function, arguments, options))


class Array(NDArrayOperatorsMixin):
    """An array of symbols and numbers that also passes through sparse products and np.where."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Symbols give a lone object, which makes scipy.sparse leave a product to `__rmatmul__`."""
        return np.array(object()) if has_symbols(self) else self.array.astype(dtype or float)

    def __bool__(self) -> bool:
        return bool(self.array)

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return map(wrap, self.array)

    def __getitem__(self, index: Any) -> Any:
        return wrap(self.array[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Array):  # a mask, as in x[x < 0] = 0
            if np.ndim(unwrap(value)):
                refuse("selects entries by a test of the state")
            self.array[...] = elementwise("where", index, value, self)
            return
        value = unwrap(value)
        is_lone = isinstance(value, np.ndarray) and value.size == 1
        self.array[index] = value.item() if is_lone else value

    def astype(self, dtype: Any, **options: Any) -> Any:
        """A conversion to float leaves symbols as they are."""
        kind = object if np.dtype(dtype) == float else dtype
        return wrap(self.array.astype(kind, **options))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in ("max", "min", "clip", "dot"):
            return partial(getattr(np, name), self)
        member = getattr(self.array, name)
        if callable(member):
            return lambda *arguments, **options: wrap(member(*unwrap(arguments), **options))
        return wrap(member)

    def __rmul__(self, other: Any) -> Any:
        """For SciPy's sparse matrices, unlike its sparse arrays, * is the matrix product."""
        return self.__rmatmul__(other) if sparse.isspmatrix(other) else np.multiply(other, self)

    def __rmatmul__(self, matrix: Any) -> Any:
        if np.ndim(matrix) != 2 or self.array.ndim != 1 or has_symbols(matrix):
            return wrap(unwrap(matrix) @ self.array)
        matrix = as_numbers(matrix)
        if np.iscomplexobj(matrix):
            refuse("uses a complex matrix")
        constant = casadi.DM(sparse.csc_matrix(matrix, dtype=float).tocoo().tocsc())
        return Array(scalars_of(casadi.mtimes(constant, column_of(self.array))))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and isinstance(inputs[1], Array) and not options:
            return inputs[1].__rmatmul__(inputs[0])
        if method != "__call__" or ufunc is np.matmul:
            return wrap(getattr(ufunc, method)(*unwrap(inputs), **options))
        return wrap(_apply(ufunc, inputs, options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _dispatch(function, arguments, options)


def _apply(ufunc: np.ufunc, inputs: Any, options: dict[str, Any]) -> Any:
    """A NumPy ufunc, with `out` as in `x += y`."""
    target = options.pop("out", (None,))[0]
    if not has_symbols(inputs):
        result = ufunc(*as_numbers(inputs), **options)
    elif options:
        refuse(f"calls {ufunc.__name__} with the option {', '.join(options)}")
    else:
        result = elementwise(ufunc.__name__, *inputs)
    if not isinstance(target, np.ndarray | Array):
        return result
    target[...] = result
    return target


def _dispatch(function: Any, arguments: Any, options: Any) -> Any:
    """A NumPy function that is not a ufunc."""
    if function is np.dot and len(arguments) == 2 and np.ndim(arguments[0]) == 2:
        return arguments[0] @ arguments[1]
    options = {key: unwrap(value) for key, value in options.items()}
    arguments = unwrap(arguments)
    is_symbolic = has_symbols([arguments, list(options.values())])
    if is_symbolic and function in _FUNCTIONS:
        return wrap(_FUNCTIONS[function](*arguments, **options))
    undispatched = getattr(function, "__wrapped__", function)
    try:
        return wrap(undispatched(*arguments, **options))
    except (TypeError, ValueError, AttributeError):
        if is_symbolic:
            raise
    # Objects are tried first, since a function may change its argument or return a view of it.
    return wrap(function(*as_numbers(arguments), **options))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, bound in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        if bound is not None:
            a = elementwise(name, a, bound)
    return a


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = elementwise("where", condition, choice, result)
    return result


def _extreme(name: str, a: Any, axis: int | None = None) -> Any:
    """np.max or np.min."""
    entries = np.asarray(a, dtype=object)
    result, *others = entries.ravel() if axis is None else np.moveaxis(entries, axis, 0)
    for other in others:
        result = elementwise(name, result, other)
    return result


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    """fp₀ + Σ slopeₖ (clip(x, xpₖ, xpₖ₊₁) − xpₖ). On a knot, its derivative is the mean slope."""
    if has_symbols(xp):
        refuse("interpolates between points that move")
    knots = np.asarray(xp, dtype=float)
    points = np.asarray(x, dtype=object)
    if not (np.diff(knots) > 0).all():
        refuse("interpolates between points that do not increase")
    if knots.size * points.size > _MAX_SEGMENTS:
        refuse(f"interpolates in too long a table (at most {_MAX_SEGMENTS:,} segments in all)")
    values = column_of(fp)
    starts = casadi.DM(knots[:-1])
    ends = casadi.DM(knots[1:])
    slopes = casadi.diff(values) / (ends - starts)
    results = []
    for point in casadi.vertsplit(column_of(points)):
        covered = casadi.fmin(casadi.fmax(point, starts), ends) - starts
        results.append(values[0] + casadi.dot(slopes, covered))
    result = scalars_of(casadi.vcat(results)).reshape(points.shape)
    if left is not None:
        result = elementwise("where", elementwise("less", points, knots[0]), left, result)
    if right is not None:
        result = elementwise("where", elementwise("greater", points, knots[-1]), right, result)
    return result


def _solve(a: Any, b: Any) -> np.ndarray:
    """np.linalg.solve, for one matrix."""
    n = len(a)
    if n > _MAX_SOLVED:
        refuse(f"solves a linear system of more than {_MAX_SOLVED} unknowns")
    shape = np.asarray(b, dtype=object).shape
    matrix = casadi.sparsify(column_of(a).reshape((n, n)).T)
    sides = column_of(b).reshape((-1, n)).T
    return scalars_of(casadi.vec(casadi.solve(matrix, sides).T)).reshape(shape)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(elementwise, "where"),
    np.clip: _clip,
    np.select: _select,
    np.interp: _interp,
    **dict.fromkeys((np.max, np.amax), partial(_extreme, "maximum")),
    **dict.fromkeys((np.min, np.amin), partial(_extreme, "minimum")),
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}
