"""An FMU's XML files, for FMI 2 and 3."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from romgen._export.c import longest_substep
from romgen._export.summary import summary
from surrogates import Surrogate
from surrogates._internal import distinct_labels, parts_of

# What XML cannot hold, and the line ends and tabs that FMI forbids in a name.
_FORBIDDEN = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class _Variable:
    attributes: dict[str, str]
    start: float | None = None
    derivative_of: int | None = None  # a value reference, which is a position in the list


def _xml_text(text: str) -> str:
    return _FORBIDDEN.sub("_", text) or "_"


def _serialised(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _variables(s: Surrogate) -> list[_Variable]:
    """Time, inputs, outputs, states and their derivatives, as instance.h counts them."""
    derivatives = [f"der({name})" for name in s.state_names]
    wanted = ["time", *s.input_names, *s.output_names, *s.state_names, *derivatives]
    names = iter(distinct_labels(wanted, _xml_text))

    def attributes(causality: str, **more: str) -> dict[str, str]:
        return {"name": next(names), "causality": causality, "variability": "continuous", **more}

    variables = [_Variable(attributes("independent"))]
    for (low, high), nominal in zip(s.input_range.values(), s.nominal_input.tolist(), strict=True):
        text = f"An actual value; the surrogate was built for {low:g} to {high:g}"
        variables.append(_Variable(attributes("input", description=text), nominal))
    variables += [_Variable(attributes("output")) for _ in s.output_names]
    first = len(variables)
    variables += [_Variable(attributes("local", initial="exact"), 0.0) for _ in s.state_names]
    return variables + [_Variable(attributes("local"), None, first + k) for k in range(s.n_states)]


def _add_variables(root: Element, s: Surrogate, version: int) -> None:
    section = SubElement(root, "ModelVariables")
    for reference, variable in enumerate(_variables(s)):
        attributes = variable.attributes | {"valueReference": str(reference)}
        if version == 3:
            value = SubElement(section, "Float64", attributes)
        else:
            value = SubElement(SubElement(section, "ScalarVariable", attributes), "Real")
        if variable.start is not None:
            value.set("start", repr(variable.start))
        if variable.derivative_of is not None:
            value.set("derivative", str(variable.derivative_of + (version == 2)))


def _add_structure(root: Element, s: Surrogate, version: int) -> None:
    """An output lists only the inputs that reach it directly: importers look for loops there."""
    m = len(s.input_names)
    p = len(s.output_names)
    n = s.n_states
    readout = parts_of(s).dynamics.readout
    first = 1 if version == 3 else 2  # FMI 2 counts from one, in place of value references
    inputs, outputs, states, derivatives = np.split(
        first + np.arange(m + p + 2 * n), np.cumsum([m, p, n])
    )
    direct = (readout.coefficients != 0) @ np.repeat(readout.monomials[:, :m] > 0, readout.sizes, 0)
    of_outputs = {k: [*inputs[row], *states] for k, row in zip(outputs, direct, strict=True)}
    of_derivatives = {k: [*inputs, *states] for k in derivatives}
    structure = SubElement(root, "ModelStructure")
    for tag, group, unknowns in (
        ("Output", "Outputs", of_outputs),
        ("ContinuousStateDerivative", "Derivatives", of_derivatives),
        ("InitialUnknown", "InitialUnknowns", of_outputs | of_derivatives),
    ):
        parent = structure if version == 3 else SubElement(structure, group)
        name, key = (tag, "valueReference") if version == 3 else ("Unknown", "index")
        for unknown, knowns in unknowns.items():
            SubElement(parent, name, {key: str(unknown)}, dependencies=" ".join(map(str, knowns)))


def _add_interfaces(root: Element, identifier: str, version: int, sources: list[str]) -> None:
    state = "FMUState" if version == 3 else "FMUstate"
    shared = {f"canGetAndSet{state}": "true", f"canSerialize{state}": "true"}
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
    s: Surrogate, identifier: str, token: str, version: int, sources: list[str]
) -> bytes:
    """modelDescription.xml."""
    root = Element(
        "fmiModelDescription",
        {"fmiVersion": f"{version}.0", "instantiationToken" if version == 3 else "guid": token},
        modelName=_xml_text(s.name),
        description="; ".join(" ".join(line.split()) for line in summary(s, _xml_text)),
        generationTool="romgen",
        variableNamingConvention="flat",
    )
    if version == 2:
        root.set("numberOfEventIndicators", "0")
    _add_interfaces(root, identifier, version, sources)
    categories = SubElement(root, "LogCategories")
    categories.extend([Element("Category", name=f"logStatus{k}") for k in ("Warning", "Error")])
    settling = 5 / np.abs(s.eigenvalues.real).min()
    step = max(longest_substep(parts_of(s)), 0.1 / max(np.abs(s.eigenvalues).max(), s.band[1]))
    times = {"startTime": "0", "stopTime": f"{settling:.2g}", "stepSize": f"{step:.1g}"}
    SubElement(root, "DefaultExperiment", times, tolerance="1e-8")
    _add_variables(root, s, version)
    _add_structure(root, s, version)
    return _serialised(root)


def build_description(identifier: str, sources: list[str]) -> bytes:
    """FMI 3's sources/buildDescription.xml."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=identifier)
    files = SubElement(configuration, "SourceFileSet", language="C99")
    files.extend([Element("SourceFile", name=source) for source in sources])
    return _serialised(root)
