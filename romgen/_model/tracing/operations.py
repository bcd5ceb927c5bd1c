"""NumPy's elementwise functions on CasADi columns, by their names in NumPy."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi
from casadi import SX

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_IN_CASADI = "exp expm1 log log1p log10 fabs sign floor ceil erf fmod"


def _is_sum_of_squares(value: SX) -> bool:
    waiting = [value]
    while waiting:
        term = waiting.pop()
        if term.op() == casadi.OP_ADD:
            waiting += [term.dep(0), term.dep(1)]
        elif term.op() != casadi.OP_SQ:
            return False
    return True


def _flat_at_zero(base: SX, root: SX) -> SX:
    """A root of `base`, whose derivative is 0 where the chain rule would give ∞ · 0.

    That is so for √max(h, 0) below zero, and for a Euclidean norm at the origin, as for abs.
    """
    if base.op() == casadi.OP_FMAX:
        for k in range(2):
            if base.dep(k).is_zero():
                return casadi.if_else(base.dep(1 - k) < 0, 0, root)
    if _is_sum_of_squares(base):
        return casadi.if_else(base <= 0, 0, root)
    return root


def _roots(bases: SX, roots: SX) -> SX:
    if bases.is_scalar():
        return _flat_at_zero(bases, roots)
    return casadi.vcat(list(map(_flat_at_zero, casadi.vertsplit(bases), casadi.vertsplit(roots))))


def _sqrt(x: SX) -> SX:
    return _roots(x, casadi.sqrt(x))


def _power(base: Any, exponent: Any) -> SX:
    power = base**exponent
    exponent = SX(exponent)
    is_root = exponent.is_scalar() and exponent.is_constant() and 0 < float(exponent) < 1
    return _roots(base, power) if is_root else power


def _expit(x: SX) -> SX:
    return casadi.if_else(x < 0, casadi.exp(x) / (1 + casadi.exp(x)), 1 / (1 + casadi.exp(-x)))


def _logaddexp(a: SX, b: SX) -> SX:
    from_a = a + casadi.log1p(casadi.exp(b - a))
    from_b = b + casadi.log1p(casadi.exp(a - b))
    return casadi.if_else(a < b, from_b, from_a)


def _copysign(size: SX, sign: SX) -> SX:
    return casadi.if_else(sign < 0, -casadi.fabs(size), casadi.fabs(size))


CONDITIONS: dict[str, Callable[..., Any]] = {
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
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in (*_TRIGONOMETRIC, *_SAME_IN_CASADI.split())},
    **{f"arc{name}": getattr(casadi, f"a{name}") for name in _TRIGONOMETRIC},
    **CONDITIONS,
    **dict.fromkeys(("power", "float_power"), _power),
    **dict.fromkeys(("maximum", "fmax"), casadi.fmax),
    **dict.fromkeys(("minimum", "fmin"), casadi.fmin),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: x * (180 / math.pi)),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": lambda a, b: casadi.floor(a / b),
    "remainder": lambda a, b: a - b * casadi.floor(a / b),
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "square": lambda x: x * x,
    "sqrt": _sqrt,
    "cbrt": lambda x: casadi.sign(x) * casadi.fabs(x) ** (1 / 3),
    "reciprocal": lambda x: 1 / x,
    "absolute": casadi.fabs,
    "copysign": _copysign,
    "trunc": lambda x: casadi.sign(x) * casadi.floor(casadi.fabs(x)),
    "heaviside": lambda x, at_zero: casadi.if_else(x == 0, at_zero, x > 0),
    "arctan2": casadi.atan2,
    "hypot": lambda a, b: _sqrt(a * a + b * b),
    "log2": lambda x: casadi.log(x) / math.log(2),
    "exp2": lambda x: 2.0**x,
    "expit": _expit,
    "logaddexp": _logaddexp,
    "where": casadi.if_else,
}
