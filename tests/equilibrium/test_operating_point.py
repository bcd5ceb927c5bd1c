"""The notice that the fixed point is not where the model started."""

import numpy as np
import pytest
from scipy.optimize import fsolve

from romgen import Model, load_model


def reactor(x, u):
    """An exothermic CSTR, with steady states at 324.5, 350 and 369.7 K."""
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + 5e4 / 23900 * (u[0] - x[1])]


def reactor_from(*start):
    return Model.from_function(reactor, start, {"Tc": 300.0}, ["Ca", "T"])


def test_a_rounded_unstable_steady_state_is_called_one():
    (notice,) = reactor_from(0.5, 350).notices
    cold = fsolve(reactor, [0.9, 320], args=([300],))
    assert "unstable steady state" in notice
    assert f"Ca goes from 0.5 to {cold[0]:.4g}, T goes from 350 to {cold[1]:.4g}." in notice


def test_a_stable_start_that_is_far_is_not_called_unstable():
    (notice,) = reactor_from(0.1, 300).notices
    assert notice.startswith("The model settles far from its initial state: Ca goes from 0.1 to")


def test_a_pendulum_that_ends_in_another_well():
    model = Model.from_function(lambda x, u: [x[1], -np.sin(x[0]) - 0.5 * x[1]], [0, 4])
    (notice,) = model.notices
    assert "far from" in notice
    assert "x1 goes from 0 to 6.283" in notice


def test_only_the_states_that_moved_most_are_named():
    end = np.array([2.0, 1000, 1, 10, 100])
    (notice,) = Model.from_function(lambda x, u: end - x, np.ones(5)).notices
    assert notice.endswith(": x2 goes from 1 to 1000, x5 goes from 1 to 100, x4 goes from 1 to 10.")


@pytest.mark.parametrize(
    "make",
    [
        lambda: reactor_from(0.9, 320),
        lambda: reactor_from(1, 300),
        lambda: Model.from_function(lambda x, u: [2 - x[0] - x[0] ** 3, x[0] - x[1]], [0, 0]),
        lambda: Model.from_function(lambda x, u: [x[1], -np.sin(x[0]) - x[1]], [0.3, 0]),
    ],
)
def test_a_rough_guess_or_a_start_at_zero_has_no_notice(make):
    assert make().notices == []


@pytest.mark.parametrize("name", ["goodwin", "planar", "pendulum", "population", "shaw-pierre"])
def test_the_built_in_models_have_no_notice(name):
    assert load_model(name).notices == []
