"""Making a user's edits to a model's attributes take effect.

The attributes are plain lists, arrays and a dictionary, which can be changed in place. So they are
compared with a private copy whenever the model is used, and any difference is applied then.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from romgen._model.definition import Definition
from romgen._support import name_list, named_numbers, short_list
from surrogates import RomgenError
from surrogates._internal import ArgumentError, real_array


@dataclass(frozen=True)
class Edits:
    """A reader's definition, and the edits that leave its equations as they are.

    The keys of each table are the reader's names.
    """

    base: Definition
    initial_values: dict[str, float] = field(default_factory=dict)
    nominal_values: dict[str, float] = field(default_factory=dict)
    state_labels: dict[str, str] = field(default_factory=dict)
    input_labels: dict[str, str] = field(default_factory=dict)
    output_labels: dict[str, str] = field(default_factory=dict)

    @cached_property
    def definition(self) -> Definition:
        """The definition with the edits made."""
        base = self.base
        defaults = base.default_inputs - self.nominal_values.keys()
        labels = self._readers_names.items()
        units = {label: base.units[name] for label, name in labels if name in base.units}
        return replace(
            base,
            states=_edited(base.states, self.initial_values, self.state_labels),
            inputs=_edited(base.inputs, self.nominal_values, self.input_labels),
            outputs=[self.output_labels.get(name, name) for name in base.outputs],
            parameters=_edited(base.parameters, self.nominal_values, self.input_labels),
            quantities=base.quantities | self._readers_names.keys(),
            remake=self._remade_definition,
            default_inputs=frozenset(self.input_labels.get(name, name) for name in defaults),
            units={**base.units, **units},
        )

    @cached_property
    def _readers_names(self) -> dict[str, str]:
        """The reader's name for each of the user's."""
        tables = self.state_labels, self.input_labels, self.output_labels
        return {label: name for table in tables for name, label in table.items()}

    def _readers_name(self, label: str) -> str:
        return self._readers_names.get(label, label)

    def remade(
        self,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float],
    ) -> "Edits":
        """The same edits on other inputs, outputs or values. A new value overrides an edit."""
        key = self.base.key
        values = {self._readers_name(label): value for label, value in parameters.items()}
        given = set(map(key, values))
        new_inputs = self.base.inputs if inputs is None else map(self._readers_name, inputs)
        spelling = {key(name): name for name in new_inputs}
        nominal_values = {}
        for name, value in self.nominal_values.items():
            if key(name) in given:
                continue
            if key(name) in spelling:
                nominal_values[spelling[key(name)]] = value
            else:
                values[name] = value  # no longer an input, so it is a parameter

        base = self.base.remake(
            None if inputs is None else [self._readers_name(label) for label in inputs],
            None if outputs is None else [self._readers_name(label) for label in outputs],
            values,
        )
        initial_values = {
            name: value
            for name, value in self.initial_values.items()
            if key(name) not in given and base.states.get(name) == self.base.states[name]
        }
        return replace(
            self,
            base=base,
            initial_values=initial_values,
            nominal_values=nominal_values,
            input_labels=self.input_labels | dict(zip(base.inputs, inputs or (), strict=False)),
            output_labels=self.output_labels | dict(zip(base.outputs, outputs or (), strict=False)),
        )

    def _remade_definition(
        self,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float],
    ) -> Definition:
        return self.remade(inputs, outputs, parameters).definition

    def with_values(self, states: Mapping[str, float], inputs: Mapping[str, float]) -> "Edits":
        """These initial and nominal values too, given by the user's names."""
        initial = {self._readers_name(label): value for label, value in states.items()}
        nominal = {self._readers_name(label): value for label, value in inputs.items()}
        return replace(
            self,
            initial_values=self.initial_values | initial,
            nominal_values=self.nominal_values | nominal,
        )

    def renamed(self, states: Any, inputs: Any, outputs: Any) -> "Edits":
        """New names for the same quantities, in the same order."""
        base = self.base
        meanings: dict[str, str] = {}

        def labels(given: Any, names: Sequence[str], kind: str) -> dict[str, str]:
            new = name_list(given, f"{kind}s")
            remedy = "To choose other inputs or outputs, use romgen.load_model(model, ...)."
            if len(new) != len(names):
                raise ArgumentError(
                    f"{kind}_names has {len(new)} name(s) for {len(names)} {kind}(s). "
                    f"Editing it only renames them. {remedy}"
                )
            for name, label in zip(names, new, strict=True):
                is_taken = base.key(label) != base.key(name) and base.key(label) in base.quantities
                if is_taken or meanings.setdefault(label, name) != name:
                    raise ArgumentError(
                        f"The {kind} {name!r} cannot be renamed {label!r}, which names another "
                        f"quantity of the model. {remedy}"
                    )
            return dict(zip(names, new, strict=True))

        return replace(
            self,
            state_labels=labels(states, list(base.states), "state"),
            input_labels=labels(inputs, list(base.inputs), "input"),
            output_labels=labels(outputs, base.outputs, "output"),
        )


