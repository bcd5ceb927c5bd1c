"""What each statement of an XPPAUT file declares."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from romgen._model.xpp.formulas import RESERVED, UserFunction
from romgen._model.xpp.lines import Statement
from romgen._model.xpp.parser import NAME, NUMBER, Node, parse
from romgen._support import name_list
from surrogates import RomgenError

_ODE = re.compile(rf"d\s*({NAME})\s*/\s*d\s*t\s*=(.*)|({NAME})\s*'\s*=(.*)")
_QUANTITY = re.compile(rf"(!?)\s*({NAME})\s*=(.*)")
_FUNCTION = re.compile(rf"({NAME})\s*\(([^()=]*)\)\s*=(.*)")
_COMMAND = re.compile(r"([^\s=/'(]+)(?:\s+(.*))?")
_EVENT = re.compile(r"[+-]?\d\s+(\{[^{}]*\}\s*|[^{}]+)\{([^{}]*)\}")
_DAE = "algebraic equations (a DAE) are not supported. Solve them for the unknown quantity."
_VOLTERRA = "Volterra integral equations are not supported. Rewrite the kernel as ODEs."
_MAP = "this is a discrete map, which is not supported. Give differential equations."
# XPPAUT tells its keywords apart by their first letters.
_REFUSED = {
    "w": "wiener is noise, which is not supported. Declare it with par, and make it the input.",
    "ma": "a markov variable is noise, which is not supported. Use its mean-field equations.",
    "ta": "a table is not supported. Write it as a function, or make it a parameter and the input.",
    "sp": "special (conv, sparse and the like) is not supported. Write it with sum and shift.",
    "ex": "export to a compiled library (dll) is not supported. Write the equations in the file.",
    "gr": "a group is not supported. Write its equations out.",
    "so": _DAE,
    "v": _VOLTERRA,
}
_NO_BEARING = ("b", "se", "on")  # boundary conditions, named sets, and columns to save


class Formula(NamedTuple):
    """A formula's tree, and its line in the file."""

    line: int
    tree: Node


def _pairs(text: str) -> Iterator[tuple[str, str | None]]:
    """name=value items, between commas or spaces."""
    packed = "=".join(part.strip() for part in text.split("="))
    for item in packed.replace(",", " ").split():
        name, equals, value = item.partition("=")
        yield name, value.rstrip(";") if equals else None


