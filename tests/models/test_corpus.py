"""The readers on public files, against values that other tools computed."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import romgen


def entries(corpus, file, key):
    return json.loads((corpus / file).read_text())[key]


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
    found, expected = np.transpose(found), table[:, 1:]
    allowed = float(settings["absolute"]) + float(settings["relative"]) * np.abs(expected)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return np.max(np.abs(found - expected)[~same] / allowed[~same], initial=0)


def test_the_sbml_test_suite(corpus):
    errors = {path.name: suite_error(path) for path in (corpus / "sbml-suite").glob("*.xml")}
    assert len(errors) == 120
    assert {name: error for name, error in errors.items() if not error <= 1} == {}
