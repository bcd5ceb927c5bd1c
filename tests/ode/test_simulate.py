"""Model.simulate against closed forms, with both solvers."""

import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from opaque import number
from scipy import signal
from scipy.integrate import solve_ivp

from experiments.plants import rc_ladder
from romgen import Model, RomgenError, load_model
from romgen._ode import Forcing, integrate

T = np.linspace(0, 10, 11)


@pytest.fixture(params=[lambda x: x, number], ids=["traced", "opaque"])
def lag(request):
    return lambda rate=1.0: Model.from_function(
        lambda x, u: [rate * (u[0] - request.param(x[0]))], [0.0]
    )


def step(t, at):
    return 1 - np.exp(np.minimum(at - t, 0))


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
@pytest.mark.parametrize("rate", [1e-12, 1, 1e12])
def test_steps_at_any_scale(lag, size, rate):
    model = lag(rate)
    t = T / rate
    held = model.simulate(t, size * (T >= 5), [0], hold=True)
    assert_allclose(held.y[:, 0] / size, step(T, 5), atol=1e-8)
    for at in (4.321, 5):
        function = model.simulate(t, lambda t, at=at: size * (t * rate >= at), [0])
        assert_allclose(function.y[:, 0] / size, step(T, at), atol=1e-8)


@pytest.mark.parametrize("hold", [False, True])
def test_rough_samples(lag, hold):
    t = np.linspace(0, 10, 301)
    u = np.random.default_rng(0).normal(size=301)
    expected = signal.lsim(([1], [1, 1]), u, t, interp=not hold)[1]
    assert_allclose(lag().simulate(t + 1e3, u, hold=hold).y[:, 0], expected, atol=1e-7)


def test_short_pulses_are_not_stepped_over(lag):
    model = lag()
    t = [0, 1000, 1000 + 1e-6, 1000 + 2e-6, 1001]
    assert_allclose(model.simulate(t, [0, 0, 1, 0, 0]).y[-1], 1e-6 / np.e, rtol=1e-5)
    assert_allclose(model.simulate(t, [0, 1, 0, 0, 0], hold=True).y[-1], 1e-6 / np.e, rtol=1e-5)
    square = model.simulate(T, lambda t: 1.0 * (4.3 < t < 4.31))
    assert_allclose(square.y[:, 0], step(T, 4.3) - step(T, 4.31), rtol=1e-6)
    bell = model.simulate(T, lambda t: math.exp(-(((t - 4.3) / 0.002) ** 2)))
    assert_allclose(bell.y[5], 0.002 * np.sqrt(np.pi) * np.exp(-0.7 + 1e-6), rtol=1e-7)


def test_times_that_span_many_decades(lag):
    t = np.append(0, np.logspace(-13, -7, 7))
    y = lag(1e11).simulate(np.append(t, 1e3), start=[1]).y[:-1, 0]
    assert_allclose(y, np.exp(-1e11 * t), atol=1e-8)


def test_a_tiny_state_beside_a_large_one():
    model = Model.from_function(lambda x, u: [0 * x[0], 1e-20 - x[1], x[1] - x[2]], [1e6, 0, 0])
    y = model.simulate(T, start=model.initial_state).y
    assert_allclose(y[:, 2], 1e-20 * (1 - (1 + T) * np.exp(-T)), rtol=1e-7)


def test_a_gated_chirp_keeps_its_phase_across_restarts(lag):
    gate = np.array([0, 0, 0, 1, 1, 1, 0, 1, 1, 1.0])[:, None]
    forcing = Forcing(T, 0 * gate, 0.1 * gate, gate, np.reshape([2, 0.3, 1.5, 0.2], (4, 1, 1)))

    def u(t):
        return gate[min(int(t), 9), 0] * (0.1 * t + 2 * np.sin(0.3 + 1.5 * t + 0.2 * t**2))

    found = integrate(lag()._equations, np.zeros(1), forcing, np.ones(1), 1e-10)
    assert_allclose(found, lag().simulate(T, u).y, atol=1e-7)


def test_refusals(lag):
    with pytest.raises(RomgenError, match="grows without bound"):
        Model.from_function(lambda x, u: x**2, [1.0]).simulate(T, start=[1])
    with pytest.raises(RomgenError, match="start has shape"):
        lag().simulate(T, start=[1, 2])
    with pytest.raises(RomgenError, match="tolerance"):
        lag().simulate(T, tolerance=0)


@pytest.mark.parametrize("number", [348, 249, 102, 687, 457])
def test_staircases_of_libroadrunner(corpus, number):
    entries = json.loads((corpus / "sbml-hard.json").read_text())["models"]
    (entry,) = (each for each in entries if each["id"] == f"BIOMD{number:010}")
    staircase = entry["staircase"]
    model = load_model(corpus / entry["file"], [entry["input"]["name"]], entry["outputs"])
    levels = entry["input"]["nominal"] * np.repeat(staircase["levels"], 40)
    t = np.arange(161) * staircase["hold"] / 40
    y = model.simulate(t, np.append(levels, levels[-1]), hold=True).y
    assert_allclose(y[1:], staircase["y"], rtol=1e-4)  # the reference for 457 is good to 7e-5


def test_states_that_are_only_rounding_do_not_stall_a_run():
    """A quick input never reaches the far nodes, whose currents exp(40 v) − 1 are then noise."""
    t = np.linspace(0, 0.5, 180)
    u = 0.3 + 0.3 * np.sin(90 * t)
    model = Model.from_function(rc_ladder.f, rc_ladder.initial_state, outputs=["x1"])
    exact = solve_ivp(
        lambda time, x: rc_ladder.f(x, np.interp([time], t, u)),
        (0, 0.5),
        rc_ladder.initial_state,
        t_eval=t,
        rtol=1e-7,
        atol=1e-10,
    )
    assert_allclose(model.simulate(t, u, tolerance=1e-8).y[:, 0], exact.y[0], atol=1e-6)
