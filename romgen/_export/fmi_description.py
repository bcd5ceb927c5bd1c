"""An FMU's XML files, for FMI 2 and 3."""

import re
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from romgen._export.c import longest_substep
from romgen._export.summary import summary
from romgen._support import Unit, Units
from surrogates import Surrogate
from surrogates._internal import distinct_labels, parts_of

# What XML cannot hold, and the line ends and tabs that FMI forbids in a name.
_FORBIDDEN = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# The default experiment, which an importer offers as a first run.
_TIME_CONSTANTS = 5  # its length: a step response is then within 1% of its final value
_RADIANS_PER_STEP = 0.1  # of the fastest mode or input, so that a plot of it looks smooth


@dataclass(frozen=True)
class _Variable:
    attributes: dict[str, str]
    start: float | None = None
    derivative_of: int | None = None  # a value reference, which is a position in the list
    unit: Unit | None = None


def _xml_text(text: str) -> str:
    return _FORBIDDEN.sub("_", text) or "_"


def _serialised(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _per(time: Unit | None) -> Unit | None:
    """The unit of a state's derivative. The states are pure numbers."""
    if time is None:
        return None
    exponents = time.exponents and {base: -power for base, power in time.exponents.items()}
    return Unit(f"1/{time.name}", exponents, 1 / time.factor)


def _variables(surrogate: Surrogate, units: Units) -> list[_Variable]:
    """Time, inputs, outputs, states and their derivatives, as instance.h counts them."""
    states = surrogate.state_names
    derivatives = [f"der({name})" for name in states]
    wanted = ["time", *surrogate.input_names, *surrogate.output_names, *states, *derivatives]
    names = iter(distinct_labels(wanted, _xml_text))

    def attributes(causality: str, **more: str) -> dict[str, str]:
        return {"name": next(names), "causality": causality, "variability": "continuous", **more}

    variables = [_Variable(attributes("independent"), unit=units.time)]
    ranges = surrogate.input_range.items()
    for (name, (low, high)), nominal in zip(ranges, surrogate.nominal_input.tolist(), strict=True):
        text = f"An actual value; the surrogate was built for {low:g} to {high:g}"
        unit = units.inputs.get(name)
        variables.append(_Variable(attributes("input", description=text), nominal, unit=unit))
    for name in surrogate.output_names:
        variables.append(_Variable(attributes("output"), unit=units.outputs.get(name)))
    state_references = range(len(variables), len(variables) + len(states))
    variables += [_Variable(attributes("local", initial="exact"), start=0.0) for _ in states]
    for reference in state_references:
        variables.append(_Variable(attributes("local"), None, reference, _per(units.time)))
    return variables


def _add_units(root: Element, variables: list[_Variable]) -> list[_Variable]:
    """Define the variables' units, and return them with a distinct name for each unit."""
    units: list[Unit] = []
    for variable in variables:
        if variable.unit is not None and variable.unit not in units:
            units.append(variable.unit)
    if not units:
        return variables
    names = distinct_labels([unit.name for unit in units], _xml_text)
    section = SubElement(root, "UnitDefinitions")
    for name, unit in zip(names, units, strict=True):
        definition = SubElement(section, "Unit", name=name)
        if unit.exponents is not None:
            numbers = {**unit.exponents, "factor": unit.factor, "offset": unit.offset}
            SubElement(definition, "BaseUnit", {key: repr(each) for key, each in numbers.items()})

    def renamed(unit: Unit | None) -> Unit | None:
        return None if unit is None else replace(unit, name=names[units.index(unit)])

    return [replace(variable, unit=renamed(variable.unit)) for variable in variables]


def _add_variables(root: Element, variables: list[_Variable], version: int) -> None:
    """FMI 2 need not list time, and some of its importers refuse a variable of that name.

    FMI 3 points to a variable by its value reference, and FMI 2 by its position from one. With
    time left out, those are the same number.
    """
    section = SubElement(root, "ModelVariables")
    first = 0 if version == 3 else 1
    for reference, variable in enumerate(variables[first:], first):
        attributes = variable.attributes | {"valueReference": str(reference)}
        if version == 3:
            value = SubElement(section, "Float64", attributes)
        else:
            value = SubElement(SubElement(section, "ScalarVariable", attributes), "Real")
        if variable.start is not None:
            value.set("start", repr(variable.start))
        if variable.derivative_of is not None:
            value.set("derivative", str(variable.derivative_of))
        if variable.unit is not None:
            value.set("unit", variable.unit.name)


def _feedthrough(surrogate: Surrogate) -> np.ndarray:
    """Whether each input reaches each output directly: (n_outputs, n_inputs)."""
    readout = parts_of(surrogate).dynamics.readout
    return readout.dependence()[:, surrogate.n_states :]


def _add_structure(root: Element, surrogate: Surrogate, version: int) -> None:
    """An output lists only the inputs that reach it directly: importers look for loops there."""
    counts = [len(surrogate.input_names), len(surrogate.output_names), surrogate.n_states]
    references = 1 + np.arange(sum(counts) + surrogate.n_states)  # time is 0
    inputs, outputs, states, derivatives = np.split(references, np.cumsum(counts))
    of_outputs = {
        output: [*inputs[direct], *states]
        for output, direct in zip(outputs, _feedthrough(surrogate), strict=True)
    }
    of_derivatives = {derivative: [*inputs, *states] for derivative in derivatives}
    structure = SubElement(root, "ModelStructure")
    for fmi3_tag, fmi2_group, unknowns in (
        ("Output", "Outputs", of_outputs),
        ("ContinuousStateDerivative", "Derivatives", of_derivatives),
        ("InitialUnknown", "InitialUnknowns", of_outputs | of_derivatives),
    ):
        parent = structure if version == 3 else SubElement(structure, fmi2_group)
        for unknown, knowns in unknowns.items():
            pointer = str(unknown)
            dependencies = " ".join(map(str, knowns))
            if version == 3:
                SubElement(parent, fmi3_tag, valueReference=pointer, dependencies=dependencies)
            else:
                SubElement(parent, "Unknown", index=pointer, dependencies=dependencies)


def _add_default_experiment(root: Element, surrogate: Surrogate) -> None:
    time_scales = parts_of(surrogate).time_scales
    slowest_decay = np.abs(time_scales.real).min()
    fastest_rate = max(np.abs(surrogate.eigenvalues).max(initial=0), surrogate.band[1])
    stop = _TIME_CONSTANTS / slowest_decay
    step = max(longest_substep(parts_of(surrogate)), _RADIANS_PER_STEP / fastest_rate)
    times = {"startTime": "0", "stopTime": f"{stop:.2g}", "stepSize": f"{step:.1g}"}
    SubElement(root, "DefaultExperiment", times, tolerance="1e-8")


def _add_interfaces(root: Element, identifier: str, version: int, sources: list[str]) -> None:
    state = "FMUState" if version == 3 else "FMUstate"
    shared = {f"canGetAndSet{state}": "true", f"canSerialize{state}": "true"}
    derivatives = "Derivatives" if version == 3 else "Derivative"
    shared[f"providesDirectional{derivatives}"] = "true"
    exchange = SubElement(root, "ModelExchange", shared, modelIdentifier=identifier)
    stepped = SubElement(root, "CoSimulation", shared, modelIdentifier=identifier)
    stepped.set("canHandleVariableCommunicationStepSize", "true")
    if version == 3:
        exchange.set("needsCompletedIntegratorStep", "true")
        return
    stepped.set("canInterpolateInputs", "true")
    for interface in (exchange, stepped):
        interface.set("canNotUseMemoryManagementFunctions", "true")
        files = SubElement(interface, "SourceFiles")
        files.extend([Element("File", name=source) for source in sources])


def model_description(
    surrogate: Surrogate,
    identifier: str,
    token: str,
    version: int,
    sources: list[str],
    units: Units,
) -> bytes:
    """modelDescription.xml."""
    token_attribute = "instantiationToken" if version == 3 else "guid"
    unaligned_lines = [" ".join(line.split()) for line in summary(surrogate, _xml_text)]
    if units.time is not None:
        unaligned_lines.append(f"Time unit: {_xml_text(units.time.name)}")
    root = Element(
        "fmiModelDescription",
        {"fmiVersion": f"{version}.0", token_attribute: token},
        modelName=_xml_text(surrogate.name),
        description="; ".join(unaligned_lines),
        generationTool="romgen",
        variableNamingConvention="flat",
    )
    if version == 2:
        root.set("numberOfEventIndicators", "0")
    _add_interfaces(root, identifier, version, sources)
    variables = _add_units(root, _variables(surrogate, units))
    categories = SubElement(root, "LogCategories")
    categories.extend([Element("Category", name=f"logStatus{k}") for k in ("Warning", "Error")])
    _add_default_experiment(root, surrogate)
    _add_variables(root, variables, version)
    _add_structure(root, surrogate, version)
    return _serialised(root)


def build_description(identifier: str, sources: list[str]) -> bytes:
    """FMI 3's sources/buildDescription.xml."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=identifier)
    files = SubElement(configuration, "SourceFileSet", language="C99")
    files.extend([Element("SourceFile", name=source) for source in sources])
    return _serialised(root)
