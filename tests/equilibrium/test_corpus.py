"""Public models against their reference fixed points and eigenvalues."""

import numpy as np
import pytest

from experiments import reference
from romgen import RomgenError, load_model


@pytest.mark.parametrize("driven", [False, True])
def test_sbml_models(corpus, driven):
    for entry in reference.biomodels():
        inputs = [entry["input"]["name"]] if driven and "input" in entry else None
        model = load_model(corpus / entry["file"], inputs)
        found = dict(zip(model.state_names, model.fixed_point, strict=True))
        assert found == pytest.approx(entry["fixed_point"], rel=1e-9, abs=0), entry["id"]
        assert len(model.eigenvalues) == entry["n_independent"], entry["id"]
        slowest = complex(*entry["eigenvalues_slowest"][0])
        assert model.eigenvalues[0] == pytest.approx(slowest, rel=1e-7, abs=0), entry["id"]


def test_xpp_models(corpus):
    for entry in reference.xpp_models():
        model = load_model(corpus / entry["file"], parameters=entry["parameter_override"])
        expected = np.array([entry["fixed_point"][name.lower()] for name in model.state_names])
        values = np.array([complex(*pair) for pair in entry["eigenvalues"]])
        if "doubpend" in entry["file"]:
            # Its transient is chaotic, which leaves the count of turns open, and its modes tie.
            expected += 2 * np.pi * np.rint((model.fixed_point - expected) / (2 * np.pi))
            values = values[[2, 3, 0, 1]]
        assert model.fixed_point == pytest.approx(expected, rel=1e-4), entry["file"]
        assert model.eigenvalues[0] == pytest.approx(values[0], rel=1e-4), entry["file"]


def test_sbml_models_without_a_fixed_point(corpus):
    with pytest.raises(RomgenError, match="limit cycle with period 125"):
        _ = load_model(corpus / "sbml/BIOMD0000000012.xml").fixed_point
    with pytest.raises(RomgenError, match="line of equilibria"):
        _ = load_model(corpus / "sbml/BIOMD0000001045.xml").fixed_point
    model = load_model(corpus / "sbml/BIOMD0000000231.xml")
    assert model._equilibrium.growing[model.state_names.index("NADH")]
