"""Both formulas, and the switch between them, against SciPy on equations that are written out."""

from collections import Counter

import numpy as np
import pytest
from synthetic import FORMS, of_form, stiff_form

from surrogates import OutOfRangeError
from surrogates._internal import parts_of
from surrogates._solver import control, steppers, stepping, trials
from surrogates._solver.kernel import PointFunction


def wave(t):
    return 2 + 0.45 * np.sin(1.3 * t)


@pytest.fixture(params=["compiled", "interpreted"])
def either_loop(request, monkeypatch):
    if request.param == "interpreted":
        monkeypatch.setattr(stepping, "compiled", lambda: None)


FORM = FORMS["lags that see the state"]
PIECE = np.array([[0.2, -0.5], [1.0, 0.3], [-2.0, 0.9], [1.2, 0.0]])
START = np.array([0.5, -0.4, 0.6])


def exact_states(t):
    return FORM.by_scipy(t, lambda time: 2 + time ** np.arange(4) @ PIECE / 2, START)


class Lane:
    """One run from START, whose steps are chosen by hand."""

    def __init__(self, is_implicit, piece=PIECE, count=1):
        self.rates = PointFunction(parts_of(of_form(FORM)).dynamics.rates)
        self.lanes = control.new_lanes(1, 3, 2)
        cursor, _, own_piece, self.step, self.work = (array[0] for array in self.lanes)
        cursor["is_busy"] = True
        cursor["is_implicit"] = is_implicit
        cursor["count"] = count
        own_piece[:] = piece
        self.work[steppers.STATE] = START
        steppers.rates_at(self.rates, piece, 0.0, START, self.work[steppers.SLOPE])

    def try_step(self, start, fraction, length):
        self.step[[steppers.START, steppers.FRACTION, steppers.LENGTH]] = start, fraction, length
        trials.try_in_loops(self.rates, np.zeros((0, 3)), self.lanes, True)
        return self.step[steppers.ERROR]


@pytest.mark.parametrize(("is_implicit", "order"), [(False, 5), (True, 4)])
def test_the_order_of_a_formula_and_of_its_error_estimate(is_implicit, order):
    exact = exact_states([0, 1])[-1]

    def errors(count):
        lane = Lane(is_implicit)
        work = lane.work
        estimates = []
        for k in range(count):
            estimates.append(lane.try_step(k / count, 1 / count, 1 / count))
            work[steppers.STATE] = work[steppers.TRIAL]
            work[steppers.SLOPE] = work[steppers.NEW_SLOPE]
        return np.array([np.abs(work[steppers.STATE] - exact).max(), estimates[0]])

    assert np.log2(errors(36) / errors(72)) == pytest.approx([order, order], abs=0.45)


@pytest.mark.parametrize(("is_implicit", "order"), [(False, 5), (True, 4)])
def test_the_order_of_an_interpolant(is_implicit, order):
    def error(h):
        lane = Lane(is_implicit, PIECE * h ** np.arange(4)[:, None], count=2)
        lane.try_step(0.0, 1.0, h)
        state = np.zeros(3)
        steppers.interpolate(lane.work, 0.3, state)
        return np.abs(state - exact_states([0, 0.3 * h])[-1]).max()

    assert np.log2(error(0.03) / error(0.015)) == pytest.approx(order, abs=0.4)


def test_the_linear_solver_pivots():
    matrix = np.random.default_rng(0).normal(size=(6, 6)) * (1 - np.eye(6))
    factors = matrix.copy()
    pivots = np.zeros(6)
    solution = np.arange(6.0)
    steppers.factorise_in_place(factors, pivots)
    steppers.solve_in_place(factors, pivots, solution)
    assert matrix @ solution == pytest.approx(np.arange(6), abs=1e-12)


@pytest.mark.parametrize("name", FORMS)
def test_each_form_follows_scipy(name, either_loop):
    form = FORMS[name]
    t = np.linspace(0, 4, 5)

    def u(time):
        return wave(time + np.arange(form.n_inputs))

    response = of_form(name).simulate(t, u, tolerance=1e-8)
    expected = form.by_scipy(t, u)
    assert response.state == pytest.approx(expected, abs=3e-7)
    assert response.y[-1] == pytest.approx(form.output(expected[-1], u(4)), abs=3e-7)


@pytest.mark.parametrize("rate", [1e3, 1e7])
def test_the_error_on_stiff_equations_falls_with_the_tolerance(rate):
    form = stiff_form(rate)
    t = np.linspace(0, 10, 6)
    start = np.array([0.2, -1.0, 0.5])
    exact = form.by_scipy(t, wave, start)
    for tolerance in (1e-5, 1e-8, 1e-10):
        state = of_form(form).simulate(t, wave, state=start, tolerance=tolerance).state
        assert np.abs(state - exact).max() < 30 * tolerance


def test_the_work_does_not_grow_with_the_stiffness(monkeypatch):
    calls = Counter()

    def counted(rates, normals, cursor, *arrays):
        calls.update(["implicit" if cursor["is_implicit"] else "explicit"])
        finish_trial(rates, normals, cursor, *arrays)

    finish_trial = trials.finish_trial
    monkeypatch.setattr(stepping, "compiled", lambda: None)
    monkeypatch.setattr(trials, "finish_trial", counted)
    totals = []
    for rate in (1e4, 1e8):
        calls.clear()
        form = stiff_form(rate)
        s = of_form(form)
        state = s.simulate([0, 5, 10], [2.4, 1.7, 2], hold=True, tolerance=1e-6).state
        assert state[2] == pytest.approx(
            form.by_scipy([0, 5], lambda t: 1.7, state[1])[1], abs=1e-5
        )
        assert min(calls["explicit"], calls["implicit"]) > 10
        totals.append(calls.total())
    assert totals[1] < 1.5 * totals[0] < 600


def test_a_long_step_does_not_put_off_the_time_of_an_exit(either_loop):
    # dq/dt = 0.1 (1 − 0.3 q²) reaches q = 1 at this time.
    exit_time = 10 * np.arctanh(0.3**0.5) / 0.3**0.5
    with pytest.raises(OutOfRangeError, match="`limits`") as caught:
        of_form("line of equilibria").simulate([0, 1000], 2.5, tolerance=1e-3)
    assert exit_time - 0.01 < caught.value.time < exit_time + 0.3
