"""XPPAUT .ode files. The text is parsed, and never run."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import casadi

from romgen._model.description import Description, column, names_in
from romgen._model.sbml.xml import refuse_web_page
from romgen._model.xpp.formulas import RESERVED, Evaluator, UserFunction
from romgen._model.xpp.lines import LineError, Statement, statements
from romgen._model.xpp.parser import NAME, NUMBER, Node, parse
from romgen._support import name_list, read_text, require_known
from surrogates import RomgenError

MAX_BYTES = 5_000_000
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


def read(path: Path) -> Description:
    """The description of an .ode file's model."""
    text = read_text(path, MAX_BYTES)
    refuse_web_page(text, path.name)
    try:
        return parse_xpp(text, path.stem)
    except LineError as error:
        raise RomgenError(f"{path.name}, {error}") from None


def parse_xpp(text: str, name: str) -> Description:
    """The description of a file's text."""
    file = _File()
    for statement in statements(text):
        with _at(statement.line):
            file.add(statement)
    if not file.rates:
        raise RomgenError(f"{name} has no differential equation. Write one as x'=... or dx/dt=...")
    described = file.description(name, guarded=False)
    return described if _starts_finite(described) else file.description(name, guarded=True)


def _starts_finite(described: Description) -> bool:
    rates = {f"{name}'": rate for name, rate in described.rates.items()}
    start = described.resolved(described.initial | described.rules | rates)
    values = column(start[name] for name in rates)
    return bool(names_in(values)) or all(map(math.isfinite, casadi.evalf(values).nonzeros()))


@contextmanager
def _at(line: int) -> Iterator[None]:
    try:
        yield
    except RomgenError as error:
        raise LineError(line, str(error)) from None


def _pairs(text: str) -> Iterator[tuple[str, str | None]]:
    """name=value items, between commas or spaces."""
    packed = "=".join(part.strip() for part in text.split("="))
    for item in packed.replace(",", " ").split():
        name, equals, value = item.partition("=")
        yield name, value.rstrip(";") if equals else None


