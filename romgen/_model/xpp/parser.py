"""XPPAUT's formulas as trees, by XPPAUT's precedence.

From loosest to tightest, each level grouping from the left:
+ - |, then * / & with a leading minus and `not`, then ^ with the comparisons.
"""

import re
from dataclasses import dataclass
from typing import NoReturn

from surrogates import RomgenError

MAX_NESTING = 100  # the parser recurses on brackets, and Python limits recursion
NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
INDEX = "i'"  # the index of a sum
_TOKEN = re.compile(rf"{NUMBER}|i'|{NAME}|\*\*|[<>=!]=|.", re.DOTALL)
_LEVELS = (("+", "-", "|"), ("*", "/", "&"), ("^", "**", "<", ">", "<=", ">=", "==", "!="))
# if(a)then(b)else(c) and sum(a,b)of(c): the arguments in the first bracket, and the words after it.
_KEYWORD_CALLS = {"if": (1, ("then", "else")), "sum": (2, ("of",))}


@dataclass(frozen=True)
class Call:
    """A function, or one of: - (negation), not, if (condition, then, else), sum (from, to, of)."""

    name: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Chain:
    """Operands with an operator between each two, applied from the left."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]


Node = float | str | Call | Chain


def parse(text: str) -> Node:
    """The tree of a formula in lower case."""
    parser = _Parser("".join(text.split()))
    tree = parser.level(0)
    parser.expect("")
    return tree


class _Parser:
    """Recursive descent over the tokens of one formula."""

    def __init__(self, text: str) -> None:
        self._tokens = [*_TOKEN.findall(text), ""]
        self._position = 0
        self._depth = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._position]

    def _take(self) -> str:
        self._position += 1
        return self._tokens[self._position - 1]

    def _refuse(self, expected: str) -> NoReturn:
        before = "".join(self._tokens[max(self._position - 6, 0) : self._position])[-30:]
        found = repr(self._next[:30]) if self._next else "the end of the line"
        where = f"after {before!r}" if before else "at the start of the formula"
        remedy = "Correct the formula."
        if self._next in ("-", "+"):
            remedy = "XPPAUT needs brackets round a signed operand, as in 2*(-3)."
        raise RomgenError(f"expected {expected} {where}, but found {found}. {remedy}")

    def expect(self, token: str) -> None:
        """Pass over this token; the empty one is the end."""
        if self._next != token:
            self._refuse(repr(token) if token else "an operator")
        self._take()

    def level(self, level: int, signed: bool = True) -> Node:
        """The operands of one precedence level. Only the first of a formula can have a sign."""
        if level == len(_LEVELS):
            return self._primary()
        prefixes = []
        if level == len(_LEVELS) - 1:
            if signed and self._next in ("-", "+") and self._take() == "-":
                prefixes.append("-")  # a leading plus is taken and dropped
            if self._next == "not":
                prefixes.append(self._take())
        operands = [self.level(level + 1, signed)]
        operators = []
        while self._next in _LEVELS[level]:
            operators.append(self._take())
            operands.append(self.level(level + 1, signed=False))
        node = Chain(tuple(operands), tuple(operators)) if operators else operands[0]
        for prefix in reversed(prefixes):
            node = Call(prefix, (node,))
        return node

    def _bracketed(self, count: int | None = None) -> tuple[Node, ...]:
        """Formulas between commas, in brackets: `count` of them, or any number."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise RomgenError(
                f"brackets are nested past the limit of {MAX_NESTING}. Split the formula."
            )
        self.expect("(")
        nodes = [self.level(0)]
        while (self._next == ",") if count is None else (len(nodes) < count):
            self.expect(",")
            nodes.append(self.level(0))
        self.expect(")")
        self._depth -= 1
        return tuple(nodes)

    def _primary(self) -> Node:
        if self._next == "(":
            return self._bracketed(1)[0]
        if re.fullmatch(NUMBER, self._next):
            return float(self._take())
        if self._next != INDEX and not re.fullmatch(NAME, self._next):
            self._refuse("a number, a name or a bracket")
        name = self._take()
        if self._next != "(":
            return name
        count, keywords = _KEYWORD_CALLS.get(name, (None, ()))
        arguments = self._bracketed(count)
        for keyword in keywords:
            self.expect(keyword)
            arguments += self._bracketed(1)
        return Call(name, arguments)
