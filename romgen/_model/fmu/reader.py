"""An FMU with the inputs, outputs and values that the user chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from romgen._model.definition import Definition
from romgen._model.fmu import checks
from romgen._model.fmu.archive import MAX_BYTES
from romgen._model.fmu.equations import fmu_equations, output_rows
from romgen._model.fmu.function import FmuFunction
from romgen._model.fmu.loaded import LoadedFmu, load_fmu
from romgen._model.fmu.variables import Scalar
from romgen._support import interruptible, read_bytes, require_known, short_list
from surrogates import RomgenError


def read(path: Path, ignore_events: bool) -> "FmuSource":
    """The FMU with its own inputs and outputs. Without outputs, it has its states instead."""
    fmu = load_fmu(read_bytes(path, MAX_BYTES), path.name)
    description = fmu.description
    scalars = description.scalars
    ports = [name for name in description.names("input") if scalars[name].variable.can_be_input]
    outputs = _without_aliases(description.names("output"), scalars) or description.states
    return FmuSource(fmu, path.stem, ignore_events, _without_aliases(ports, scalars), outputs)


def _without_aliases(names: Sequence[str], scalars: Mapping[str, Scalar]) -> list[str]:
    """The first name for each quantity."""
    first: dict[Scalar, str] = {}
    for name in names:
        first.setdefault(scalars[name], name)
    return list(first.values())


@dataclass(frozen=True)
class FmuSource:
    """The choices so far. `given` replaces start values, and the states that they lead to."""

    fmu: LoadedFmu
    name: str
    ignore_events: bool
    inputs: list[str]
    outputs: list[str]
    given: Mapping[Scalar, float] = field(default_factory=dict)

    @interruptible()
    @np.errstate(all="ignore")
    def definition(
        self,
        inputs: Sequence[str] | None,
        outputs: Sequence[str] | None,
        parameters: Mapping[str, float],
    ) -> Definition:
        """The model after these further choices; None leaves one as it is."""
        source = replace(
            self,
            inputs=self.inputs if inputs is None else self._checked_inputs(inputs),
            outputs=self.outputs if outputs is None else self._checked_outputs(outputs),
            given={**self.given, **self._checked_values(parameters)},
        )
        return source._definition()

    @property
    def _scalars(self) -> dict[str, Scalar]:
        return self.fmu.description.scalars

    @property
    def _states(self) -> list[Scalar]:
        return [self._scalars[name] for name in self.fmu.description.states]

    def _value(self, name: str) -> float:
        """The value of an input or a parameter."""
        variable, entry = scalar = self._scalars[name]
        assert variable.start is not None
        return self.given.get(scalar, float(variable.start[entry]))

    def _definition(self) -> Definition:
        description = self.fmu.description
        scalars = self._scalars
        states = self._states
        inputs = [scalars[name] for name in self.inputs]
        outputs = [scalars[name] for name in self.outputs]
        rows, signals = output_rows(outputs, states, inputs)
        output_names = dict(zip(outputs, self.outputs, strict=True))
        names = [f"der({name})" for name in description.states]
        names += [output_names[signal] for signal in signals]

        nominal = {name: self._value(name) for name in self.inputs}
        values = {key: value for key, value in self.given.items() if key.variable.start is not None}
        values |= dict(zip(inputs, nominal.values(), strict=True))
        function = FmuFunction(self.fmu, values, inputs, signals)
        initial = {k: self.given[state] for k, state in enumerate(states) if state in self.given}
        start = checks.initialise(function, initial, names)
        if function.tunable.columns.size:
            restarting = FmuFunction(self.fmu, values, inputs, signals, restarts_to_tune=True)
            if not checks.tunes_faithfully(function, restarting, start):
                function = restarting
        notices = checks.check_autonomous(function, start, names, self.ignore_events)
        equations, derivative_notices = fmu_equations(function, start, rows)

        candidates = [name for name, (variable, _) in scalars.items() if variable.can_be_input]
        candidates = _without_aliases([*self.inputs, *candidates], scalars)
        units = {name: scalars[name].variable.unit for name in [*self.inputs, *self.outputs]}
        return Definition(
            name=self.name,
            equations=equations,
            states=dict(zip(description.states, start.x.tolist(), strict=True)),
            inputs=nominal,
            outputs=self.outputs,
            parameters={name: self._value(name) for name in candidates},
            quantities=frozenset(scalars),
            remake=self.definition,
            notices=(*notices, *derivative_notices, *self._restart_notices(function)),
            default_inputs=frozenset(filter(self._is_zero_by_default, self.inputs)),
            units={name: unit for name, unit in units.items() if unit is not None},
            time_unit=description.time_unit,
        )

    def _is_zero_by_default(self, name: str) -> bool:
        """FMI demands a start value of every input, and exporters write zero for want of one."""
        scalar = self._scalars[name]
        is_port = scalar.variable.causality == "input"
        return is_port and scalar not in self.given and self._value(name) == 0

    def _restart_notices(self, function: FmuFunction) -> list[str]:
        names = [self.inputs[k] for k in function.fixed.columns]
        if not names:
            return []
        return [
            f"The FMU takes {short_list(names)} only as it initialises, so it is initialised again "
            "at each change. That is slow, and its equations have no term for the rate of that "
            "change. An FMU input avoids both."
        ]

    def _checked_inputs(self, names: Sequence[str]) -> list[str]:
        scalars = self._scalars
        require_known(names, scalars, "input")
        for name in names:
            variable = scalars[name].variable
            if variable.type != "Float64":
                raise RomgenError(
                    f"{name} is of type {variable.type}, so it cannot be an input. Choose a real "
                    "number of double precision."
                )
            if not variable.can_be_input:
                raise RomgenError(
                    f"{name} cannot be an input, since the FMU computes it or holds it constant. "
                    "Choose one of its inputs or parameters; `romgen inspect` ranks them."
                )
        self._check_distinct(names)
        return list(names)

    def _checked_outputs(self, names: Sequence[str]) -> list[str]:
        require_known(names, self._scalars, "output")
        if not names:
            raise RomgenError("The list of outputs is empty. Name one, or leave it out for all.")
        for name in names:
            if (kind := self._scalars[name].variable.type) != "Float64":
                raise RomgenError(
                    f"{name} is of type {kind}, so it cannot be an output. Choose a real number "
                    "of double precision."
                )
        return list(names)

    def _checked_values(self, values: Mapping[str, float]) -> dict[Scalar, float]:
        require_known(values, self._scalars, "parameter")
        self._check_distinct(list(values))
        states = {state: state for state in self._states}  # an alias finds the state itself
        checked = {}
        for name, value in values.items():
            scalar = states.get(self._scalars[name], self._scalars[name])
            variable = scalar.variable
            if variable.causality == "structuralParameter":
                raise RomgenError(
                    f"{name} is a structural parameter, which cannot be given a value here. "
                    "Change it in the model, and export the FMU again."
                )
            if variable.start is None and scalar not in states:
                raise RomgenError(
                    f"{name} cannot be given a value, since the FMU computes it or holds it "
                    "constant. Set a parameter that it depends on."
                )
            _check_representable(name, value, variable.type)
            checked[scalar] = value
        return checked

    def _check_distinct(self, names: Sequence[str]) -> None:
        first: dict[Scalar, str] = {}
        for name in names:
            other = first.setdefault(self._scalars[name], name)
            if other != name:
                raise RomgenError(f"{other} and {name} are one variable of the FMU. Name it once.")


def _check_representable(name: str, value: float, kind: str) -> None:
    """Refuse a value that the FMU's type would round or wrap around."""
    if kind.startswith("Float"):
        return
    if kind == "Boolean":
        allowed = range(2)
    else:
        limits = np.iinfo("intc" if kind == "Integer" else kind.lower())
        allowed = range(limits.min, limits.max + 1)
    if value != round(value) or round(value) not in allowed:
        raise RomgenError(
            f"{name} is of type {kind}, and cannot be {value:g}. Give a whole number from "
            f"{allowed[0]} to {allowed[-1]}."
        )
