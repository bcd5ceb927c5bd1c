"""XPPAUT .ode files. The text is parsed, and never run."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import casadi

from romgen._model.description import Description, column, names_in
from romgen._model.model_file import read_model_text
from romgen._model.xpp.declarations import Declarations, Formula
from romgen._model.xpp.formulas import Evaluator
from romgen._model.xpp.lines import LineError, statements
from romgen._support import require_known
from surrogates import RomgenError

MAX_BYTES = 5_000_000  # as many as the characters that its statements may have


def read(path: Path) -> Description:
    """The description of an .ode file's model."""
    text = read_model_text(path, MAX_BYTES)
    try:
        return parse_xpp(text, path.stem)
    except LineError as error:
        raise RomgenError(f"{path.name}, {error}") from None


def parse_xpp(text: str, name: str) -> Description:
    """The description of a file's text."""
    declared = Declarations()
    for statement in statements(text):
        with _at(statement.line):
            declared.add(statement)
    if not declared.rates:
        raise RomgenError(f"{name} has no differential equation. Write one as x'=... or dx/dt=...")
    # XPPAUT guards every division against zero. That makes the formulas larger and not smooth,
    # so it is done only for a model that needs it to start.
    described = _describe(declared, name, guarded=False)
    return described if _starts_finite(described) else _describe(declared, name, guarded=True)


def _starts_finite(described: Description) -> bool:
    """Whether the rates are finite at the initial state, or depend on time."""
    rates = {f"{name}'": rate for name, rate in described.rates.items()}
    start = described.resolved(described.initial | described.rules | rates)
    values = column(start[name] for name in rates)
    return bool(names_in(values)) or all(map(math.isfinite, casadi.evalf(values).nonzeros()))


@contextmanager
def _at(line: int) -> Iterator[None]:
    """Give the block's refusals this line."""
    try:
        yield
    except RomgenError as error:
        raise LineError(line, str(error)) from None


def _describe(declared: Declarations, name: str, guarded: bool) -> Description:
    """The formulas as expressions. With `guarded`, a division by zero is finite."""
    described = Description(name, ignores_case=True, assumptions=declared.notices)
    commented = declared.commented_constants()
    constants = declared.constants | commented
    described.initial = {key: casadi.SX(value) for key, value in constants.items()}
    described.rates = dict.fromkeys(declared.rates, casadi.SX(0))
    variables = [*declared.rates, *declared.fixed]
    parameters = [*declared.parameter_order, *commented]
    evaluator = Evaluator(described, declared.functions, (variables, parameters), guarded)

    def expression(formula: Formula) -> casadi.SX:
        with _at(formula.line):
            return evaluator.formula(formula.tree)

    def reserve(formulas: Iterable[Formula]) -> None:
        for formula in formulas:
            with _at(formula.line):
                evaluator.reserve(formula.tree)

    # Derived parameters come first, since they may set the lengths of the other formulas' sums.
    reserve(declared.derived.values())
    variable_names = set(variables)
    for key, formula in declared.derived.items():
        value = expression(formula)
        if variable_names.isdisjoint(names_in(value)):
            described.rules[key] = value
        else:
            described.initial[key] = value  # XPPAUT takes the variable's initial value

    for table in (declared.fixed, declared.rates, declared.initial, declared.auxiliary):
        reserve(table.values())
    reserve(condition for condition, _ in declared.events)
    for key, formula in declared.fixed.items():
        described.rules[key] = expression(formula)
    for key, formula in declared.rates.items():
        described.rates[key] = expression(formula)
        described.initial[key] = casadi.SX(0)
    for key, formula in declared.initial.items():
        with _at(formula.line):
            require_known([key], declared.rates, "variable")
        described.initial[key] = expression(formula)
    for condition, targets in declared.events:
        # An array of events shares a line. Their sum serves, as only the names in it are read.
        event = f"global on line {condition.line}"
        described.triggers[event] = expression(condition) + described.triggers.get(event, 0)
        described.targets.setdefault(event, []).extend(targets)
    for key, formula in declared.auxiliary.items():
        if key not in described.initial and key not in described.rules:
            described.rules[key] = expression(formula)
        elif formula.tree != key:  # `aux x=x` only repeats x
            described.rules[f"aux.{key}"] = expression(formula)
    for unused in commented.keys() - described.symbols.keys():
        del described.initial[unused]
    return described
