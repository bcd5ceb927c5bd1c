"""A CasADi expression graph, rewritten in three operations that power series can follow.

They are α a + β b, a · b, and f(a), where f′(a) is itself a node of the tape. Constants are folded,
and a piecewise expression becomes the piece that holds at the point of expansion.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy import special

KINDS = range(4)
INPUT, SUM, PRODUCT, CHAIN = KINDS


class UnknownOperation(Exception):
    """The graph holds an operation that has no power-series rule."""


class Node:
    """A quantity that varies with the tape's inputs. Constants are plain numbers."""

    __slots__ = ("index", "tape", "value")
    __array_ufunc__ = None  # NumPy's scalars leave arithmetic with a node to the node

    def __init__(self, tape: "Tape", index: int, value: float) -> None:
        self.tape = tape
        self.index = index
        self.value = value

    def __add__(self, other: Any) -> "Node":
        if isinstance(other, Node):
            return self.tape.record(SUM, self.value + other.value, self, other, 1, 1)
        return self.tape.record(SUM, self.value + other, self, self, 1, 0)

    def __sub__(self, other: Any) -> "Node":
        if isinstance(other, Node):
            return self.tape.record(SUM, self.value - other.value, self, other, 1, -1)
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return self.tape.record(SUM, other - self.value, self, self, -1, 0)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Node):
            return self.tape.record(PRODUCT, self.value * other.value, self, other)
        if not other:
            return other
        return self.tape.record(SUM, self.value * other, self, self, other, 0)

    def __neg__(self) -> "Node":
        return self * -1.0

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> Any:
        return other * self.through(1 / self.value, lambda y: -(y * y))

    __radd__ = __add__
    __rmul__ = __mul__

    def through(self, value: float, slope: Callable[["Node"], "Node"]) -> "Node":
        """y = f(self), given its value and f′(self) as a function of y."""
        y = self.tape.record(CHAIN, value, self, self)
        # The slope folds to a constant only where it is infinite or zero, and y then stands in.
        self.tape.second[y.index] = getattr(slope(y), "index", y.index)
        return y


def _value(a: Any) -> float:
    return a.value if isinstance(a, Node) else a


def _exp(a: Any) -> Any:
    return a.through(np.exp(a.value), lambda y: y) if isinstance(a, Node) else np.exp(a)


def _log(a: Any) -> Any:
    return a.through(np.log(a.value), lambda y: 1 / a) if isinstance(a, Node) else np.log(a)


def _wave(a: Node, value: float, slope: float, sign: float) -> Node:
    """The solution of y″ = sign · y with this value and slope."""
    return a.through(value, lambda y: a.through(slope, lambda _: sign * y))


