import sys

import control
import control.optimal
import numpy as np
import pytest
from synthetic import synthetic

from surrogates import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning

pytestmark = pytest.mark.filterwarnings("error::surrogates.RomgenWarning")

T = np.linspace(0, 30, 61)
TIGHT = {"rtol": 1e-8, "atol": 1e-10}


@pytest.fixture(scope="module")
def s():
    return synthetic()


def test_signals_are_named_and_rest_is_at_zero(s):
    system = s.to_control()
    assert isinstance(system, control.NonlinearIOSystem)
    assert (system.name, system.input_labels, system.output_labels) == ("toy", ["u1"], ["a", "b"])
    assert system.state_labels == s.linearize().state_labels == ["q1", "q2", "z1"]
    assert not system.dynamics(0, np.zeros(3), [2.0]).any()
    assert system.output(0, np.zeros(3), [2.0]).tolist() == [10, -1]


def test_the_linearisation_is_the_one_written_down(s):
    linear = s.linearize()
    gain = 0.06 * np.cos([0, 1])
    assert isinstance(linear, control.StateSpace)
    expected = [
        [-0.2, -1, 0, gain[0] / 0.5],
        [1, -0.2, 0, gain[1] / 0.5],
        [0, 0, -3, 3 / 0.5],
        [1, 0, 0.1, 0],
        [0, 1, 0, 0.05 / 0.5],
    ]
    blocks = np.block([[linear.A, linear.B], [linear.C, linear.D]])
    assert blocks == pytest.approx(np.array(expected), abs=1e-13)


def test_every_route_to_a_jacobian_is_exact():
    import casadi

    s = synthetic(n_inputs=2)
    x = [0.4, -0.3, 0.2]
    u = [2.2, 1.7]
    system = s.to_control()
    symbols = casadi.SX.sym("x", 3), casadi.SX.sym("u", 2)
    values = casadi.vertcat(*(function(*symbols) for function in s.to_casadi()))
    jacobian = casadi.jacobian(values, casadi.vertcat(*symbols))
    expected = casadi.Function("j", list(symbols), [jacobian])(x, u).full()
    for linear in (
        s.linearize(x, u),
        control.linearize(system, x, u, name="named"),
        system.copy().linearize(control.OperatingPoint(x, u)),
    ):
        blocks = np.block([[linear.A, linear.B], [linear.C, linear.D]])
        assert blocks == pytest.approx(expected, abs=1e-13)


def test_lqr_closes_the_loop(s):
    plant = s.to_control(full_state=True)
    gain, _, poles = control.lqr(s.linearize(), np.diag([8, 8, 0]), 1)
    law = control.nlsys(
        None, lambda t, _, x, p: 2 - gain @ x, inputs=s.state_names, outputs=s.input_names
    )
    loop = control.interconnect([plant, law], inputs=[], outputs=s.state_names)
    response = control.input_output_response(loop, T, 0, [0.2, 0, 0], solve_ivp_kwargs=TIGHT)
    assert poles.real.max() < -0.21
    assert np.abs(response.states[:2, -1]).max() < 0.3 * np.exp(poles.real.max() * T[-1])


def test_output_feedback_needs_the_feedthrough_filtered(s):
    measured = s.select("b")
    law = control.nlsys(None, lambda t, _, y, p: 2.2 - 0.5 * (y + 1), inputs="b", outputs="u1")

    def settle(surrogate):
        loop = control.interconnect([surrogate.to_control(), law], inputs=[], outputs=["b", "u1"])
        return control.input_output_response(loop, [0, 70], 0, solve_ivp_kwargs=TIGHT).outputs

    with pytest.raises(RuntimeError, match="algebraic loop"):
        settle(measured)
    y, u = settle(measured.without_feedthrough(rate=8))[:, -1]
    assert measured.simulate([0, 200], u).y[-1, 0] == pytest.approx(y, abs=1e-6)


