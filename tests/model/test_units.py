"""The units of an SBML file, and their form as text."""

import pytest

from romgen import RomgenError, load_model
from romgen._model import units_of
from romgen._support import Unit, Units, named_time_unit

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math>'
NANOMOLE = [("mole", 1, -9, 1)]
HOUR = [("second", 1, 0, 3600)]


def definition(name, terms):
    units = "".join(
        f'<unit kind="{kind}" exponent="{power}" scale="{scale}" multiplier="{multiplier}"/>'
        for kind, power, scale, multiplier in terms
    )
    return f'<unitDefinition id="{name}"><listOfUnits>{units}</listOfUnits></unitDefinition>'


def model(tmp_path, level, definitions, attributes="", of_k=""):
    head = {
        2: 'level2/version4" level="2" version="4"',
        3: 'level3/version2/core" level="3" version="2"',
    }
    units = "".join(definition(*item) for item in definitions.items())
    units = units and f"<listOfUnitDefinitions>{units}</listOfUnitDefinitions>"
    flags = 'compartment="V" initialAmount="1" constant="false" boundaryCondition="false"'
    path = tmp_path / "model.xml"
    path.write_text(f"""<sbml xmlns="http://www.sbml.org/sbml/{head[level]}><model {attributes}>
      {units}<listOfCompartments>
        <compartment id="V" size="1" spatialDimensions="3" constant="true"/></listOfCompartments>
      <listOfSpecies><species id="S" {flags} hasOnlySubstanceUnits="false"/>
        <species id="N" {flags} hasOnlySubstanceUnits="true"/></listOfSpecies>
      <listOfParameters><parameter id="k" value="1" constant="true" {of_k}/></listOfParameters>
      <listOfReactions><reaction id="make" reversible="false">
        <listOfProducts><speciesReference species="S" stoichiometry="1"
          {'constant="true"' * (level == 3)}/></listOfProducts>
        <kineticLaw>{MATH}</kineticLaw></reaction></listOfReactions></model></sbml>""")
    return load_model(path, ["k"], ["S", "N", "make"])


@pytest.mark.parametrize("level", [2, 3])
def test_species_reactions_and_time_have_the_file_s_units(tmp_path, level):
    stated = (
        'timeUnits="time" substanceUnits="substance" extentUnits="substance" volumeUnits="litre"'
    )
    definitions = {"substance": NANOMOLE, "time": HOUR}
    units = model(tmp_path, level, definitions, stated if level == 3 else "").units
    assert units.time == Unit("h", {"s": 1}, 3600)
    assert units.inputs == {}
    assert units.outputs == {
        "S": Unit("nmol/l", {"mol": 1, "m": -3}, 1e-6),
        "N": Unit("nmol", {"mol": 1}, 1e-9),
        "make": Unit("nmol/h", {"mol": 1, "s": -1}, pytest.approx(1e-9 / 3600, rel=1e-11, abs=0)),
    }


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ([("volt", 1, -3, 1)], Unit("mV", {"kg": 1, "m": 2, "s": -3, "A": -1}, 1e-3)),
        ([("gram", 1, 0, 1), ("metre", -2, -2, 1)], Unit("g/cm2", {"kg": 1, "m": -2}, 10)),
        ([("item", 1, 0, 1), ("second", -1, 0, 100)], Unit("item/(100 s)", {"s": -1}, 0.01)),
        ([("dimensionless", 1, 0, 1)], Unit("1", {})),
        ([("mole", 0.5, 0, 1)], Unit("mol0.5")),
        ([("mole", 1, 0, 0)], None),
    ],
)
def test_a_parameter_s_unit_is_put_in_si(tmp_path, terms, expected):
    units = model(tmp_path, 3, {"own": terms}, of_k='units="own"').units
    assert units.inputs.get("k") == expected
    assert Units.from_json(units.to_json()) == units


@pytest.mark.parametrize("level", [2, 3])
def test_a_file_that_states_no_unit_has_none(tmp_path, level):
    assert units_of(model(tmp_path, level, {})) == ""


@pytest.mark.parametrize("time", ["[", "1", '{"name": 1}', '{"name": "h", "exponents": {"<": 1}}'])
def test_damaged_text_is_refused(time):
    with pytest.raises(RomgenError, match="units are damaged"):
        Units.from_json(f'{{"time": {time}, "inputs": {{}}, "outputs": {{}}}}')


def test_a_unit_of_time_is_named_by_its_symbol_or_in_full():
    assert named_time_unit("hours") == named_time_unit("h") == Unit("h", {"s": 1}, 3600)
    with pytest.raises(RomgenError, match="Give one of: ns, us"):
        named_time_unit("m")
