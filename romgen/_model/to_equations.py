"""From a description and the user's choices to a Model."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi

from romgen._model.description import TIME, Description, column, names_in
from romgen._model.model import Model
from romgen._ode import SymbolicEquations
from romgen._support import name_list, named_numbers, require_known, short_list
from surrogates import RomgenError


def _reached(starts: Iterable[str], edges: Mapping[str, list[str]]) -> set[str]:
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(edges.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


@dataclass(frozen=True)
class Choices:
    """A description with the inputs, outputs and values that the user chose, in their spelling."""

    description: Description
    ignore_events: bool = False
    inputs: Sequence[str] = ()
    outputs: Sequence[str] | None = None
    overrides: Mapping[str, float] = field(default_factory=dict)

    def model(
        self,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float] | None,
    ) -> Model:
        """The model after these further choices; None leaves one as it is."""
        values = named_numbers(parameters or {}, "parameters")
        overrides = dict(zip(self.keys(list(values), "parameter"), values.values(), strict=True))
        choices = replace(
            self,
            inputs=self.inputs if inputs is None else name_list(inputs, "inputs"),
            outputs=self.outputs if outputs is None else name_list(outputs, "outputs"),
            overrides={**self.overrides, **overrides},
        )
        return _Assembly(choices).model()

    def keys(self, names: Sequence[str], what: str) -> list[str]:
        """The description's own names for the user's."""
        described = self.description
        keys = [name.lower() for name in names] if described.ignores_case else list(names)
        require_known(keys, described.initial | described.rules, what)
        return name_list(keys, f"{what}s")


class _Assembly:
    """The steps that turn one set of choices into equations."""

    def __init__(self, choices: Choices) -> None:
        self.choices = choices
        self.described = choices.description
        self.inputs = choices.keys(choices.inputs, "input")
        # A rule gives way to an input or to a value, and its quantity becomes a constant.
        replaced = {*self.inputs, *choices.overrides}
        self.rules = {n: rule for n, rule in self.described.rules.items() if n not in replaced}
        self.states = [name for name in self.described.rates if name not in self.inputs]
        self.uses = {name: names_in(rule) for name, rule in self.described.rules.items()}
        for name, volume in self.described.volumes.items():
            self.uses[name] = [volume]
        users = defaultdict(list)
        for name, used in self.uses.items():
            for other in used:
                users[other].append(name)
        self.timed = _reached([TIME], users)
        self.moving = _reached(self.described.rates, users)
        self.kept_uses = {
            name: used
            for name, used in self.uses.items()
            if name in self.rules or (name in self.described.volumes and name not in self.inputs)
        }

    @cached_property
    def values(self) -> dict[str, float]:
        """Every quantity at time 0."""
        described = self.described
        definitions = {TIME: 0.0, **described.initial, **described.rules, **self.choices.overrides}
        resolved = described.resolved(definitions)
        numbers = casadi.evalf(column(resolved.values())).nonzeros()
        return dict(zip(resolved, numbers, strict=True))

    def model(self) -> Model:
        """Check the choices and write the equations."""
        described = self.described
        choices = self.choices
        notices = [*self._check_replaced(), *self._check_events()]
        x = casadi.SX.sym("(x)", len(self.states))
        u = casadi.SX.sym("(u)", len(self.inputs))
        quantities, rhs = self._formulas(x, dict(zip(self.inputs, _entries(u), strict=True)))
        if TIME in names_in(rhs):
            raise self._time_refusal(rhs)
        outputs = self._default_outputs(quantities) if choices.outputs is None else choices.outputs
        if not outputs:
            raise RomgenError("The list of outputs is empty. Name one, or leave it out for all.")
        keys = choices.keys(outputs, "output")
        self._check_values(keys)
        for key in keys:
            if key in self.timed and TIME in names_in(quantities[key]):
                raise RomgenError(f"The output {key} depends on time explicitly. Choose another.")
        notices += [text for n, text in described.guesses.items() if n not in choices.overrides]
        states = {
            f"amount({name})" if self._is_amount(name) else name: self._initial_state(name)
            for name in self.states
        }
        return Model(
            SymbolicEquations(x, u, rhs, column(quantities[key] for key in keys)),
            name=described.name,
            states=states,
            inputs={n: self.values[k] for n, k in zip(choices.inputs, self.inputs, strict=True)},
            outputs=outputs,
            parameters=self._candidates(x),
            remake=choices.model,
            notices=notices + self._frozen(),
        )

    def _is_amount(self, name: str) -> bool:
        """Whether the state is an amount, which stays conserved while its volume moves."""
        return self.described.volumes.get(name) in self.moving

    def _initial_state(self, name: str) -> float:
        volume = self.values[self.described.volumes[name]] if self._is_amount(name) else 1.0
        return self.values[name] * volume

    def _formulas(
        self, x: casadi.SX, inputs: Mapping[str, casadi.SX]
    ) -> tuple[dict[str, casadi.SX], casadi.SX]:
        """Every quantity, and the right-hand side, in terms of the states, the inputs and time."""
        described = self.described
        values = self.values
        definitions = {name: values[name] for name in described.initial | described.rules}
        definitions |= self.rules | dict(zip(self.states, _entries(x), strict=True))
        rates = {name: described.rates[name] for name in self.states}
        varying = {*self.rules, *self.states, *inputs}
        for name, volume in described.volumes.items():
            # A concentration's state is its amount over the volume at the start.
            reference = 1.0 if name in rates and self._is_amount(name) else values[volume]
            if volume in varying:
                definitions[name] = definitions[name] * (reference / described.symbol(volume))
            if name in rates:
                rates[name] = rates[name] / reference
        quantities = described.resolved({**definitions, **inputs})
        symbols = column(described.symbol(name) for name in quantities)
        rhs = casadi.substitute(column(rates.values()), symbols, column(quantities.values()))
        return quantities, rhs

    def _default_outputs(self, quantities: Mapping[str, casadi.SX]) -> list[str]:
        return self.states or [
            name
            for name in self.described.rules | self.described.initial
            if math.isfinite(self.values[name]) and TIME not in names_in(quantities[name])
        ]

    def _needed(self, outputs: Iterable[str] = ()) -> set[str]:
        """The quantities that the equations use, directly or through rules."""
        used = names_in(column(self.described.rates[name] for name in self.states))
        return _reached([*used, *self.states, *self.inputs, *outputs], self.kept_uses)

    def _candidates(self, x: casadi.SX) -> dict[str, float]:
        """The constants that can all be inputs at once, and the inputs themselves."""
        described = self.described
        barred = {*described.rates, *described.not_inputs, *described.structural}
        names = [n for n in described.initial if n not in barred and math.isfinite(self.values[n])]
        names = [name for name in names if name not in self.inputs]

        def autonomous(accepted: list[str], group: list[str]) -> list[str]:
            """`accepted`, and those of `group` that switch no function of time back on."""
            free = {name: casadi.SX.sym("(input)") for name in accepted + group}
            if TIME not in names_in(self._formulas(x, free)[1]):
                return accepted + group
            if len(group) == 1:
                return accepted
            half = len(group) // 2
            return autonomous(autonomous(accepted, group[:half]), group[half:])

        names = autonomous(self.inputs, names) if TIME in self._needed() else self.inputs + names
        spelling = dict(zip(self.inputs, self.choices.inputs, strict=True))
        chosen = set(names)
        ordered = [name for name in described.initial | described.rules if name in chosen]
        return {spelling.get(name, name): self.values[name] for name in ordered}

    def _check_replaced(self) -> list[str]:
        """Refuse an input or a value that would cut a feedback; note the rules that give way."""
        described = self.described
        notices = []
        for name in dict.fromkeys([*self.inputs, *self.choices.overrides]):
            role = "the input" if name in self.inputs else "the value given"
            if name in described.structural:
                raise RomgenError(
                    f"{name} sets the length of a sum or a shift, so it cannot be an input or be "
                    "given a value. Change it in the file."
                )
            if name in described.rules:
                if name in self.moving and name not in self.timed:
                    raise RomgenError(
                        f"{name} is computed from the states, so it cannot be an input or be "
                        "given a value. Choose one of the parameters in its formula."
                    )
                notices.append(f"The formula for {name} is replaced by {role}.")
            elif name in self.inputs and name in described.not_inputs:
                raise RomgenError(
                    f"{name} cannot be an input: {described.not_inputs[name]}. Choose another."
                )
            elif name in self.inputs and name in described.rates:
                if self._is_driven(name):
                    raise RomgenError(
                        f"{name} is a state, so it cannot be an input. Choose a parameter or a "
                        "boundary species; `romgen inspect` ranks them."
                    )
                notices.append(f"{name} is the input, so it is not a state.")
        return notices

    def _is_driven(self, state: str) -> bool:
        """Whether a state is more than a constant or an integral of a function of time."""
        rate = self.described.rates[state]
        used = _reached(names_in(rate), self.uses)
        return not rate.is_zero() and (TIME not in used or bool(used & set(self.described.rates)))

    def _check_events(self) -> list[str]:
        described = self.described
        if not described.triggers:
            return []
        for event, trigger in described.triggers.items():
            if states := sorted(self.moving.intersection(names_in(trigger))):
                raise RomgenError(
                    f"The model has an event ({event}) triggered by its state "
                    f"({short_list(states)}). Such events are not supported, since the equations "
                    "must be smooth. Remove it, or write the switch as a steep sigmoid."
                )
        events = short_list(described.triggers)
        targets = dict.fromkeys(name for names in described.targets.values() for name in names)
        if self.choices.ignore_events:
            return [
                f"Events triggered by time are ignored ({events}); they set {short_list(targets)}."
            ]
        constants = [name for name in targets if name not in described.rates]
        offer = (
            f", and name what they set as the input ({short_list(constants)})" if constants else ""
        )
        raise RomgenError(
            f"The model has events triggered by time ({events}), and events are not supported. "
            f"Leave them out with --ignore-events (ignore_events=True){offer}."
        )

    def _time_refusal(self, rhs: casadi.SX) -> RomgenError:
        states = [n for k, n in enumerate(self.states) if TIME in names_in(rhs[k])]
        rates = column(self.described.rates[name] for name in states)
        needed = _reached(names_in(rates), self.kept_uses)
        direct = [n for n in states if TIME in names_in(self.described.rates[n])]
        sources = [name for name in self.rules if name in needed and TIME in self.uses[name]]
        sources += [name for name in direct if not self._is_driven(name)]
        if direct := [name for name in direct if name not in sources]:
            return RomgenError(
                f"The equation for {short_list(direct)} depends on time explicitly, which is not "
                "supported. Replace the function of time by a parameter, and make it the input."
            )
        return RomgenError(
            f"The model depends on time explicitly, through {short_list(sources)}. Name each such "
            f"quantity as an input, which replaces its formula: --input {sources[0]}=LOW:HIGH "
            f"(inputs=[{sources[0]!r}]). Or hold it constant with --set {sources[0]}=VALUE."
        )

    def _check_values(self, outputs: list[str]) -> None:
        described = self.described
        needed = self._needed(outputs)
        for name, value in self.values.items():  # each comes after those that it is made from
            if name in needed and name not in self.rules:
                given = name in described.rates or name in self.inputs
                if math.isnan(value) or (given and math.isinf(value)):
                    raise RomgenError(
                        f"{name} has no finite value at the start. Give one with "
                        f"--set {name}=VALUE (parameters={{{name!r}: ...}})."
                    )
        for name in self.states:
            if name in described.volumes and self.values[described.volumes[name]] == 0:
                volume = described.volumes[name]
                raise RomgenError(f"{volume} has size 0. Give a size with --set {volume}=VALUE.")

    def _frozen(self) -> list[str]:
        """A notice of the constants whose initial formulas use an input."""
        described = self.described
        constants = [
            name
            for name, formula in described.initial.items()
            if name not in {*self.inputs, *self.choices.overrides}
            and name not in described.rates
            and set(names_in(formula)).intersection(self.inputs) - {described.volumes.get(name)}
        ]
        if not constants:
            return []
        return [
            f"An initial assignment computes {short_list(constants)} from the input. It uses the "
            "nominal value, and does not follow the input in time."
        ]


def _entries(vector: casadi.SX) -> list[casadi.SX]:
    return casadi.vertsplit(vector) if vector.numel() else []