def test_the_filter_keeps_the_gain_and_its_error_falls_with_its_rate():
    s = synthetic(n_inputs=2)
    u = 2 + 0.4 * np.sin(np.outer(T, [1, 0.7]))
    filtered = s.without_feedthrough().linearize()
    assert not filtered.D.any()
    assert filtered.dcgain() == pytest.approx(s.linearize().dcgain())
    y = s.simulate(T, u).y
    errors = [np.abs(s.without_feedthrough(r).simulate(T, u).y - y).max() for r in (50, 500)]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.01)


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_optimal_control_reaches_its_target(s):
    system = s.to_control()
    t = np.linspace(0, 3, 13)
    limits = [
        control.optimal.input_range_constraint(system, 1.5, 2.5),
        control.optimal.state_poly_constraint(system, *s.region()),
    ]
    effort = control.optimal.quadratic_cost(system, None, 1, u0=2)
    rest = control.optimal.state_range_constraint(system, [0, 0, -1], [0, 0, 1])
    solution = control.optimal.solve_optimal_trajectory(
        system, t, [0.1, 0, 0], effort, limits, terminal_constraints=[rest],
        initial_guess=np.full((1, 13), 2.0), print_summary=False,
    )  # fmt: skip
    assert solution.success
    assert np.abs(s.simulate(t, solution.inputs.T, state=[0.1, 0, 0]).state[-1, :2]).max() < 2e-3


def test_leaving_the_region_warns_and_the_state_comes_back(s):
    system = s.to_control()
    with pytest.warns(RomgenWarning, match="outside its region"):
        response = control.input_output_response(system, [0, 100], 2, [30, 0, 0])
    assert np.abs(response.states[:, -1]).max() < 1e-4
    with pytest.raises(OutOfRangeError):
        s.linearize([3, 0, 0])
    with pytest.warns(InputRangeWarning, match="actual values"):
        control.input_output_response(system, [0, 0.1], 0)


def test_an_excursion_between_two_samples_warns():
    system = synthetic([-1.0]).to_control()
    t = [0, 20, 40]
    with pytest.warns(RomgenWarning) as caught:
        response = control.input_output_response(
            system, t, [2, 2, 2], [0.9, 150], solve_ivp_kwargs=TIGHT
        )
    assert np.abs(response.states[0]).max() < 1
    assert "outside its region" in str(caught[0].message)


def test_a_late_step_raises_no_false_alarm(s):
    t = np.linspace(0, 400, 401)
    response = control.input_output_response(s.to_control(), t, np.where(t > 300, 2.5, 2))
    assert response.outputs[:, -1] == pytest.approx(s.simulate([0, 100], 2.5).y[-1], abs=1e-3)


def test_labels_that_control_cannot_take_are_changed_and_stay_distinct():
    s = synthetic(n_inputs=2, name="v1.2", inputs=["r.k", "r_k"], outputs=["r_k", "-ü x"])
    system = s.to_control()
    assert system.name == "v1_2"
    assert system.input_labels + system.output_labels == ["r_k_3", "r_k", "r_k_2", "_ü x"]


def test_the_casadi_region_is_where_simulate_runs(s):
    excess = s.casadi_region()
    assert excess([1.09, 0, 5]).full().max() < 0 < excess([1.11, 0, 0]).full().max()


def test_casadi_takes_many_outputs_and_either_kind_of_symbol(s, monkeypatch):
    import casadi

    x = [0.4, -0.3, 0.2]
    u = 2.2
    monkeypatch.setattr("surrogates._adapters.casadi._MAX_SCALAR_PRODUCTS", 0)
    output = s.to_casadi()[1]
    for kind in (casadi.SX, casadi.MX):
        state = kind.sym("x", 3)
        y = casadi.Function("y", [state], [output(state, u)])(x).full().ravel()
        assert y == pytest.approx(s.simulate([0], u, state=x).y[0], abs=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.select(["c"]), "Choose from: a, b"),
        (lambda s: s.select(["a", "a"]), "each once"),
        (lambda s: s.without_feedthrough(-1), "positive"),
        (lambda s: s.linearize([0, 0]), "Give 3"),
        (lambda s: s.linearize(u=np.nan), "NaN"),
    ],
)
def test_refusals(s, call, message):
    with pytest.raises(RomgenError, match=message):
        call(s)


def test_a_missing_library_is_named(s, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(RomgenError, match="pip install casadi"):
        s.to_casadi()
