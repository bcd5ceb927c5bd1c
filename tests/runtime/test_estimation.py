"""`estimate_state` finds the state that a record started from."""

import numpy as np
import pandas as pd
import pytest
from synthetic import FORMS, Form, of_form

import surrogates
from surrogates import OutOfRangeError, RomgenError, RomgenWarning

T = np.linspace(0, 6, 121)
# A lightly damped spring whose frequency doubles with its amplitude.
HARDENING = Form(
    lambda x, v, w: [2 * v, -0.5 * x - 2 * x**3 - 0.002 * v + 0.01 * w],
    lambda x, v, w: [x, 0 * v],
    bounds=(1, 1),
    fastest_rate=4,
)


def record(form, start, t=T):
    """An input function, and the outputs that SciPy gives under it."""

    def u(time):
        return 2 + 0.2 * np.sin(0.7 * time + np.arange(form.n_inputs))

    states = form.by_scipy(t, u, start)
    return u, np.array([form.output(state, u(time)) for time, state in zip(t, states, strict=True)])


@pytest.mark.parametrize("name", FORMS)
def test_it_recovers_the_start_of_every_form(name):
    form = FORMS[name]
    start = np.array([0.4, -0.3, 0.5])[: len(form.bounds)]
    u, y = record(form, start)
    assert of_form(name).estimate_state(T, u, y) == pytest.approx(start, abs=1e-5)


def test_an_unbounded_integrator_may_be_far_from_zero():
    u, y = record(FORMS["integrator"], [0.4, -0.3, 70])
    assert of_form("integrator").estimate_state(T, u, y) == pytest.approx([0.4, -0.3, 70], abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_noisy_record_does_not_slip_a_cycle(seed):
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 300, 1000)
    start = rng.uniform(0.4, 0.7, 2) * rng.choice([-1, 1], 2)
    s = of_form(HARDENING)
    clean = s.simulate(t, state=start).y
    state = s.estimate_state(t, None, clean + 0.2 * rng.standard_normal(clean.shape))
    assert np.std(s.simulate(t, state=state).y[:, 0] - clean[:, 0]) < 0.02


def test_a_noisy_output_does_not_spoil_a_clean_one():
    start = [0.4, -0.3, 0.5]
    u, y = record(FORMS["no manifold"], start)
    y += [1e-6, 0.5] * np.random.default_rng(0).standard_normal(y.shape)
    assert of_form("no manifold").estimate_state(T, u, y) == pytest.approx(start, abs=1e-3)


def test_a_lag_that_the_samples_cannot_see_stays_small_under_noise():
    s = surrogates.load("goodwin").select("D")
    t = np.linspace(0, 96, 25)
    u = 0.01 * np.sin(0.26 * t)
    clean = s.simulate(t, u, hold=True, state=[0.3, -0.2, 0]).y[:, 0]
    noisy = clean + 0.1 * clean.std() * np.random.default_rng(0).standard_normal(len(t))
    state = s.estimate_state(t, u, noisy, hold=True)
    assert state[:2] == pytest.approx([0.3, -0.2], abs=0.05)
    assert np.std(s.simulate(t, u, hold=True, state=state).y[:, 0] - clean) < 0.06 * clean.std()


def test_labels_put_the_outputs_in_order():
    u, y = record(FORMS["bends"], [0.4, -0.3, 0.5])
    table = pd.DataFrame({"b": y[:, 1], "a": y[:, 0]}, index=T)
    s = of_form("bends")
    assert s.estimate_state(T, u, table) == pytest.approx([0.4, -0.3, 0.5], abs=1e-5)
    with pytest.warns(RomgenWarning, match="samples of y have a time index"):
        s.estimate_state(T, u, table.set_index(T + 1))


def test_one_sample_is_enough_if_it_shows_every_state():
    s = surrogates.load("planar")
    y = s.output([0.3, 0.1], 0.01)
    assert s.estimate_state([0], 0.01, y) == pytest.approx([0.3, 0.1], abs=1e-6)


def test_samples_from_beyond_the_region_give_a_state_inside_it_and_a_warning():
    s = of_form("line of equilibria")
    y = s.simulate(T).y + [5, 0]
    with pytest.warns(RomgenWarning, match="No state in the surrogate's region.*'a'"):
        state = s.estimate_state(T, None, y)
    assert 0.9 < (s.region()[0] @ state).max() < 1
    s.simulate(T, state=state)


def test_an_input_that_blows_up_every_run_is_refused():
    s = of_form(Form(lambda x, w: [x * x + 2 + 0 * w], lambda x, w: [x, x], (1,), 2))
    with pytest.raises(OutOfRangeError, match="runs away"):
        s.estimate_state([0, 5], None, np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("t", "y", "message"),
    [
        ([0], [[10, -1]], "too few to fix 3 states. Give at least 2"),
        ([0, 1], [[10, -1], [np.nan, -1]], "y holds NaN"),
        ([0, 1], np.ma.masked_equal([[10, -1], [9, -1]], 9), "masked"),
        ([0, 1, 2], [10, 10, 10], r"shape \(3, 2\).*select"),
        ([0, 1, 2], np.zeros((2, 3)), r"y has shape \(2, 3\)"),
        ([0, 1], {"a": [10, 10]}, "lacks 'b'"),
        ([1, 0], np.zeros((2, 2)), "t must increase"),
    ],
)
def test_bad_samples_are_refused(t, y, message):
    with pytest.raises(RomgenError, match=message):
        of_form("bends").estimate_state(t, None, y)
