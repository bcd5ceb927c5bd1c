"""What each quantity of a description is, and what it depends on, once the inputs are chosen."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import casadi
import numpy as np

from romgen._model.algebraic import start_of
from romgen._model.description import TIME, Description, column, names_in


def reachable(starts: Iterable[str], edges: Mapping[str, list[str]]) -> set[str]:
    """The names in `starts`, and all that the edges lead to from them."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(edges.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def _evaluated(formulas: Mapping[str, casadi.SX]) -> dict[str, float]:
    numbers = casadi.evalf(column(formulas.values())).nonzeros()
    return dict(zip(formulas, numbers, strict=True))


class Quantities:
    """The states, inputs, rules and constants, under the description's own names.

    A rule gives way to an input or to a given value, and its quantity becomes a constant.
    """

    def __init__(
        self, described: Description, inputs: Sequence[str], overrides: Mapping[str, float]
    ) -> None:
        self.described = described
        self.overrides = overrides
        self.inputs = described.keys(inputs, "input")
        self.spelling = dict(zip(self.inputs, inputs, strict=True))  # the user's, of each input
        self.replaced = {*self.inputs, *overrides}
        self.rules = {
            name: rule for name, rule in described.rules.items() if name not in self.replaced
        }
        self.states = [name for name in described.rates if name not in self.inputs]

        # What each quantity is computed from: in the file, and once the rules have given way.
        self.uses = {name: names_in(rule) for name, rule in described.rules.items()}
        self.uses |= {name: names_in(formula) for name, formula in described.constraints.items()}
        self.uses |= {name: [volume] for name, volume in described.volumes.items()}
        self.kept_uses = {
            name: used
            for name, used in self.uses.items()
            if name in self.rules
            or name in described.constraints
            or (name in described.volumes and name not in self.inputs)
        }
        users = defaultdict(list)
        for name, used in self.uses.items():
            for other in used:
                users[other].append(name)
        self.time_dependent = reachable([TIME], users)
        self.state_dependent = reachable(described.rates, users)

    @cached_property
    def values(self) -> dict[str, float]:
        """Every quantity at time 0. Each comes after those that it is computed from."""
        described = self.described
        definitions = {TIME: 0.0, **described.initial, **described.rules, **self.overrides}
        values = _evaluated(described.resolved(definitions))
        if not described.constraints:
            return values
        names = list(described.constraints)
        guess = np.nan_to_num([values[name] for name in names], nan=1.0, posinf=1.0, neginf=1.0)
        z, residuals, _ = described.constraints_under(definitions)
        solved = dict(zip(names, start_of(residuals, z, guess, names).tolist(), strict=True))
        return _evaluated(described.resolved(definitions | solved))

    def is_amount(self, name: str) -> bool:
        """Whether a concentration's state is its amount, since its volume depends on the states."""
        return self.described.volumes.get(name) in self.state_dependent

    def is_driven(self, state: str) -> bool:
        """Whether a state is more than a constant or an integral of a function of time."""
        rate = self.described.rates[state]
        if rate.is_zero():
            return False
        used = reachable(names_in(rate), self.uses)
        return TIME not in used or not used.isdisjoint(self.described.rates)

    def needed(self, outputs: Iterable[str] = ()) -> set[str]:
        """The quantities that the equations use, directly or through rules."""
        rates = column(self.described.rates[name] for name in self.states)
        return reachable([*names_in(rates), *self.states, *self.inputs, *outputs], self.kept_uses)
