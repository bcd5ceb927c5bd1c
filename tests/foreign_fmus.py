"""FMUs that romgen did not write, made from model/plant.c."""

import functools
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

QUIRKS = [
    "none",
    "clock",
    "time_event",
    "delay",
    "bad_slope",
    "stale",
    "clock_output",
    "step_event",
    "hidden",
    "fatal",
]
UNITS = """<UnitDefinitions>
  <Unit name="min"><BaseUnit s="1" factor="60"/></Unit>
  <Unit name="l/min"><BaseUnit m="3" s="-1" factor="1.6666666666666667e-05"/></Unit>
  <Unit name="buckets"/>
</UnitDefinitions>"""
TYPES = {
    2: '<SimpleType name="Flow"><Real unit="l/min"/></SimpleType>',
    3: '<Float64Type name="Flow" unit="l/min"/>',
}
PARAMETER = 'causality="parameter" variability="fixed"'
# The name, the value reference, the attributes of the variable, and those of its type.
COMMON = [
    ("valve", 9, 'causality="parameter" variability="tunable"', 'start="0.4"'),
    ("tank.area", 10, PARAMETER, 'start="2"'),
    ("level", 11, PARAMETER, 'start="1"'),
    ("outflow", 12, 'causality="output"', 'declaredType="Flow"'),
    ("drain", 13, 'causality="calculatedParameter" variability="fixed"', ""),
    ("stored", 14, "", 'unit="buckets"'),
    ("time", 0, 'causality="independent"', 'unit="min"'),
]
PORTS = [
    ("pump", 7, 'causality="input"', 'start="0.5" unit="l/min"'),
    ("feed", 8, 'causality="input"', 'start="0"'),
]


@functools.cache
def library(version, goodwin=False):
    """The bytes of the shared library."""
    headers = Path(fmpy.__file__).parent / "c-code"
    source = Path(__file__).parent / "model" / "plant.c"
    options = ["-shared", "-fPIC", f"-I{headers}", f"-DFMI={version}", *["-DGOODWIN"] * goodwin]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", *options, source, "-o", "plant.so", "-lm"], cwd=folder, check=True)
        return Path(folder, "plant.so").read_bytes()


def description(version, goodwin=False, arrays=False, slopes=True, dependencies=("1 7", "1 2 8")):
    """modelDescription.xml. `dependencies` has the value references that each derivative uses."""
    states = {"upper": 1, "lower": 2}
    ports = PORTS
    if goodwin:
        states = {"B": 1, "C": 2, "D": 3}
        ports = [("u", 7, 'causality="input"', 'start="0"')]
        dependencies = ["1 3 7", "1 2", "2 3"]
    if arrays:
        states = {"h": 21}
        ports = [("q", 27, 'causality="input"', 'start="0.5 0"')]
        dependencies = ["21 27"]
    rows = [(name, k, "", "") for name, k in states.items()]
    rows += [(f"der({name})", k + 3, "", f'derivative="{k}"') for name, k in states.items()]
    rows += ports + COMMON
    rates = [k + 3 for k in states.values()]
    write = _fmi2 if version == 2 else _fmi3
    token, variables, structure = write(rows, dict(zip(rates, dependencies, strict=True)))
    flag = "providesDirectionalDerivative" + "s" * (version == 3)
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="Plant" {token}="{{plant}}">
<ModelExchange modelIdentifier="plant" canBeInstantiatedOnlyOncePerProcess="true"
  {flag}="{str(slopes).lower()}"/>
{UNITS}<TypeDefinitions>{TYPES[version]}</TypeDefinitions>
<ModelVariables>{variables}</ModelVariables>
<ModelStructure>{structure}</ModelStructure>
</fmiModelDescription>"""


def _fmi2(rows, dependencies):
    rows = [*rows, ("tank.h", 1, "", "")]  # an alias
    index = {str(row[1]): str(k) for k, row in reversed(list(enumerate(rows, 1)))}
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{k}" {outer}><Real {inner}/>'
        "</ScalarVariable>"
        for name, k, outer, inner in rows
    )
    variables += (  # each type has its own value references
        f'<ScalarVariable name="quirk" valueReference="1" {PARAMETER}><Integer start="0"/>'
        "</ScalarVariable>"
    )
    unknowns = "".join(
        f'<Unknown index="{index[str(k)]}" dependencies="{" ".join(map(index.get, on.split()))}"/>'
        for k, on in dependencies.items()
    )
    outputs = f'<Outputs><Unknown index="{index["12"]}"/></Outputs>'
    return "guid", variables, f"{outputs}<Derivatives>{unknowns}</Derivatives>"


def _fmi3(rows, dependencies):
    def children(reference):
        if reference > 20:
            return '<Dimension valueReference="16"/>'
        return '<Alias name="tank.h"/>' if reference == 1 else ""

    variables = "".join(
        f'<Float64 name="{name}" valueReference="{k}" {outer} {inner}>{children(k)}</Float64>'
        for name, k, outer, inner in rows
    )
    variables += f'<Int32 name="quirk" valueReference="15" {PARAMETER} start="0"/>'
    variables += '<UInt64 name="n" valueReference="16" causality="structuralParameter" start="2"/>'
    unknowns = "".join(
        f'<ContinuousStateDerivative valueReference="{k}" dependencies="{on}"/>'
        for k, on in dependencies.items()
    )
    return "instantiationToken", variables, f'<Output valueReference="12"/>{unknowns}'


def members(version, goodwin=False, **options):
    """The archive's files, by name."""
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    return {
        "modelDescription.xml": description(version, goodwin, **options),
        f"binaries/{platform}/plant{fmpy.sharedLibraryExtension}": library(version, goodwin),
        "resources/table.txt": "",
    }


def write_archive(path, files, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return path
