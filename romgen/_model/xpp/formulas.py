"""The meaning of XPPAUT's formulas, as CasADi expressions."""

import contextlib
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi
from casadi import SX

from romgen._model.description import TIME, Description, OperationLimit, names_in
from romgen._model.xpp.parser import INDEX, MAX_NESTING, Call, Chain, Node
from romgen._support import require_known
from surrogates import RomgenError

_TINY = 2.23e-15  # what XPPAUT divides by in place of zero
_MAX_HEIGHT = 2 * MAX_NESTING  # of a tree, through its calls; it is evaluated recursively
_NOISE = "draws random numbers, and noise is not supported. Make it a parameter, and the input."
_DELAY = "is a delay, and delay equations are not supported. Use a chain of first-order steps."
_REFUSED = {
    **dict.fromkeys(("ran", "normal", "poisson"), _NOISE),
    **dict.fromkeys(("delay", "del_shft"), _DELAY),
    **dict.fromkeys(
        ("besselj", "bessely", "besseli", "lgamma", "ishift", "set", "hom_bcs"),
        "is not supported. Write the model as a Python function.",
    ),
}


def _guarded_division(x: SX, y: SX) -> SX:
    return x / (y + _TINY * (y == 0))


def _modulo(x: SX, y: SX) -> SX:
    remainder = casadi.fmod(x, y)
    return remainder + y * (remainder < 0)


_SAME_IN_CASADI = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt sign erf"
# Each with its number of arguments.
_FUNCTIONS: dict[str, tuple[int, Callable[..., SX]]] = {
    **{name: (1, getattr(casadi, name)) for name in _SAME_IN_CASADI.split()},
    "-": (1, operator.neg),
    "not": (1, casadi.logic_not),
    "abs": (1, casadi.fabs),
    "ln": (1, casadi.log),
    "flr": (1, casadi.floor),
    "heav": (1, lambda x: x >= 0),
    "erfc": (1, lambda x: 1 - casadi.erf(x)),
    "atan2": (2, casadi.atan2),
    "max": (2, casadi.fmax),
    "min": (2, casadi.fmin),
    "mod": (2, _modulo),
    "if": (3, casadi.if_else),
}
_OPERATORS: dict[str, Callable[[SX, SX], SX]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "**": operator.pow,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": lambda a, b: casadi.logic_and(a != 0, b != 0),
    "|": lambda a, b: casadi.logic_or(a != 0, b != 0),
}
RESERVED = {*_FUNCTIONS, "sum", "shift", "not", "t"}


@dataclass(frozen=True)
class UserFunction:
    """f(a, b) = body."""

    arguments: tuple[str, ...]
    body: Node


class _Size(NamedTuple):
    """Of a tree, with its calls and its sums written out."""

    operations: int
    height: int


