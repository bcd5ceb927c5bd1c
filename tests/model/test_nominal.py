"""A nominal input that is zero only by default gives way to the range."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import romgen
from romgen import Model, load_model
from romgen._model import centred_on


def lag(x, u):
    return u.sum() - x


@pytest.mark.parametrize(
    "model",
    [
        lambda: load_model(control.ss(-1, [[1, 1]], 1, [[0, 0]])),
        lambda: Model.from_function(lag, [0], ["a", "b"]),
        lambda: Model.from_mechanical(1, 1, 1, load=[[1, 1]]),
    ],
)
def test_only_a_default_outside_its_range_moves(model):
    model = model()
    assert centred_on(model, np.array([[0, 1], [-1, 1]])) is model
    centred = centred_on(model, np.array([[0, 1], [2, 4]]))
    assert_allclose([*centred.nominal_input, centred.fixed_point[0]], [0, 3, 3])
    assert "middle of the range is used: 3" in centred.notices[0]
    assert model.nominal_input.tolist() == [0, 0]


def test_a_zero_that_was_given_stays():
    assigned = Model.from_function(lag, [0])
    assigned.nominal_input = [0]
    given = [
        assigned,
        Model.from_function(lag, [0], {"u": 0}),
        load_model(Model.from_function(lag, [0]), parameters={"u": 0}),
        load_model("planar"),
    ]
    assert [centred_on(model, np.array([[1, 2]])) for model in given] == given


def test_a_build_and_its_validation_use_the_middle():
    """At u = 0 this model has no stable fixed point."""
    model = Model.from_function(lambda x, u: [1 - (u - 1) * x[0], x[0] - 30 * x[1]], [0, 0])
    with pytest.warns(romgen.RomgenWarning, match="middle of the range"):
        surrogate = romgen.build(model, (2.8, 3.2), workers=1)
    assert_allclose(surrogate.simulate([0, 1]).y[-1], [0.5, 0.5 / 30], rtol=1e-6)
    assert surrogate.input_range == {"u": (2.8, 3.2)}
    assert romgen.validate(surrogate, model, sweeps=False, workers=1).passed
