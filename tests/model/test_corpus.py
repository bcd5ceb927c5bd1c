"""The readers on public files, against values that other tools computed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import romgen
from experiments import reference
from romgen._model import equations_of


def suite_error(path):
    """The worst error of one case of the SBML Test Suite, as a share of its tolerance."""
    import libsbml

    case = path.name[:5]
    lines = path.with_name(f"{case}-settings.txt").read_text().splitlines()
    settings = dict(line.split(":") for line in lines if ":" in line)
    names, amounts, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "amount", "concentration")
    )
    table = np.loadtxt(path.with_name(f"{case}-results.csv"), delimiter=",", skiprows=1, ndmin=2)
    document = libsbml.readSBML(str(path))
    species = {each.getId(): each for each in document.getModel().getListOfSpecies()}
    outputs = list(dict.fromkeys(names + [each.getCompartment() for each in species.values()]))
    model = romgen.load_model(path, outputs=outputs)
    y = dict(zip(outputs, model.simulate(table[:, 0], start=model.initial_state).y.T, strict=True))
    found = []
    for name in names:
        value = y[name]
        if name in species:
            home = species[name].getCompartment()
            if document.getModel().getCompartment(home).getSpatialDimensionsAsDouble() != 0:
                is_amount = species[name].getHasOnlySubstanceUnits()
                value = value * y[home] if name in amounts and not is_amount else value
                value = value / y[home] if name in concentrations and is_amount else value
        found.append(value)
    found = np.transpose(found)
    expected = table[:, 1:]
    allowed = float(settings["absolute"]) + float(settings["relative"]) * np.abs(expected)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return np.max(np.abs(found - expected)[~same] / allowed[~same], initial=0)


def test_the_sbml_test_suite(corpus):
    errors = {name: suite_error(corpus / "sbml-suite" / name) for name in reference.sbml_suite()}
    assert len(errors) == 120
    assert {name: error for name, error in errors.items() if not error <= 1} == {}


def slowest(pairs):
    return complex(pairs[0][0], abs(pairs[0][1]))


@pytest.mark.parametrize("entry", reference.biomodels(), ids=lambda entry: entry["id"])
def test_biomodels_settle_and_respond_as_in_libroadrunner(corpus, entry):
    inputs = [entry["input"]["name"]] if "input" in entry else None
    model = romgen.load_model(corpus / entry["file"], inputs, [entry["output"]])
    expected = np.array([entry["fixed_point"][name] for name in model.state_names])
    assert_allclose(model.fixed_point, expected, rtol=1e-6, atol=1e-14 * np.abs(expected).max())
    assert_allclose(model.eigenvalues[0], slowest(entry["eigenvalues_slowest"]), rtol=1e-6)
    if stairs := entry.get("staircase"):
        u = entry["input"]["nominal"] * np.append(np.repeat(stairs["levels"], 40), 1)
        y = model.simulate(np.arange(161) * stairs["hold"] / 40, u, hold=True).y[1:, 0]
        assert_allclose(y, stairs["y"], rtol=1e-8, atol=1e-5 * np.ptp(stairs["y"]))


@pytest.mark.parametrize("entry", reference.xpp_models(), ids=lambda entry: entry["file"])
def test_xpp_files_give_xppauts_numbers(corpus, entry):
    inputs = [entry["input"]["parameter"]] if entry["input"] else None
    model = romgen.load_model(corpus / entry["file"], inputs, None, entry["parameter_override"])

    def vector(values):
        return np.array([values[name] for name in model.state_names])

    equations = equations_of(model)
    u = model.nominal_input
    probe = entry["rhs_probe"]
    assert_allclose(equations.rhs_at(vector(probe["x"]), u), vector(probe["F"]), rtol=1e-6)
    # The double pendulum's two modes decay equally slowly, so either may come first.
    tied = model.eigenvalues[np.isclose(model.eigenvalues.real, model.eigenvalues[0].real)]
    assert np.abs(tied / slowest(entry["eigenvalues"]) - 1).min() < 1e-3
    offset = model.fixed_point - vector(entry["fixed_point"])
    if "doubpend" in entry["file"]:  # how often it swings over the top is a matter of chaos
        offset = (offset + np.pi) % (2 * np.pi) - np.pi
    assert_allclose(offset, 0, atol=1e-3 * np.abs(vector(entry["fixed_point"])).max() + 1e-9)


@pytest.mark.parametrize(
    ("number", "reason"), [(1, "events triggered by time.*--ignore-events"), (24, "delay")]
)
def test_biomodels_that_are_no_plain_odes_are_refused(corpus, number, reason):
    with pytest.raises(romgen.RomgenError, match=reason):
        romgen.load_model(corpus / "sbml" / f"BIOMD{number:010}.xml")
