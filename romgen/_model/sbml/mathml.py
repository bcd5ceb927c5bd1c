"""SBML's MathML, as libsbml reads it, turned into CasADi expressions."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import casadi
import libsbml
from casadi import SX

from romgen._model.description import TIME, Macro, OperationLimit
from surrogates import RomgenError

_AVOGADRO = 6.02214179e23  # the value that SBML Level 3 fixes
_MAX_NESTED_FUNCTIONS = 100  # each is translated by a recursive call, and Python limits those
_MAX_FACTORIAL = 170  # the largest that a double holds
_FACTORIAL_OPERATIONS = 1000  # a bound on those of its product
_WHOLE_TO = 1e-9  # the rounding error allowed in a factorial's argument


def _chain(compare: Callable[[SX, SX], SX]) -> Callable[..., SX]:
    """a < b < c."""
    return lambda *x: reduce(casadi.logic_and, (compare(*pair) for pair in pairwise(x)), SX(1))


def _piecewise(*pieces: SX) -> SX:
    """value, condition, value, condition, …, and perhaps a value for otherwise."""
    result = pieces[-1] if len(pieces) % 2 else SX(math.nan)
    for k in reversed(range(len(pieces) // 2)):
        result = casadi.if_else(pieces[2 * k + 1], pieces[2 * k], result)
    return result


def _factorial(n: SX) -> SX:
    """n! for a whole number, and NaN for any other."""
    factors = (casadi.if_else(n > k - 0.5, k, 1) for k in range(2, _MAX_FACTORIAL + 2))
    nearest = casadi.floor(casadi.fabs(n) + 0.5)
    is_whole = casadi.fabs(n - nearest) < _WHOLE_TO
    return casadi.if_else(is_whole, reduce(operator.mul, factors), math.nan)


def _root(degree: SX, x: SX) -> SX:
    """An odd root is real for a negative x too."""
    if degree.is_constant() and float(degree) % 2 == 1:
        return casadi.sign(x) * casadi.fabs(x) ** (1 / degree)
    return x ** (1 / degree)


def _reciprocal(function: Callable[[SX], SX]) -> Callable[[SX], SX]:
    return lambda x: 1 / function(x)


def _of_reciprocal(function: Callable[[SX], SX]) -> Callable[[SX], SX]:
    return lambda x: function(1 / x)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRIC, strict=True))
_FUNCTIONS: dict[str, Callable[..., SX]] = {
    **{name: getattr(casadi, name) for name in (*_TRIGONOMETRIC, "exp", "floor")},
    **{f"arc{name}": getattr(casadi, f"a{name}") for name in _TRIGONOMETRIC},
    **{name: _reciprocal(getattr(casadi, of)) for name, of in _RECIPROCALS.items()},
    **{f"arc{n}": _of_reciprocal(getattr(casadi, f"a{of}")) for n, of in _RECIPROCALS.items()},
    "abs": casadi.fabs,
    "ceiling": casadi.ceil,
    "ln": casadi.log,
    "log": lambda base, x: casadi.log(x) / casadi.log(base),
    "power": operator.pow,
    "root": _root,
    "factorial": _factorial,
    "piecewise": _piecewise,
    "max": lambda *x: reduce(casadi.fmax, x),
    "min": lambda *x: reduce(casadi.fmin, x),
    "rem": casadi.fmod,
    "quotient": lambda a, b: casadi.sign(a / b) * casadi.floor(casadi.fabs(a / b)),
}
_OPERATORS: dict[str, Callable[..., SX]] = {
    **{f"function_{name}": function for name, function in _FUNCTIONS.items()},
    "plus": lambda *x: reduce(operator.add, x, SX(0)),
    "times": lambda *x: reduce(operator.mul, x, SX(1)),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": operator.truediv,
    "power": operator.pow,
    "logical_and": lambda *x: reduce(casadi.logic_and, x, SX(1)),
    "logical_or": lambda *x: reduce(casadi.logic_or, x, SX(0)),
    "logical_xor": lambda *x: reduce(lambda a, b: a != (b != 0), x, SX(0)),
    "logical_not": casadi.logic_not,
    "logical_implies": lambda a, b: casadi.logic_or(casadi.logic_not(a), b),
    "relational_eq": _chain(operator.eq),
    "relational_neq": operator.ne,
    "relational_lt": _chain(operator.lt),
    "relational_leq": _chain(operator.le),
    "relational_gt": _chain(operator.gt),
    "relational_geq": _chain(operator.ge),
    "constant_e": lambda: SX(math.e),
    "constant_pi": lambda: SX(math.pi),
    "constant_true": lambda: SX(1),
    "constant_false": lambda: SX(0),
    "name_avogadro": lambda: SX(_AVOGADRO),
}
_BY_TYPE = {getattr(libsbml, f"AST_{name.upper()}"): f for name, f in _OPERATORS.items()}


class Translator:
    """Translates the formulas of one model, and each of its functions once."""

    def __init__(self, model: Any, symbol: Callable[[str], SX]) -> None:
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._symbol = symbol
        self._limit = OperationLimit()
        self._macros: dict[str, Macro] = {}
        self._call_stack: list[str] = []

    def formula(self, root: Any, scope: dict[str, SX] | None = None) -> SX:
        """The expression for a tree, where `scope` holds the names that hide global ones."""
        # libsbml nests a long sum too deeply for recursion, so each node is visited twice: first
        # to queue its children, and then to replace their values by its own.
        values: list[SX] = []
        waiting = [(root, False)]
        while waiting:
            node, has_arguments = waiting.pop()
            n_children = node.getNumChildren()
            if has_arguments:
                first = len(values) - n_children
                values[first:] = [self._apply(node, values[first:], scope or {})]
            else:
                self._limit.spend(1)
                waiting.append((node, True))
                waiting += [(node.getChild(k), False) for k in reversed(range(n_children))]
        return values[0]

    def _apply(self, node: Any, arguments: list[SX], scope: dict[str, SX]) -> SX:
        kind = node.getType()
        name = node.getName()
        if kind == libsbml.AST_NAME:
            return scope[name] if name in scope else self._symbol(name or "")
        if node.isNumber():
            return SX(node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return self._symbol(TIME)
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise RomgenError(
                "The model uses a delay, and delay equations are not supported. "
                "Replace the delay by a chain of first-order steps."
            )
        if self._is_rate_of(node) and len(arguments) == 1:
            if self._call_stack or not arguments[0].is_symbolic():
                raise RomgenError("rateOf must be applied to a quantity's name. Correct the call.")
            return self._symbol(f"rateOf({arguments[0].name()})")
        if kind == libsbml.AST_FUNCTION:
            return self._limit.call(name, self._macro(name), arguments)
        try:
            if kind == libsbml.AST_FUNCTION_FACTORIAL:
                self._limit.spend(_FACTORIAL_OPERATIONS)
            return SX(_BY_TYPE[kind](*arguments))
        except (KeyError, TypeError, NotImplementedError):
            raise RomgenError(
                f"The MathML operator {name or node.getOperatorName()} with {len(arguments)} "
                "argument(s) is not supported. Correct the formula."
            ) from None

    def _is_rate_of(self, node: Any) -> bool:
        """Before Level 3 Version 2, tools write rateOf as an annotated function with a NaN body."""
        if node.getType() == libsbml.AST_FUNCTION and node.getName() in self._definitions:
            return "wiki/Derivative" in self._definitions[node.getName()].getAnnotationString()
        return node.getType() == libsbml.AST_FUNCTION_RATE_OF

    def _macro(self, name: str) -> Macro:
        if name in self._macros:
            return self._macros[name]
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise RomgenError(f"The function {name} is called but not defined. Define it.")
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            raise RomgenError(
                f"The function {name} draws random numbers, and noise is not supported. "
                "Put a parameter in its place, and make that the input."
            )
        if name in self._call_stack or len(self._call_stack) >= _MAX_NESTED_FUNCTIONS:
            raise RomgenError(
                f"The function {name} calls itself, or is nested past the limit of "
                f"{_MAX_NESTED_FUNCTIONS} calls. Write it out."
            )
        names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        arguments = [SX.sym("argument") for _ in names]
        self._call_stack.append(name)
        body = self.formula(definition.getBody(), dict(zip(names, arguments, strict=True)))
        self._call_stack.pop()
        self._macros[name] = Macro(arguments, body)
        return self._macros[name]