class Declarations:
    """The declarations of one file."""

    def __init__(self) -> None:
        self.constants: dict[str, float] = {}
        self._commented: dict[str, str] = {}
        self.functions: dict[str, UserFunction] = {}
        self.rates: dict[str, Formula] = {}
        self.fixed: dict[str, Formula] = {}  # XPPAUT's term for name=formula
        self.derived: dict[str, Formula] = {}  # !name=formula
        self.auxiliary: dict[str, Formula] = {}
        self.initial: dict[str, Formula] = {}
        self.events: list[tuple[Formula, list[str]]] = []  # each condition, and what it sets
        self.parameter_order: list[str] = []  # constants and derived parameters, as declared
        self.notices: dict[str, str] = {}
        self._declared: set[str] = set()

    def add(self, statement: Statement) -> None:
        """Take in one statement."""
        line = statement.line
        text = statement.text
        if text.startswith("@"):
            for option, value in _pairs(text[1:]):
                if option.startswith("meth") and (value or "").startswith("d"):  # method=discrete
                    raise RomgenError(_MAP)
        elif re.match(r"0\s*=", text):
            raise RomgenError(_DAE)
        elif re.search(r"\bint\s*[{\[]", text):
            raise RomgenError(_VOLTERRA)
        elif ode := _ODE.fullmatch(text):
            name = self._new(ode[1] or ode[3])
            self.rates[name] = Formula(line, parse(ode[2] or ode[4] or ""))
        elif quantity := _QUANTITY.fullmatch(text):
            is_derived, name, formula = quantity.groups()
            table = self.derived if is_derived else self.fixed
            table[self._new(name)] = Formula(line, parse(formula))
            if is_derived:
                self.parameter_order.append(name)
        elif function := _FUNCTION.fullmatch(text):
            name, arguments, body = function.groups()
            self._function(statement, name, "".join(arguments.split()), body)
        elif (command := _COMMAND.fullmatch(text)) and command[1].isprintable():
            self._command(statement, command[1], command[2] or "")
        else:
            raise RomgenError(f"cannot read {text[:40]!r}. Correct it, or comment it out with #.")

    def _new(self, name: str) -> str:
        """Declare a name, which must be free."""
        if name in self._declared or name in RESERVED:
            taken = "is built in" if name in RESERVED else "is declared twice"
            raise RomgenError(f"{name} {taken}, and XPPAUT ignores case. Use another name.")
        self._declared.add(name)
        return name

    def _number(self, name: str, text: str | None) -> float:
        """XPPAUT reads as much of a value as is a number, and takes 0 where none of it is."""
        found = re.match(rf"[+-]?{NUMBER}", text or "")
        value = float(found[0]) if found else 0.0
        self.notices.pop(name, None)
        if text is not None and not (found and found[0] == text):
            self.notices[name] = f"{name}={text[:40]} is read as {value:g}, as XPPAUT reads it."
        return value

    def _function(self, statement: Statement, name: str, arguments: str, body: str) -> None:
        """name(arguments)=body, which is a function or, as x(0)=..., an initial value."""
        if arguments == "t+1":
            raise RomgenError(_MAP)
        if arguments == "0":
            value = parse(body) if statement.in_array else self._number(name, "".join(body.split()))
            self.initial[name] = Formula(statement.line, value)
        elif re.fullmatch(rf"{NAME}(,{NAME})*", arguments):
            names = tuple(name_list(arguments.split(","), "arguments"))
            self.functions[self._new(name)] = UserFunction(names, parse(body))
        else:
            raise RomgenError(f"the arguments of {name} must be names. Correct them.")

    def _command(self, statement: Statement, word: str, remainder: str) -> None:
        """A statement that begins with a keyword: par, number, init, aux, global and so on."""
        line = statement.line
        if word.startswith(("p", "n")):
            self._constants(statement, remainder)
        elif word.startswith("i"):
            for name, value in _pairs(remainder.partition("%")[0]):
                name = name.removesuffix("(0)")
                self.initial[name] = Formula(line, self._number(name, value))
        elif word.startswith("au"):
            name, _, formula = remainder.partition("=")
            if not re.match(r"\w", name):
                raise RomgenError("this aux has no name. Write aux name=formula.")
            self.auxiliary["".join(name.split())] = Formula(line, parse(formula))
        elif cause := _REFUSED.get(word[:2], _REFUSED.get(word[0])):
            raise RomgenError(cause)
        elif word.startswith("g"):
            self._event(line, remainder)
        elif word.isdigit() and not self._declared:
            raise RomgenError("this is XPPAUT's old format. Write each equation as x'=...")
        elif not word.startswith(_NO_BEARING):
            self.notices[f"line {line}"] = f"Line {line} ({statement.text[:30]}) is ignored."

    def _event(self, line: int, text: str) -> None:
        event = _EVENT.fullmatch(text)
        if event is None:
            raise RomgenError("cannot read this event. Write global 1 condition {name=value}.")
        condition, actions = event.groups()
        assignments = [action for action in actions.split(";") if "=" in action]
        targets = [assignment.partition("=")[0].strip() for assignment in assignments]
        self.events.append((Formula(line, parse(condition.strip().strip("{}"))), targets))

    def _constants(self, statement: Statement, text: str) -> None:
        text, _, comment = text.partition("%")
        for name, value in _pairs(text):
            if not re.fullmatch(NAME, name):
                self.notices[f"line {statement.line}"] = (
                    f"On line {statement.line}, {name[:30]!r} is not a name and is ignored."
                )
            elif value is not None or name not in self.constants:
                self.constants[self._new(name)] = self._number(name, value)
                self.parameter_order.append(name)
        # XPPAUT reads on past a comment sign here, and some files rely on it.
        self._commented |= {n: v for n, v in _pairs(f"{comment} {statement.comment}") if v}

    def commented_constants(self) -> dict[str, float]:
        """The constants that only a comment on a `par` line declares."""
        names = sorted(self._commented.keys() - self._declared - {"t"})
        return {
            name: float(self._commented[name])
            for name in names
            if re.fullmatch(rf"[+-]?{NUMBER}", self._commented[name])
        }
