"""What an FMU's modelDescription.xml says, read through FMPy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import fmpy
import numpy as np
from scipy import sparse

from romgen._support import BASE_UNITS, SECOND, Unit, short_list
from surrogates import RomgenError

MAX_SCALARS = 2_000_000  # one line can declare an array of any size, and each entry gets a name
_NOT_NUMBERS = ("String", "Binary", "Clock")
_DERIVATIVE_FLAGS = ("providesDirectionalDerivative", "providesDirectionalDerivatives")
_BOOLEANS = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Variable:
    """A number or an array in the FMU. Aliases, which share a value reference, are equal."""

    type: str  # as in the name of its setter, with Float64 for FMI 2's Real
    reference: int
    name: str = field(compare=False)
    size: int = field(compare=False)
    causality: str = field(compare=False)
    variability: str = field(compare=False)
    start: np.ndarray | None = field(compare=False)  # flat, and only if it can be set
    unit: Unit | None = field(compare=False)

    @property
    def can_be_input(self) -> bool:
        """Whether it is a real input or parameter, with a finite value."""
        is_free = self.type == "Float64" and self.causality in ("input", "parameter")
        return is_free and self.start is not None and bool(np.isfinite(self.start).all())


class Scalar(NamedTuple):
    """One entry of a variable."""

    variable: Variable
    entry: int


class Block:
    """Scalars as FMI passes them: whole variables, with their values end to end."""

    def __init__(self, scalars: Sequence[Scalar]) -> None:
        self.variables = list(dict.fromkeys(scalar.variable for scalar in scalars))
        references = [variable.reference for variable in self.variables]
        self.references = np.array(references, dtype=np.uint32).tobytes()
        offsets = {}
        self.size = 0
        for variable in self.variables:
            offsets[variable] = self.size
            self.size += variable.size
        self.positions = np.array([offsets[each] + entry for each, entry in scalars], dtype=int)


@dataclass(frozen=True)
class ModelDescription:
    """An FMU for Model Exchange that declares no state event and no clock."""

    version: int
    identifier: str
    token: str
    scalars: dict[str, Scalar]  # every number but time; an array's entries are x[1], A[1,2], ...
    states: list[str]
    derivatives: list[Scalar]
    pattern: sparse.csc_array | None  # of ∂F/∂x, if the dependencies are declared
    has_directional_derivatives: bool
    start_time: float
    duration: float  # of the default experiment, or else 1
    time_unit: Unit

    def names(self, causality: str) -> list[str]:
        """The real inputs or outputs, in the file's order."""
        return [
            name
            for name, (variable, _) in self.scalars.items()
            if variable.causality == causality and variable.type == "Float64"
        ]


def read_description(path: Path, name: str) -> ModelDescription:
    """The description at `path`, of the FMU that refusals call `name`."""
    try:
        offers_derivatives = _scan(path, name)
        # Many FMUs that run well break some rule of the schema, so it is not enforced.
        declared = fmpy.read_model_description(str(path), validate=False)
        _check_kind(declared, name)
        return _description(declared, offers_derivatives)
    except RomgenError:
        raise
    except Exception as error:  # FMPy reports a fault with whatever exception it leads to
        raise RomgenError(
            f"The model description of {name} is damaged ({type(error).__name__}: {error}). "
            f"Export the FMU again; `fmpy validate {name}` lists its faults."
        ) from None


def _scan(path: Path, name: str) -> bool:
    """Refuse FMI 1 and XML entities, and say whether directional derivatives are offered.

    FMPy does not read that flag in FMI 3.
    """
    flags: list[str | None] = []

    def refuse_entity(*_: Any) -> None:
        raise RomgenError(
            f"The model description of {name} declares XML entities, which are never loaded. "
            "Remove its DOCTYPE."
        )

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "fmiModelDescription" and attributes.get("fmiVersion") == "1.0":
            raise RomgenError(f"{name} follows FMI 1, which is not read. Export it for FMI 2 or 3.")
        if tag == "ModelExchange":
            flags.extend(attributes.get(spelling) for spelling in _DERIVATIVE_FLAGS)

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse_entity
    parser.StartElementHandler = start
    parser.Parse(path.read_bytes(), True)
    return "true" in flags or "1" in flags


