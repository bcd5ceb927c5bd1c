"""The meaning of XPPAUT's formulas, as CasADi expressions."""

import contextlib
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import casadi
from casadi import SX

from romgen._model.description import TIME, Description, OperationLimit, names_in
from romgen._model.xpp.parser import INDEX, MAX_NESTING, Call, Chain, Node
from romgen._support import require_known
from surrogates import RomgenError

_TINY = 2.23e-15  # what XPPAUT divides by in place of zero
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


def _modulo(x: SX, y: SX) -> SX:
    remainder = casadi.fmod(x, y)
    return remainder + y * (remainder < 0)


_SAME = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt sign erf"
_FUNCTIONS: dict[str, tuple[int, Callable[..., SX]]] = {
    **{name: (1, getattr(casadi, name)) for name in _SAME.split()},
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
        self._budget = OperationLimit()
        self._sizes = dict[str, tuple[int, int]]()
        self._operators = _OPERATORS | (
            {"/": lambda a, b: a / (b + _TINY * (b == 0))} if guarded else {}
        )

    def reserve(self, tree: Node) -> None:
        """Count a formula against the limits, which is much quicker than making it."""
        self._budget.spend(self._size(tree, 0)[0])

    def formula(self, tree: Node) -> SX:
        """The expression for a tree that has been reserved."""
        return self._value(tree, {})

    def _size(self, node: Node, depth: int) -> tuple[int, int]:
        """The operations and the height of a tree, with its calls and its sums written out."""
        if not isinstance(node, Call | Chain):
            return 1, 0
        self._check_depth(depth)
        children = node.arguments if isinstance(node, Call) else node.operands
        sizes = [self._size(child, depth + 1) for child in children]
        if isinstance(node, Call) and node.name in self._functions:
            if node.name not in self._sizes:
                self._sizes[node.name] = self._size(self._functions[node.name].body, depth + 1)
            sizes.append(self._sizes[node.name])
        operations = sum(size for size, _ in sizes)
        height = 1 + max(h for _, h in sizes)
        if isinstance(node, Call) and node.name == "sum":
            operations += sizes[2][0] * self._known_terms(node)
        self._check_depth(depth + height)
        return operations + 1, height

    def _check_depth(self, depth: int) -> None:
        if depth > 2 * MAX_NESTING:
            raise RomgenError(
                "a function calls itself, or operations are nested past the limit of "
                f"{2 * MAX_NESTING}. Split the formula into named quantities."
            )

    def _known_terms(self, node: Call) -> int:
        """The length of a sum whose ends need no argument or index, and otherwise 0."""
        if all(self._is_plain(end) for end in node.arguments[:2]):
            with contextlib.suppress(RomgenError):
                first, last = (self._whole(end, {}, note=False) for end in node.arguments[:2])
                return max(last - first, 0)
        return 0

    def _is_plain(self, node: Node) -> bool:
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
        arguments = node.arguments
        function = self._functions.get(node.name)
        if name == "sum":
            first, last = (self._whole(end, scope) for end in arguments[:2])
            unpaid = last - first - self._known_terms(node)
            self._budget.spend(max(unpaid, 0) * self._size(arguments[2], 0)[0])
            terms = (
                self._value(arguments[2], {**scope, INDEX: SX(k)}) for k in range(first, last + 1)
            )
            return sum(terms, SX(0))
        if function is None and name in _REFUSED:
            raise RomgenError(f"{name}() {_REFUSED[name]}")
        if function is None and name != "shift":
            require_known([name], self._functions if name not in _FUNCTIONS else [name], "function")
        count = len(function.arguments) if function else _FUNCTIONS.get(name, (2,))[0]
        if len(arguments) != count:
            raise RomgenError(
                f"{name} takes {count} argument(s) but is given {len(arguments)}. Correct the call."
            )
        if name == "shift":
            return self._shift(arguments[0], self._whole(arguments[1], scope))
        values = [self._value(argument, scope) for argument in arguments]
        if function is None:
            return _FUNCTIONS[name][1](*values)
        index = {INDEX: scope[INDEX]} if INDEX in scope else {}
        return self._value(
            function.body, index | dict(zip(function.arguments, values, strict=True))
        )

    def _shift(self, name: Node, offset: int) -> SX:
        if not isinstance(name, str) or name not in self._places:
            raise RomgenError("shift needs the name of a variable or a parameter. Correct it.")
        names, place = self._places[name]
        if 0 <= place + offset < len(names):
            return self._described.symbol(names[place + offset])
        return SX(math.nan)  # harmless in the branch of an `if` that is not taken

    def _whole(self, node: Node, scope: Mapping[str, SX], note: bool = True) -> int:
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
                described.structural |= {name} if note else set()
        raise RomgenError(
            "the ends of a sum and the size of a shift must be finite, and made of numbers and "
            "parameters. Correct the formula."
        )