def _edited(
    table: dict[str, float], values: dict[str, float], labels: dict[str, str]
) -> dict[str, float]:
    return {labels.get(name, name): values.get(name, value) for name, value in table.items()}


class Attributes:
    """A definition's names and values, as the objects that a `Model` hands to the user."""

    def __init__(self, definition: Definition) -> None:
        self.state_names = list(definition.states)
        self.input_names = list(definition.inputs)
        self.output_names = list(definition.outputs)
        self.initial_state = definition.initial_state
        self.nominal_input = definition.nominal_input
        self.parameters = dict(definition.parameters)

    @property
    def names(self) -> tuple[list[str], list[str], list[str]]:
        """The names of the states, the inputs and the outputs."""
        return self.state_names, self.input_names, self.output_names

    def is_same_as(self, other: "Attributes") -> bool:
        """Whether nothing differs. Parameters go by identity, as an edit may put anything there."""
        return (
            self.names == other.names
            and np.array_equal(self.initial_state, other.initial_state)
            and np.array_equal(self.nominal_input, other.nominal_input)
            and list(self.parameters) == list(other.parameters)
            and all(map(operator.is_, self.parameters.values(), other.parameters.values()))
        )

    def overwrite(self, source: "Attributes") -> None:
        """Copy `source` in place, so that an object that the user holds stays the model's."""
        for attribute, new in vars(source).items():
            held = getattr(self, attribute)
            if isinstance(held, dict):
                held.clear()
                held.update(new)
            elif isinstance(held, list) or held.shape == new.shape:
                held[:] = new
            else:
                setattr(self, attribute, new.copy())


class Editor:
    """Keeps a model's definition in step with its attributes."""

    def __init__(self, edits: Edits) -> None:
        self._edits = edits
        self._unedited = Attributes(edits.definition)
        self.attributes = Attributes(edits.definition)

    def update(self) -> Edits:
        """Apply whatever the user has changed. A change that is refused is undone."""
        if not self.attributes.is_same_as(self._unedited):
            try:
                edits = _with_changes(self._edits, self._unedited, self.attributes)
            except RomgenError as error:
                self.adopt(self._edits)
                raise ArgumentError(
                    f"An edit to the model is refused, and undone. {error}"
                ) from None
            self.adopt(edits)
        return self._edits

    def assign(self, attribute: str, value: Any) -> None:
        """Replace one of the attributes by a new object, and apply it at once."""
        self.update()
        setattr(self.attributes, attribute, value)
        self.update()

    def adopt(self, edits: Edits) -> None:
        """Make `edits` current, and show them in the attributes."""
        self._edits = edits
        self._unedited = Attributes(edits.definition)
        self.attributes.overwrite(self._unedited)

    def __reduce__(self) -> tuple[Any, ...]:
        return Editor, (self.update(),)


def _with_changes(edits: Edits, old: Attributes, new: Attributes) -> Edits:
    """`edits`, with all that differs between the `old` attributes and the `new`."""
    if removed := [name for name in old.parameters if name not in new.parameters]:
        raise ArgumentError(f"Parameters cannot be removed ({short_list(removed)}). Set a value.")
    parameters = {
        name: value
        for name, value in named_numbers(new.parameters, "parameters").items()
        if value != old.parameters.get(name)
    }
    states = _changed(old.state_names, old.initial_state, new.initial_state, "initial_state")
    inputs = _changed(old.input_names, old.nominal_input, new.nominal_input, "nominal_input")
    for name, value in (states | inputs).items():
        if parameters.get(name, value) != value:
            raise ArgumentError(f"{name!r} is given two different values. Set it in one place.")

    if new.names != old.names:
        names = dict(zip(old.state_names, new.state_names, strict=False))
        names |= dict(zip(old.input_names, new.input_names, strict=False))
        edits = edits.renamed(*new.names)
        parameters, states, inputs = (
            {names.get(name, name): value for name, value in table.items()}
            for table in (parameters, states, inputs)
        )
    if parameters:
        edits = edits.remade(None, None, parameters)
    return edits.with_values(states, inputs) if states or inputs else edits


def _changed(names: list[str], old: np.ndarray, new: np.ndarray, what: str) -> dict[str, float]:
    values = real_array(new, what).ravel()
    return {names[k]: float(values[k]) for k in np.flatnonzero(values != old)}
