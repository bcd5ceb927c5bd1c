"""An edit to a model's attributes takes effect, or is refused."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import romgen
from romgen import Model, RomgenError, load_model


def chain(x, u, p):
    return [1 + u[0] - p["k"] * x[0], x[0] - 7 * x[1]]


@pytest.fixture
def model():
    """Its fixed point has x1 = (1 + u) / k. That is found before any edit."""
    model = Model.from_function(chain, [0, 0], parameters={"k": 2.0})
    assert_allclose(model.fixed_point[0], 0.5)
    return model


@pytest.fixture
def xpp(tmp_path):
    (tmp_path / "m.ode").write_text("par i=1,k=2\nflux=k*x\nx'=i-flux\n")
    return load_model(tmp_path / "m.ode", ["I"])


def test_a_parameter_by_assignment_in_place_and_through_a_held_dictionary(model):
    held = model.parameters
    for k in (4.0, 5.0):
        held["k"] = k
        assert_allclose([model.fixed_point[0], model.eigenvalues[0]], [1 / k, -k])
    model.parameters.update(u=9)
    assert_allclose([model.nominal_input[0], model.fixed_point[0]], [9, 2])
    model.parameters = {"k": 1}
    assert model.parameters == {"k": 1, "u": 9} and type(model.parameters) is dict
    assert_allclose(model.simulate([0, 40], 2.0).y[-1, 0], 3)
    model.parameters = held
    assert_allclose(model.fixed_point[0], 2)


def test_the_nominal_input(model):
    model.nominal_input[0] = 3
    assert_allclose([model.fixed_point[0], model.parameters["u"]], [2, 3])
    model.nominal_input += 2
    assert_allclose(load_model(model, parameters={"k": 3}).fixed_point[0], 2)
    assert_allclose(load_model(model, ["k"]).fixed_point[0], 3)
    assert_allclose(load_model(model, parameters={"u": 1}).fixed_point[0], 1)


def test_a_linearisation_stays_linear_under_another_nominal_input():
    linear = romgen.linearize(Model.from_function(lambda x, u: 1 + u - x**2, [2.0]))
    linear.nominal_input = 3
    assert_allclose(pickle.loads(pickle.dumps(linear)).fixed_point, [2.5])


def test_the_initial_state_chooses_the_fixed_point():
    switch = Model.from_function(lambda x, u: x - x**3 + u, [-0.5])
    assert_allclose(switch.fixed_point, [-1])
    switch.initial_state[0] = 0.5
    assert_allclose(switch.fixed_point, [1])
    assert_allclose(load_model(switch, outputs=["x1"]).fixed_point, [1])
    assert_allclose(load_model(switch, parameters={"x1": -0.5}).fixed_point, [-1])


def test_assigned_values_are_matched_by_name(model):
    model.initial_state = pd.Series({"x2": 2.0, "x1": 1.0})
    assert model.initial_state.tolist() == [1, 2]


def test_isostables_follow_an_edit_and_an_earlier_response_does_not(model):
    response = model.simulate([0], start=[1.5, 0])
    before, _ = romgen.isostable(model, [1.5, 0], 1)
    model.nominal_input[0] = 2
    assert_allclose(romgen.isostable(model, [1.5, 0], 1)[0], 0, atol=1e-8)
    assert abs(before[0]) > 0.5
    assert_allclose(response.psi[0, 0], before[0])


def test_new_names_last(model):
    model.name = "tank"
    model.state_names[0] = "level"
    model.output_names = ["level", "spill"]
    model.input_names[0] = "pump"
    model.parameters["pump"] = 3
    assert model.parameters == {"k": 2, "pump": 3}
    remade = load_model(model, ["k", "pump"], ["spill", "level"], {"k": 4})
    assert (remade.name, remade.state_names) == ("tank", ["level", "x2"])
    assert (remade.input_names, remade.output_names) == (["k", "pump"], ["spill", "level"])
    assert_allclose(remade.simulate([0, 40], {"pump": 6, "k": 1}).y[-1], [1, 7])


def test_a_file_that_ignores_case(xpp):
    xpp.nominal_input[0] = 4
    xpp.parameters["K"] = 8
    xpp.output_names = ["X"]
    assert_allclose(xpp.fixed_point, [0.5])
    assert_allclose(load_model(xpp, parameters={"i": 16}).fixed_point, [2])
    with pytest.raises(RomgenError, match="names another quantity"):
        xpp.output_names = ["Flux"]


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda m: m.parameters.update(kk=1), "Did you mean k"),
        (lambda m: m.parameters.update(k=np.ones(2)), "one number"),
        (lambda m: m.parameters.pop("k"), "cannot be removed"),
        (lambda m: m.initial_state.fill(np.nan), "NaN"),
        (lambda m: setattr(m, "initial_state", [1]), "the 2 states"),
        (lambda m: setattr(m, "input_names", ["k"]), "load_model"),
        (lambda m: m.output_names.pop(), "load_model"),
        (lambda m: m.output_names.reverse(), "another quantity"),
    ],
)
def test_a_refused_edit_is_undone(model, edit, reason):
    with pytest.raises(RomgenError, match=reason):
        edit(model)
        model.simulate([0])
    assert model.parameters == {"k": 2, "u": 0} and model.output_names == ["x1", "x2"]
    assert_allclose(model.fixed_point[0], 0.5)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_has_the_edits_so_far_and_then_its_own(model, duplicate):
    model.parameters["k"] = 4
    other = duplicate(model)
    other.parameters["u"] = 3
    assert_allclose([model.fixed_point[0], other.fixed_point[0]], [0.25, 1])


def test_a_range_moves_only_if_it_held_the_nominal_value(model):
    model.input_range = (1, 2)
    assert load_model(model, parameters={"u": 1.5}).input_range == {"u": (1, 2)}