class _File:
    """The declarations of one file, each formula with its line."""

    def __init__(self) -> None:
        self.constants: dict[str, float] = {}
        self.commented: dict[str, str] = {}
        self.functions: dict[str, UserFunction] = {}
        self.rates: dict[str, tuple[int, Node]] = {}
        self.fixed: dict[str, tuple[int, Node]] = {}
        self.derived: dict[str, tuple[int, Node]] = {}
        self.auxiliary: dict[str, tuple[int, Node]] = {}
        self.starts: dict[str, tuple[int, Node]] = {}
        self.events: list[tuple[int, Node, list[str]]] = []
        self.notices: dict[str, str] = {}
        self._declared: set[str] = set()

    def add(self, statement: Statement) -> None:
        """Take in one statement."""
        line = statement.line
        text = statement.text
        if text.startswith("@"):
            if any(k.startswith("meth") and (v or "").startswith("d") for k, v in _pairs(text[1:])):
                raise RomgenError(_MAP)
        elif re.match(r"0\s*=", text):
            raise RomgenError(_DAE)
        elif re.search(r"\bint\s*[{\[]", text):
            raise RomgenError(_VOLTERRA)
        elif ode := _ODE.fullmatch(text):
            self.rates[self._new(ode[1] or ode[3])] = line, parse(ode[2] or ode[4] or "")
        elif quantity := _QUANTITY.fullmatch(text):
            table = self.derived if quantity[1] else self.fixed
            table[self._new(quantity[2])] = line, parse(quantity[3])
        elif function := _FUNCTION.fullmatch(text):
            self._function(statement, function[1], "".join(function[2].split()), function[3])
        elif (command := _COMMAND.fullmatch(text)) and command[1].isprintable():
            self._command(statement, command[1], command[2] or "")
        else:
            raise RomgenError(f"cannot read {text[:40]!r}. Correct it, or comment it out with #.")

    def _new(self, name: str) -> str:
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
        if arguments == "t+1":
            raise RomgenError(_MAP)
        if arguments == "0":
            value = parse(body) if statement.in_array else self._number(name, "".join(body.split()))
            self.starts[name] = statement.line, value
        elif re.fullmatch(rf"{NAME}(,{NAME})*", arguments):
            names = tuple(name_list(arguments.split(","), "arguments"))
            self.functions[self._new(name)] = UserFunction(names, parse(body))
        else:
            raise RomgenError(f"the arguments of {name} must be names. Correct them.")

    def _command(self, statement: Statement, word: str, equilibrium: str) -> None:
        line = statement.line
        if word.startswith(("p", "n")):
            self._constants(statement, equilibrium)
        elif word.startswith("i"):
            for name, value in _pairs(equilibrium.partition("%")[0]):
                name = name.removesuffix("(0)")
                self.starts[name] = line, self._number(name, value)
        elif word.startswith("au"):
            name, _, formula = equilibrium.partition("=")
            if not re.match(r"\w", name):
                raise RomgenError("this aux has no name. Write aux name=formula.")
            self.auxiliary["".join(name.split())] = line, parse(formula)
        elif cause := _REFUSED.get(word[:2], _REFUSED.get(word[0])):
            raise RomgenError(cause)
        elif word.startswith("g"):
            if (event := _EVENT.fullmatch(equilibrium)) is None:
                raise RomgenError("cannot read this event. Write global 1 condition {name=value}.")
            targets = [
                part.partition("=")[0].strip() for part in event[2].split(";") if "=" in part
            ]
            self.events.append((line, parse(event[1].strip().strip("{}")), targets))
        elif word.isdigit() and not self._declared:
            raise RomgenError("this is XPPAUT's old format. Write each equation as x'=...")
        elif not word.startswith(_NO_BEARING):
            self.notices[f"line {line}"] = f"Line {line} ({statement.text[:30]}) is ignored."

    def _constants(self, statement: Statement, text: str) -> None:
        text, _, comment = text.partition("%")
        for name, value in _pairs(text):
            if not re.fullmatch(NAME, name):
                self.notices[f"line {statement.line}"] = (
                    f"On line {statement.line}, {name[:30]!r} is not a name and is ignored."
                )
            elif value is not None or name not in self.constants:
                self.constants[self._new(name)] = self._number(name, value)
        # XPPAUT reads on past a comment sign here, and some files rely on it.
        self.commented |= {n: v for n, v in _pairs(f"{comment} {statement.comment}") if v}

    def description(self, name: str, guarded: bool) -> Description:
        """The formulas as expressions."""
        described = Description(name, ignores_case=True)
        spare = {n: self.commented[n] for n in sorted(self.commented.keys() - self._declared)}
        spare = {n: v for n, v in spare.items() if re.fullmatch(rf"[+-]?{NUMBER}", v) and n != "t"}
        constants = self.constants | {n: float(value) for n, value in spare.items()}
        described.initial = {n: casadi.SX(value) for n, value in constants.items()}
        sequences = [*self.rates, *self.fixed], [*constants, *self.derived]
        evaluator = Evaluator(described, self.functions, sequences, guarded)

        def formula(line: int, tree: Node) -> casadi.SX:
            with _at(line):
                return evaluator.formula(tree)

        def reserve(sources: Iterable[tuple[int, Node]]) -> None:
            for line, tree in sources:
                with _at(line):
                    evaluator.reserve(tree)

        reserve(self.derived.values())
        described.rates = dict.fromkeys(self.rates, casadi.SX(0))
        variables = set(sequences[0])
        for key, source in self.derived.items():  # from a variable, it takes the initial value
            value = formula(*source)
            table = described.initial if variables & set(names_in(value)) else described.rules
            table[key] = value
        for sources in (self.fixed, self.rates, self.starts, self.auxiliary):
            reserve(sources.values())
        reserve(event[:2] for event in self.events)
        for key, source in self.fixed.items():
            described.rules[key] = formula(*source)
        for key, source in self.rates.items():
            described.rates[key] = formula(*source)
            described.initial[key] = casadi.SX(0)
        for key, source in self.starts.items():
            with _at(source[0]):
                require_known([key], self.rates, "variable")
            described.initial[key] = formula(*source)
        for line, tree, targets in self.events:
            event = f"global on line {line}"
            described.triggers[event] = formula(line, tree) + described.triggers.get(event, 0)
            described.targets.setdefault(event, []).extend(targets)
        for key, source in self.auxiliary.items():
            taken = key in described.initial or key in described.rules
            if not taken or source[1] != key:
                described.rules[f"aux.{key}" if taken else key] = formula(*source)
        for key in spare.keys() - described.symbols.keys():
            del described.initial[key]
        described.assumptions = self.notices
        return described