class Evaluator:
    """Turns trees into expressions on a description's symbols.

    `sequences` lists the variables, and the constants, in the order that `shift` counts them.
    With `guarded`, a division by zero gives XPPAUT's finite answer.
    """

    def __init__(
        self,
        described: Description,
        functions: Mapping[str, UserFunction],
        sequences: tuple[list[str], ...],
        guarded: bool,
    ) -> None:
        self._described = described
        self._functions = functions
        self._places = {name: (names, k) for names in sequences for k, name in enumerate(names)}
        self._limit = OperationLimit()
        self._function_sizes: dict[str, _Size] = {}
        self._operators = _OPERATORS | {"/": _guarded_division} if guarded else _OPERATORS

    def reserve(self, tree: Node) -> None:
        """Count a formula against the limits, which is much quicker than making it."""
        self._limit.spend(self._size(tree, 0).operations)

    def formula(self, tree: Node) -> SX:
        """The expression for a tree that has been reserved."""
        return self._value(tree, {})

    def _size(self, node: Node, depth: int) -> _Size:
        if not isinstance(node, Call | Chain):
            return _Size(operations=1, height=0)
        self._check_depth(depth)
        children = node.arguments if isinstance(node, Call) else node.operands
        sizes = [self._size(child, depth + 1) for child in children]
        if isinstance(node, Call) and node.name in self._functions:
            if node.name not in self._function_sizes:
                body = self._functions[node.name].body
                self._function_sizes[node.name] = self._size(body, depth + 1)
            sizes.append(self._function_sizes[node.name])
        operations = 1 + sum(size.operations for size in sizes)
        height = 1 + max(size.height for size in sizes)
        if isinstance(node, Call) and node.name == "sum":
            term = sizes[2]
            operations += term.operations * self._known_terms(node)
        self._check_depth(depth + height)
        return _Size(operations, height)

    def _check_depth(self, depth: int) -> None:
        if depth > _MAX_HEIGHT:
            raise RomgenError(
                "a function calls itself, or operations are nested past the limit of "
                f"{_MAX_HEIGHT}. Split the formula into named quantities."
            )

    def _known_terms(self, node: Call) -> int:
        """The length of a sum whose ends need no argument or index, and otherwise 0."""
        if all(self._is_plain(end) for end in node.arguments[:2]):
            with contextlib.suppress(RomgenError):
                first, last = (
                    self._whole_number(end, {}, is_structural=False) for end in node.arguments[:2]
                )
                return max(last - first, 0)
        return 0

    def _is_plain(self, node: Node) -> bool:
        """Whether a tree has no sum, shift or call of the file's own functions."""
        if isinstance(node, Call):
            return node.name in _FUNCTIONS and all(map(self._is_plain, node.arguments))
        return not isinstance(node, Chain) or all(map(self._is_plain, node.operands))

    def _value(self, node: Node, scope: Mapping[str, SX]) -> SX:
        if isinstance(node, Call):
            return self._call(node, scope)
        if isinstance(node, Chain):
            value = self._value(node.operands[0], scope)
            for sign, operand in zip(node.operators, node.operands[1:], strict=True):
                value = self._operators[sign](value, self._value(operand, scope))
            return value
        if not isinstance(node, str):
            return SX(node)
        if node in scope:
            return scope[node]
        if node not in self._places and node in ("t", "pi"):
            return self._described.symbol(TIME) if node == "t" else SX(math.pi)
        require_known([node], self._places, "name")
        return self._described.symbol(node)

    def _call(self, node: Call, scope: Mapping[str, SX]) -> SX:
        name = node.name
        if name == "sum":
            return self._sum(node, scope)
        expected = self._argument_count(name)
        if len(node.arguments) != expected:
            raise RomgenError(
                f"{name} takes {expected} argument(s) but is given {len(node.arguments)}. "
                "Correct the call."
            )
        if name == "shift":
            origin, offset = node.arguments
            return self._shift(origin, self._whole_number(offset, scope))
        values = [self._value(argument, scope) for argument in node.arguments]
        if name not in self._functions:
            _, built_in = _FUNCTIONS[name]
            return built_in(*values)
        # A function's body sees its arguments, and the index of a sum that calls it.
        function = self._functions[name]
        inner = {INDEX: scope[INDEX]} if INDEX in scope else {}
        inner |= dict(zip(function.arguments, values, strict=True))
        return self._value(function.body, inner)

    def _argument_count(self, name: str) -> int:
        """How many arguments a function takes. An unknown or unsupported one is refused."""
        if name == "shift":
            return 2
        if name in _FUNCTIONS:
            count, _ = _FUNCTIONS[name]
            return count
        if name in _REFUSED and name not in self._functions:
            raise RomgenError(f"{name}() {_REFUSED[name]}")
        require_known([name], self._functions, "function")
        return len(self._functions[name].arguments)

    def _sum(self, node: Call, scope: Mapping[str, SX]) -> SX:
        *ends, term = node.arguments
        first, last = (self._whole_number(end, scope) for end in ends)
        unreserved_terms = max(last - first - self._known_terms(node), 0)
        self._limit.spend(unreserved_terms * self._size(term, 0).operations)
        terms = (self._value(term, {**scope, INDEX: SX(k)}) for k in range(first, last + 1))
        return sum(terms, SX(0))

    def _shift(self, name: Node, offset: int) -> SX:
        if not isinstance(name, str) or name not in self._places:
            raise RomgenError("shift needs the name of a variable or a parameter. Correct it.")
        names, place = self._places[name]
        if 0 <= place + offset < len(names):
            return self._described.symbol(names[place + offset])
        return SX(math.nan)  # harmless in the branch of an `if` that is not taken

    def _whole_number(self, node: Node, scope: Mapping[str, SX], is_structural: bool = True) -> int:
        """The end of a sum or the size of a shift, which fixes the parameters that it uses."""
        described = self._described
        value = self._value(node, scope)
        for _ in range(MAX_NESTING):
            if value.is_constant() and math.isfinite(number := float(value)):
                return int(number)
            formulas = {
                name: described.initial.get(name, described.rules.get(name))
                for name in names_in(value)
                if name in described.initial or name in described.rules
            }
            if not formulas or any(name in described.rates for name in formulas):
                break
            for name, formula in formulas.items():
                value = casadi.substitute(value, described.symbol(name), formula)
                if is_structural:
                    described.structural.add(name)
        raise RomgenError(
            "the ends of a sum and the size of a shift must be finite, and made of numbers and "
            "parameters. Correct the formula."
        )