def _power(a: Any, p: Any) -> Any:
    """a^p. A whole power is found by squaring, which holds at a = 0 too."""
    if isinstance(p, Node):
        return _exp(p * _log(a)) if _value(a) else np.float64(0)
    if p >= 0 and p % 1 == 0:
        if p < 2:
            return a if p else np.float64(1)
        half = _power(a, p // 2)
        return half * half * a if p % 2 else half * half
    if a.value == 0:
        a.tape.smooth = False
        return a.value**p
    return a.through(a.value**p, lambda y: p * y / a)


def _angle(y: Any, x: Any) -> Node:
    """atan2(y, x), which is atan(y / x) or atan(−x / y), plus a constant."""
    ratio = y / x if abs(_value(x)) > abs(_value(y)) else -x / y
    if not isinstance(ratio, Node):
        return np.arctan2(_value(y), _value(x))
    return ratio.through(np.arctan2(_value(y), _value(x)), lambda _: 1 / (1 + ratio * ratio))


def _select(a: Any, b: Any, first: bool) -> Any:
    """a or b. Where they tie it is their mean, as in CasADi's own derivative."""
    if _value(a) == _value(b):
        return 0.5 * (a + b)
    return a if first else b


def _wrapped(a: Any, b: Any, whole: Callable[[float], float]) -> Any:
    """The remainder of a / b, whose quotient `whole` rounds."""
    return a - whole(_value(a) / _value(b)) * b


_HALF_ROOT_PI = np.sqrt(np.pi) / 2
_RULES: dict[str, Callable[..., Any]] = {
    "ASSIGN": lambda a: a,
    "ADD": lambda a, b: a + b,
    "SUB": lambda a, b: a - b,
    "MUL": lambda a, b: a * b,
    "DIV": lambda a, b: a / b,
    "NEG": lambda a: -a,
    "TWICE": lambda a: 2.0 * a,
    "SQ": lambda a: a * a,
    "INV": lambda a: 1.0 / a,
    "POW": _power,
    "CONSTPOW": _power,
    "SQRT": lambda a: _power(a, 0.5),
    "HYPOT": lambda a, b: _power(a * a + b * b, 0.5),
    "EXP": _exp,
    "EXPM1": lambda a: a.through(np.expm1(a.value), lambda y: y + 1),
    "LOG": _log,
    "LOG1P": lambda a: a.through(np.log1p(a.value), lambda y: 1 / (1 + a)),
    "SIN": lambda a: _wave(a, np.sin(a.value), np.cos(a.value), -1),
    "COS": lambda a: _wave(a, np.cos(a.value), -np.sin(a.value), -1),
    "SINH": lambda a: _wave(a, np.sinh(a.value), np.cosh(a.value), 1),
    "COSH": lambda a: _wave(a, np.cosh(a.value), np.sinh(a.value), 1),
    "TAN": lambda a: a.through(np.tan(a.value), lambda y: 1 + y * y),
    "TANH": lambda a: a.through(np.tanh(a.value), lambda y: 1 - y * y),
    "ASIN": lambda a: a.through(np.arcsin(a.value), lambda y: _power(1 - a * a, -0.5)),
    "ACOS": lambda a: a.through(np.arccos(a.value), lambda y: -_power(1 - a * a, -0.5)),
    "ATAN": lambda a: a.through(np.arctan(a.value), lambda y: 1 / (1 + a * a)),
    "ASINH": lambda a: a.through(np.arcsinh(a.value), lambda y: _power(a * a + 1, -0.5)),
    "ACOSH": lambda a: a.through(np.arccosh(a.value), lambda y: _power(a * a - 1, -0.5)),
    "ATANH": lambda a: a.through(np.arctanh(a.value), lambda y: 1 / (1 - a * a)),
    "ATAN2": _angle,
    "ERF": lambda a: a.through(special.erf(a.value), lambda y: _exp(-(a * a)) / _HALF_ROOT_PI),
    "ERFINV": lambda a: a.through(special.erfinv(a.value), lambda y: _HALF_ROOT_PI * _exp(y * y)),
    "FABS": lambda a: np.sign(a.value) * a,
    "COPYSIGN": lambda a, b: np.sign(_value(a)) * np.copysign(1, _value(b)) * a,
    "FMIN": lambda a, b: _select(a, b, _value(a) < _value(b)),
    "FMAX": lambda a, b: _select(a, b, _value(a) > _value(b)),
    "FMOD": lambda a, b: _wrapped(a, b, np.trunc),
    "REMAINDER": lambda a, b: _wrapped(a, b, np.round),
    "IF_ELSE_ZERO": lambda condition, a: a if _value(condition) else np.float64(0),
}
# Piecewise constant operations, which are folded to their values.
_STEPS = ("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "FLOOR", "CEIL", "SIGN")
_SWITCHES = ("LT", "LE", "FMIN", "FMAX", "FABS", "SIGN")  # where the operands tie, or one is zero
_NAMES = {getattr(casadi, f"OP_{name}"): name for name in (*_RULES, *_STEPS)}


class Tape:
    """A function of one vector, about `point`.

    Node k is of kind[k], with operands first[k] and second[k], and factors[k] if it is a sum.
    `smooth` is false if the point lies on a switch or a branch point of the function.
    """

    def __init__(self, function: casadi.Function, point: np.ndarray) -> None:
        self.kind: list[int] = []
        self.first: list[int] = []
        self.second: list[int] = []
        self.factors: list[tuple[float, float]] = []
        self.values: list[float] = []
        self.level: list[int] = []
        self.smooth = True
        self.outputs = np.full(function.nnz_out(0), -1)  # -1: constant
        inputs = [self.record(INPUT, value) for value in point]
        work: list[Any] = [None] * function.sz_w()
        with np.errstate(all="ignore"):
            for k in range(function.n_instructions()):
                code = function.instruction_id(k)
                source = function.instruction_input(k)
                target = function.instruction_output(k)
                if code == casadi.OP_INPUT:
                    work[target[0]] = inputs[source[1]]
                elif code == casadi.OP_CONST:
                    work[target[0]] = np.float64(function.instruction_constant(k))
                elif code == casadi.OP_OUTPUT:
                    self.outputs[target[1]] = getattr(work[source[0]], "index", -1)
                else:
                    work[target[0]] = self._apply(code, [work[place] for place in source])

    def record(
        self, kind: int, value: float, a: Node | None = None, b: Node | None = None, *factors: float
    ) -> Node:
        """Append a node."""
        first, second = (a.index, b.index) if a and b else (0, 0)
        self.level.append(1 + max(self.level[first], self.level[second]) if a else 0)
        self.kind.append(kind)
        self.first.append(first)
        self.second.append(second)
        self.factors.append((factors[0], factors[1]) if factors else (0, 0))
        self.values.append(value)
        return Node(self, len(self.kind) - 1, value)

    def _apply(self, code: int, operands: list[Any]) -> Any:
        """The node that one CasADi instruction gives, or its value if that is constant."""
        if code not in _NAMES:
            raise UnknownOperation
        name = _NAMES[code]
        varies = any(isinstance(a, Node) for a in operands)
        if varies and name in _SWITCHES:
            other = _value(operands[1]) if len(operands) > 1 else 0
            self.smooth &= bool(_value(operands[0]) != other)
        if varies and name in _RULES:
            return _RULES[name](*operands)
        fold = casadi.DM.unary if len(operands) == 1 else casadi.DM.binary
        return np.float64(float(fold(code, *(casadi.DM(_value(a)) for a in operands))))
