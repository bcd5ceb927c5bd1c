"""The test problems are well formed, and the corpus holds the files that the index describes."""

import hashlib

import numpy as np
import pytest

from experiments import plants, reference
from experiments.common.reaction_diffusion import square


@pytest.mark.parametrize("name", plants.names())
def test_a_plant_has_the_documented_attributes(name):
    plant = plants.load(name)
    nominal = np.array(list(plant.inputs.values()))
    rate = plant.f(np.array(plant.initial_state), nominal)
    assert rate.shape == (len(plant.states),)
    assert np.isfinite(rate).all()
    assert {*plant.outputs, *getattr(plant, "limits", {})} <= set(plant.states)
    assert list(plant.ranges) == list(plant.inputs)
    for input_name, (low, high) in plant.ranges.items():
        assert low <= plant.inputs[input_name] <= high
    assert plant.hold > 0


def test_the_square_s_slowest_mode_is_that_of_the_five_point_stencil():
    _, _, earlier, later = square(7, ["w4_4"]).simulate([0, 1, 2, 3], [0.1, 0, 0, 0], hold=True).y
    eigenvalue = 17 - 8 * 8**2 * np.sin(np.pi / 16) ** 2
    assert np.log(later / earlier) == pytest.approx(eigenvalue, rel=1e-4)


def test_the_corpus_matches_the_checksums(corpus):
    entries = reference.xpp_models()
    for group in ("usable", "hard", "refuse"):
        entries += reference.biomodels(group)
    for entry in entries:
        digest = hashlib.sha256((corpus / entry["file"]).read_bytes()).hexdigest()
        assert digest == entry["sha256"], entry["file"]