def _check_kind(declared: Any, name: str) -> None:
    """Refuse an FMU that is not a set of differential equations, or that has state events."""
    if declared.modelExchange is None:
        kind = "Scheduled Execution" if declared.coSimulation is None else "Co-Simulation"
        raise RomgenError(
            f"{name} is for {kind} alone, which hides its equations behind its own solver. "
            "Export it for Model Exchange."
        )
    if sum(math.prod(variable.shape) for variable in declared.modelVariables) > MAX_SCALARS:
        raise RomgenError(
            f"{name} declares more than the limit of {MAX_SCALARS:,} numbers. Use smaller arrays."
        )
    if declared.numberOfEventIndicators:
        raise RomgenError(
            f"{name} has events that its state or its inputs trigger "
            f"({declared.numberOfEventIndicators} event indicator(s)). They are not supported, "
            "since the equations must be smooth. Export it without them: in Modelica, put each "
            "condition in noEvent(); in Simulink, turn off zero-crossing detection."
        )
    if clocks := [each.name for each in declared.modelVariables if each.type == "Clock"]:
        raise RomgenError(
            f"{name} has clocks ({short_list(clocks)}), whose events are not supported. "
            "Export its continuous part alone."
        )
    if not declared.numberOfContinuousStates:
        raise RomgenError(
            f"{name} has no continuous state, so there is nothing to reduce. Export a model with "
            "differential equations."
        )


def _description(declared: Any, offers_derivatives: bool) -> ModelDescription:
    version = int(declared.fmiVersion[0])
    units = {unit.name: _unit(unit) for unit in declared.unitDefinitions}
    scalars: dict[str, Scalar] = {}
    time_unit = SECOND
    for each in declared.modelVariables:
        if each.causality == "independent":
            time_unit = _unit_of(each, units) or SECOND
        elif each.type not in _NOT_NUMBERS:
            variable = _variable(each, version, units)
            scalars |= {name: Scalar(variable, k) for k, name in enumerate(_entry_names(each))}

    rates = [unknown.variable for unknown in declared.derivatives]
    states = [name for rate in rates for name in _entry_names(rate.derivative)]
    derivatives = [scalars[name] for rate in rates for name in _entry_names(rate)]
    if len({scalars[name] for name in states}) != len(derivatives):
        raise ValueError("its states and their derivatives differ in number")
    experiment = declared.defaultExperiment
    start_time = float(getattr(experiment, "startTime", None) or 0)
    duration = float(getattr(experiment, "stopTime", None) or 0) - start_time
    return ModelDescription(
        version=version,
        identifier=declared.modelExchange.modelIdentifier,
        token=declared.guid or "",
        scalars=scalars,
        states=states,
        derivatives=derivatives,
        pattern=_pattern(declared.derivatives),
        has_directional_derivatives=offers_derivatives,
        start_time=start_time,
        duration=duration if 0 < duration < math.inf else 1.0,
        time_unit=time_unit,
    )


def _entry_names(declared: Any) -> list[str]:
    """The variable's name, or for an array those of its entries, by rows and counted from one."""
    if not declared.shape:
        return [declared.name]
    subscripts = (",".join(str(k + 1) for k in index) for index in np.ndindex(declared.shape))
    return [f"{declared.name}[{subscript}]" for subscript in subscripts]


def _variable(declared: Any, version: int, units: dict[str, Unit]) -> Variable:
    size = math.prod(declared.shape)
    start = None
    if declared.start and declared.variability != "constant" and declared.initial != "calculated":
        numbers = [float(_BOOLEANS.get(word, word)) for word in declared.start.split()]
        start = np.broadcast_to(numbers, size)
    renamed = {"Real": "Float64", "Enumeration": "Integer" if version == 2 else "Int64"}
    return Variable(
        type=renamed.get(declared.type, declared.type),
        reference=declared.valueReference,
        name=declared.name,
        size=size,
        causality=declared.causality,
        variability=declared.variability,
        start=start,
        unit=_unit_of(declared, units),
    )


def _unit(declared: Any) -> Unit:
    base = declared.baseUnit
    if base is None:
        return Unit(declared.name)
    exponents = {name: getattr(base, name) for name in BASE_UNITS if getattr(base, name)}
    return Unit(declared.name, exponents, base.factor, base.offset)


def _unit_of(declared: Any, units: dict[str, Unit]) -> Unit | None:
    """The variable's own unit, or else that of its type."""
    name = declared.unit or getattr(declared.declaredType, "unit", None)
    return units.get(name, Unit(name)) if name else None


def _pattern(unknowns: Sequence[Any]) -> sparse.csc_array | None:
    """The declared pattern. An array's dependencies do not say which of its entries are meant."""
    if any(unknown.dependencies is None or unknown.variable.shape for unknown in unknowns):
        return None
    states = [unknown.variable.derivative for unknown in unknowns]
    column_of = {state.valueReference: column for column, state in enumerate(states)}
    pattern = sparse.lil_array((len(states), len(states)))
    pattern.setdiag(1)  # so that no row or column is empty
    for row, unknown in enumerate(unknowns):
        for known in unknown.dependencies:
            if known.type == states[row].type and known.valueReference in column_of:
                pattern[row, column_of[known.valueReference]] = 1
    return sparse.csc_array(pattern)
