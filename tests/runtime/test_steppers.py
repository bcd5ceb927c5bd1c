"""Both formulas, and the switch between them, against SciPy on equations that are written out."""

from collections import Counter

import numpy as np
import pytest
from synthetic import FORMS, of_form, stiff_form

from surrogates import OutOfRangeError
from surrogates._internal import parts_of
from surrogates._solver import control, steppers, stepping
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


def at_the_start():
    """The rates, and the array that a step works in."""
    rates = PointFunction(parts_of(of_form(FORM)).dynamics.rates)
    work = np.zeros(steppers.lane_shapes(3, 2)[-1])
    work[steppers.STATE] = START
    steppers.rates_at(rates, PIECE, 0.0, START, work[steppers.SLOPE])
    return rates, work


@pytest.mark.parametrize(
    ("step", "order", "estimate_order"),
    [(steppers.explicit_step, 5, 5), (steppers.implicit_step, 4, 4)],
)
def test_the_order_of_a_formula_and_of_its_error_estimate(step, order, estimate_order):
    exact = exact_states([0, 1])[-1]

    def errors(count):
        rates, work = at_the_start()
        estimates = []
        for k in range(count):
            estimates.append(step(rates, PIECE, k / count, 1 / count, 1 / count, work))
            work[steppers.STATE] = work[steppers.TRIAL]
            work[steppers.SLOPE] = work[steppers.NEW_SLOPE]
        return np.array([np.abs(work[steppers.STATE] - exact).max(), estimates[0]])

    assert np.log2(errors(36) / errors(72)) == pytest.approx([order, estimate_order], abs=0.45)


@pytest.mark.parametrize(("is_implicit", "order"), [(False, 5), (True, 4)])
def test_the_order_of_an_interpolant(is_implicit, order):
    def error(h):
        rates, work = at_the_start()
        piece = PIECE * h ** np.arange(4)[:, None]
        if is_implicit:
            steppers.implicit_step(rates, piece, 0.0, 1.0, h, work)
            steppers.implicit_interpolant(rates, piece, h, work)
        else:
            steppers.explicit_step(rates, piece, 0.0, 1.0, h, work)
            steppers.explicit_interpolant(h, work)
        state = np.zeros(3)
        steppers.interpolate(work, 0.3, state)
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

    def count(name):
        step = getattr(steppers, name)
        monkeypatch.setattr(control, name, lambda *given: calls.update([name]) or step(*given))

    monkeypatch.setattr(stepping, "compiled", lambda: None)
    count("explicit_step")
    count("implicit_step")
    totals = []
    for rate in (1e4, 1e8):
        calls.clear()
        form = stiff_form(rate)
        s = of_form(form)
        state = s.simulate([0, 5, 10], [2.4, 1.7, 2], hold=True, tolerance=1e-6).state
        assert state[2] == pytest.approx(
            form.by_scipy([0, 5], lambda t: 1.7, state[1])[1], abs=1e-5
        )
        assert min(calls["explicit_step"], calls["implicit_step"]) > 10
        totals.append(calls.total())
    assert totals[1] < 1.5 * totals[0] < 600


def test_a_long_step_does_not_put_off_the_time_of_an_exit(either_loop):
    # dq/dt = 0.1 (1 − 0.3 q²) reaches q = 1 at this time.
    exit_time = 10 * np.arctanh(0.3**0.5) / 0.3**0.5
    with pytest.raises(OutOfRangeError, match="`limits`") as caught:
        of_form("line of equilibria").simulate([0, 1000], 2.5, tolerance=1e-3)
    assert exit_time - 0.01 < caught.value.time < exit_time + 0.3
