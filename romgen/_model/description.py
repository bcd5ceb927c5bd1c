"""What a model file says, as formulas on named symbols: the form that every reader produces."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

import casadi

from romgen._support import Unit, name_list, require_known, short_list
from surrogates import RomgenError

TIME = "(time)"  # not a legal name in any format
MAX_OPERATIONS = 2_000_000  # bounds the time and the memory that reading a file can take
_TABLES = ("symbols", "initial", "rules", "rates", "constraints", "triggers")


@dataclass
class Description:
    """Each quantity has either a rule, or an initial value and perhaps a rate.

    One with a rate is a state, and one with an initial value alone is a constant, unless a
    constraint determines it. Its initial value is then a first guess.
    """

    name: str
    symbols: dict[str, casadi.SX] = field(default_factory=dict)
    initial: dict[str, casadi.SX] = field(default_factory=dict)  # formulas for time 0
    rules: dict[str, casadi.SX] = field(default_factory=dict)  # formulas for all times
    rates: dict[str, casadi.SX] = field(default_factory=dict)
    # Formulas that must be zero, each under a quantity that they determine together.
    constraints: dict[str, casadi.SX] = field(default_factory=dict)
    triggers: dict[str, casadi.SX] = field(default_factory=dict)  # each event's condition
    targets: dict[str, list[str]] = field(default_factory=dict)  # what each event sets
    # For a concentration, its volume. The rate is then that of the amount, their product.
    volumes: dict[str, str] = field(default_factory=dict)
    not_inputs: dict[str, str] = field(default_factory=dict)  # constants, each with the reason
    structural: set[str] = field(default_factory=set)  # constants that shaped the equations
    # Notices of what the reader assumed. A value given to a key cancels its notice.
    assumptions: dict[str, str] = field(default_factory=dict)
    ignores_case: bool = False
    units: dict[str, Unit] = field(default_factory=dict)  # of the quantities that state one
    time_unit: Unit | None = None

    def symbol(self, name: str) -> casadi.SX:
        """The symbol for a name, made on first use."""
        if name not in self.symbols:
            self.symbols[name] = casadi.SX.sym(name)
        return self.symbols[name]

    def keys(self, names: Sequence[str], what: str) -> list[str]:
        """The description's own names for the user's, which must be known and distinct."""
        keys = [name.lower() for name in names] if self.ignores_case else list(names)
        require_known(keys, self.initial | self.rules, what)
        return name_list(keys, f"{what}s")

    def resolved(self, definitions: Mapping[str, Any]) -> dict[str, casadi.SX]:
        """Each definition with the others put into it, until only undefined symbols remain."""
        formulas = {name: casadi.SX(formula) for name, formula in definitions.items()}
        uses = {name: names_in(formula) for name, formula in formulas.items()}
        try:
            order = [name for name in TopologicalSorter(uses).static_order() if name in formulas]
        except CycleError as error:
            cycle = error.args[1][1:]  # its first name is repeated at the end
            raise RomgenError(
                f"These quantities define each other in a circle: {short_list(cycle)}. "
                "Algebraic loops are not supported; solve the loop for one of them."
            ) from None
        if not order:
            return {}
        symbols = [self.symbols.get(name, casadi.SX.sym(name)) for name in order]
        ordered = [formulas[name] for name in order]
        inlined, _ = casadi.substitute_inplace(symbols, ordered, [], False)
        return dict(zip(order, inlined, strict=True))

    def constraints_under(
        self, definitions: Mapping[str, Any]
    ) -> tuple[casadi.SX, casadi.SX, dict[str, casadi.SX]]:
        """The symbols z of what the constraints determine, g(z), and the other definitions in z."""
        others = {name: each for name, each in definitions.items() if name not in self.constraints}
        formulas = self.resolved(others)
        symbols = column(map(self.symbol, formulas))
        g = casadi.substitute(column(self.constraints.values()), symbols, column(formulas.values()))
        return column(map(self.symbol, self.constraints)), g, formulas

    def __getstate__(self) -> dict[str, Any]:
        """CasADi pickles functions, but not bare expressions."""
        tables = [column(getattr(self, table).values()) for table in _TABLES]
        function = casadi.Function("formulas", tables[:1], tables)
        names = {table: list(getattr(self, table)) for table in _TABLES}
        return vars(self) | names | {"function": function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tables = state.pop("function").call([column(map(casadi.SX.sym, state["symbols"]))])
        vars(self).update(state)
        for table, formulas in zip(_TABLES, tables, strict=True):
            setattr(self, table, {name: formulas[k] for k, name in enumerate(state[table])})


@dataclass(frozen=True)
class Macro:
    """A function that a file defines: a formula on its arguments' symbols."""

    arguments: list[casadi.SX]
    body: casadi.SX


class OperationLimit:
    """Counts operations, since functions that call functions can multiply them without bound."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, operations: int) -> None:
        """Refuse once the total passes the limit."""
        self._spent += operations
        if self._spent > MAX_OPERATIONS:
            raise RomgenError(
                f"The formulas expand past the limit of {MAX_OPERATIONS:,} operations. "
                "Write a model of this size as a vectorised Python function."
            )

    def call(self, name: str, macro: Macro, values: Sequence[casadi.SX]) -> casadi.SX:
        """The macro's body at these values of its arguments."""
        if len(values) != len(macro.arguments):
            raise RomgenError(
                f"{name} takes {len(macro.arguments)} argument(s) but is given {len(values)}. "
                "Correct the call."
            )
        self.spend(casadi.n_nodes(macro.body))
        return casadi.substitute(macro.body, column(macro.arguments), column(values))


def column(formulas: Iterable[Any]) -> casadi.SX:
    """Scalars as one dense column, which may be empty."""
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *formulas))


def names_in(formula: casadi.SX) -> list[str]:
    """The names of a formula's symbols."""
    return [symbol.name() for symbol in casadi.symvar(formula)]
