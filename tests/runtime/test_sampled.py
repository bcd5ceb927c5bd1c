"""The equations at a point, and the step over one sampling interval."""

import casadi
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from synthetic import FORMS, Form, of_form, stiff_form

from surrogates import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning

pytestmark = pytest.mark.filterwarnings("error::surrogates.RomgenWarning")

CASES = FORMS | {"very stiff": stiff_form(1e6)}


@pytest.fixture(params=CASES)
def form(request):
    return CASES[request.param]


def point(form):
    return np.array([0.3, -0.6, 0.4])[: len(form.bounds)], np.array([2.3, 1.8])[: form.n_inputs]


def complex_step(function, state, u):
    """The derivatives by the state and by the input, side by side."""
    shifted = np.append(state, u) + 1e-30j * np.eye(len(state) + len(u))
    return np.column_stack([function(*np.split(x, [len(state)])).imag for x in shifted]) / 1e-30


def test_the_equations_are_those_written_down(form):
    s = of_form(form)
    state, u = point(form)
    for ours, theirs in ((s.derivative, form.derivative), (s.output, form.output)):
        assert ours(state, u) == pytest.approx(theirs(state, u))
        expected = np.array([theirs(state, u), theirs(state / 2, u)])
        assert ours([state, state / 2], u) == pytest.approx(expected)
    expected = complex_step(form.output, state, u)
    assert np.hstack(s.output_jacobians(state, u)) == pytest.approx(expected, abs=1e-12)


def test_the_step_and_its_jacobians_follow_scipy(form):
    s = of_form(form)
    state, u = point(form)
    n = len(state)
    size = n + len(u)

    def variational(t, values):
        jacobian = complex_step(form.derivative, values[:n], u)
        sensitivity = np.vstack([values[n:].reshape(n, size), np.eye(len(u), size, n)])
        return np.append(form.derivative(values[:n], u), jacobian @ sensitivity)

    start = np.append(state, np.eye(n, size))
    times = [0.002, 1.5]
    exact = solve_ivp(variational, (0, 1.5), start, "LSODA", times, rtol=1e-11, atol=1e-12).y.T
    for dt, values in zip(times, exact, strict=True):
        assert s.step(state, u, dt) == pytest.approx(values[:n], abs=3e-9)
        assert np.hstack(s.step_jacobians(state, u, dt)).ravel() == pytest.approx(
            values[n:], abs=2e-8
        )


def test_the_jacobians_at_the_fixed_point_keep_a_fast_oscillation():
    matrix = np.array([[-0.01, 300, 0], [-300, -0.01, 2], [0, 0, 0]])
    s = of_form(Form(lambda *x: list(matrix[:2] @ x), lambda y, z, w: [y, z], (1, 1), 300))
    expected = expm(2 * matrix)[:2] * [1, 1, 2]
    assert np.hstack(s.step_jacobians([0, 0], 2, 2)) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(RomgenError, match="too many oscillations"):
        s.step_jacobians([0, 0], 2, 1000)


def test_the_casadi_step_agrees_and_stays_short(form):
    s = of_form(form)
    state, u = point(form)
    step = s.casadi_step(0.5)
    assert step(state, u).full().ravel() == pytest.approx(s.step(state, u, 0.5), abs=2e-6)
    symbols = step.sx_in()
    slopes = casadi.jacobian(step(*symbols), casadi.vertcat(*symbols))
    found = casadi.Function("slopes", symbols, [slopes])(state, u).full()
    assert found == pytest.approx(np.hstack(s.step_jacobians(state, u, 0.5)), abs=2e-5)
    assert s.casadi_step(0.5, tolerance=1e-3).n_instructions() <= step.n_instructions() < 100_000


def test_points_are_broadcast_and_matched_by_name():
    s = of_form("lags that see the state")
    states = np.full((4, 1, 3), 0.1)
    inputs = np.tile([2.2, 1.9], (5, 1))
    results = [s.derivative(states, inputs), s.output(states, inputs), s.step(states, inputs, 1)]
    results += [*s.step_jacobians(states, inputs, 1), *s.output_jacobians(states, inputs)]
    assert [r.shape[2:] for r in results] == [(3,), (2,), (3,), (3, 3), (3, 2), (2, 3), (2, 2)]
    assert {r.shape[:2] for r in results} == {(4, 5)}
    named = s.step({"z2": 0.1, "q1": 0.1, "z1": 0.1}, {"u2": 1.9, "u1": 2.2}, 1)
    assert (named == results[2][3, 4]).all()
    assert s.derivative(np.zeros((0, 3))).shape == s.step(np.zeros((0, 3)), None, 1).shape == (0, 3)
    assert not s.derivative([0, 0, 0]).any()


def test_a_solver_s_trial_steps_pass_but_a_real_exit_warns():
    s = of_form("line of equilibria")
    assert np.isfinite(s.derivative([1e6, 0], 2.5)).all()
    with pytest.warns(RomgenWarning, match="outside its region"):
        solve_ivp(lambda t, x: s.derivative(x, 2.5), (0, 30), [0, 0])
    with pytest.warns(RomgenWarning, match="outside its region"):
        of_form("line of equilibria").derivative([[0, 0], [2, 0]])


def test_the_limits_are_checked():
    form = FORMS["line of equilibria"]
    s = of_form(form)
    for method in (s.derivative, s.output, s.output_jacobians):
        with pytest.warns(InputRangeWarning):
            method([0, 0], 0)
    for method in (s.step, s.step_jacobians):
        with pytest.warns(InputRangeWarning):
            method([0, 0], 0, 0.01)
        with pytest.raises(OutOfRangeError):
            method([0.95, 0], 2.5, 2)
        with pytest.warns(RomgenWarning, match="extrapolation"):
            method([0.95, 0], 2.5, 2, extrapolate=True)
        with pytest.raises(RomgenError, match="positive time"):
            method([0, 0], 2, 0)
        with pytest.raises(RomgenError, match="one for each point"):
            method(np.zeros((2, 2)), [2, 2, 2], 1)


def test_an_edit_reaches_the_equations():
    s = of_form("stiff")
    before = s.derivative([0.1, 0.2, 0.3], 2.4)
    s.input_range["u1"] = (1.9, 2.1)
    with pytest.warns(InputRangeWarning):
        assert s.derivative([0.1, 0.2, 0.3], 2.4) == pytest.approx(before)
