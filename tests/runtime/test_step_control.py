"""Steps that span many samples, the default tolerance, and how a run that fails is reported."""

from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import scipy.special
from synthetic import FORMS, Form, of_form, stiff_form

import romgen
import surrogates
from surrogates import OutOfRangeError, RomgenError
from surrogates._internal import parts_of, run_dynamics, sampled_signal
from surrogates._solver import control, stepping
from surrogates._solver.kernel import NO_STEP_CODE
from surrogates._solver.runner import Runner
from surrogates._solver.simulation import tolerance_of

pytestmark = pytest.mark.filterwarnings("ignore:Much of the input lies outside the band")

T = np.linspace(0, 20, 4001)
RANDOM = np.random.default_rng(0)
UNEVEN = np.append(0, np.sort(RANDOM.uniform(0, 20, 4000)))
# Scaled inputs.
INPUTS = {
    "sine": 0.8 * np.sin(1.3 * T),
    "staircase": RANDOM.uniform(-0.8, 0.8, 9)[(T / 2.5).astype(int)],
    "pulse": 0.5 + 0.5 * (np.arange(len(T)) == 2777),
    "doublet": 0.5 + 0.4 * np.diff(1.0 * (np.arange(len(T) + 1) == 2777)),
    "noise": 0.5 * np.sin(T) + 0.01 * RANDOM.standard_normal(len(T)),
    "alternating": 0.3 + 0.5 * (-1.0) ** np.arange(len(T)),
}


def evaluations(s, t, u, tolerance=None):
    parts = parts_of(s)
    signal = sampled_signal(t, u, parts.nominal, False, parts.input_names)
    states = np.zeros((1, len(t), s.n_states))
    given = tolerance_of(parts, tolerance), 1, NO_STEP_CODE, states
    return parts.helper(Runner).run(signal, *given)["evaluations"][0]


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("rate", [3, 1e5])
@pytest.mark.parametrize("name", INPUTS)
def test_spanning_steps_keep_to_the_exact_response_at_every_sample(name, rate, hold):
    a = np.array([[-0.1, 1, 0], [-1, -0.1, 0.1], [0, 0, -rate]])
    b = np.array([[0], [0.05], [rate]])
    form = Form(
        lambda x, y, z, w: [y - 0.1 * x, 0.1 * (z - y) - x + 0.05 * w, rate * (w - z)],
        lambda x, y, z, w: [x, z],
        bounds=(2, 2, 2),
        fastest_rate=rate,
    )
    w = INPUTS[name]
    exact = scipy.signal.lsim((a, b, np.eye(3), 0 * b), w, T, interp=not hold)[2]
    for tolerance in (1e-4, 1e-7):
        state = of_form(form).simulate(T, 2 + w / 2, hold=hold, tolerance=tolerance).state
        assert np.abs(state - exact).max() < 5 * tolerance


@pytest.mark.parametrize("name", FORMS)
def test_the_default_keeps_each_output_well_within_the_surrogate_s_error(name):
    s = of_form(name)
    parts = parts_of(s)
    for t, w in [(UNEVEN, 0.8 * np.sin(UNEVEN)), *((T, w) for w in INPUTS.values())]:
        w = np.outer(w, [0.5, -0.4][: len(s.input_names)])
        pieces = np.stack([w[:-1], np.diff(w, axis=0)], axis=1)
        start = np.zeros(s.n_states)
        arguments = parts.dynamics, parts.region, [t], [pieces], start, 1e-9, parts.fastest_rate
        knot_by_knot = s.output(run_dynamics(*arguments)[0][0], 2 + w / 2)
        error = np.std(s.simulate(t, 2 + w / 2).y - knot_by_knot, axis=0)
        assert (error <= 0.3 * min(s.output_errors.values()) * knot_by_knot.std(axis=0)).all()


def test_a_pulse_too_faint_for_the_tolerance_still_has_its_whole_effect():
    s = of_form(Form(lambda z, w: [0.01 * w], lambda z, w: [z, z], (np.inf,), 0.002))
    w = np.full(len(T), 0.5)
    w[3000] += 1e-4
    gained = s.simulate(T, 2 + w / 2, hold=True, tolerance=1e-3).state[-1, 0] - 0.01 * 0.5 * 20
    assert gained == pytest.approx(0.01 * 1e-4 * T[1], rel=1e-4)


def test_a_small_ripple_on_a_large_offset_keeps_its_own_accuracy():
    s = of_form("bends")
    t = np.linspace(0, 100, 2001)
    u = 2.3 + 1e-4 * np.sin(t)
    exact = s.simulate(t, u, tolerance=1e-12).y[1500:]
    assert (np.std(s.simulate(t, u).y[1500:] - exact, axis=0) < 1e-3 * exact.std(axis=0)).all()


@pytest.mark.parametrize("form", ["bends", stiff_form(1e6)], ids=["mild", "stiff"])
def test_the_work_does_not_grow_with_the_samples(form):
    counts = [
        evaluations(of_form(form), t, 2 + 0.4 * np.sin(t))
        for t in (np.linspace(0, 20, 20_001), np.linspace(0, 20, 200_001))
    ]
    assert counts[1] < 1.5 * counts[0] < 15_000


def test_a_lightly_damped_spring_keeps_its_phase_for_twenty_thousand_cycles():
    # x″ + x + 0.3x³ = 0 is solved by the elliptic function cn.
    form = Form(lambda x, v, w: [v, -x - 0.3 * x**3 + 0 * w], lambda x, v, w: [x, v], (1, 2), 1.4)
    squared_frequency = 1 + 0.3 * 0.8**2
    t = np.linspace(0, 20_000 * 2 * np.pi, 1001)
    parameter = 0.3 * 0.8**2 / (2 * squared_frequency)
    phase = (squared_frequency**0.5 * t) % (4 * scipy.special.ellipk(parameter))
    exact = 0.8 * scipy.special.ellipj(phase, parameter)[1]
    assert np.abs(of_form(form).simulate(t, state=[0.8, 0]).state[:, 0] - exact).max() < 1e-4


def test_a_spring_that_swings_at_three_times_its_linear_frequency_keeps_the_allowed_error():
    def rates(x, v, w):
        return [3 * v, -(x + 12 * x**3) / 3 - 0.002 * v + 0 * w]

    s = of_form(Form(rates, lambda x, v, w: [x, v], (1, 3), 1.1))
    t = np.arange(0, 1500, 0.25)
    exact = s.simulate(t, state=[0.9, 0], tolerance=1e-12).y
    assert romgen.nrmse(s.simulate(t, state=[0.9, 0]).y, exact) < parts_of(s).allowed_error


def test_a_resonance_with_a_q_of_twenty_thousand_rings_up_to_the_right_amplitude():
    damping = 1 / 20_000
    form = Form(
        lambda x, v, w: [v, -x - damping * (v - 0.8 * w)], lambda x, v, w: [x, v], (1, 1), 1
    )
    t = np.arange(12 * 10_000) * 2 * np.pi / 12
    linear = [[0, 1], [-1, -damping]], [[0], [0.8 * damping]], np.eye(2), np.zeros((2, 1))
    exact = scipy.signal.lsim(linear, np.sin(t), t)[2]
    assert np.abs(of_form(form).simulate(t, 2 + np.sin(t) / 2).state - exact).max() < 1e-5


@pytest.mark.parametrize("samples_per_step", [1.7, 1.9, 2.1, 2.8])
def test_steps_of_a_few_samples_are_on_average_nearly_as_long_as_is_safe(samples_per_step):
    form = Form(lambda x, v, w: [v, -x - 0.02 * (v - 0.8 * w)], lambda x, v, w: [x, v], (1, 1), 1)
    s = of_form(form)
    safe_step = tolerance_of(parts_of(s), None).safe_step
    t = np.arange(3000) * safe_step / samples_per_step
    u = 2 + np.sin(t) / 2
    rounded_down = len(t) / int(0.9 * samples_per_step)
    assert evaluations(s, t, u) / 6 < 0.9 * rounded_down
    exact = s.simulate(t, u, tolerance=1e-11).y
    assert (
        np.std(s.simulate(t, u).y - exact, axis=0) < 0.3 * s.expected_error * exact.std(0)
    ).all()


def test_a_file_of_format_1_keeps_its_tolerance_even_when_it_is_saved_again(tmp_path):
    s = surrogates.load(Path(__file__).parents[1] / "formats" / "surrogate-1.npz")
    t = np.linspace(0, 10, 11)
    u = s.nominal_input + 0.01
    expected = s.simulate(t, u, tolerance=1e-8).y
    for copy in (s, surrogates.load(romgen.export(s, tmp_path / "again.npz"))):
        assert np.array_equal(copy.simulate(t, u).y, expected)


def test_selecting_outputs_or_editing_the_error_does_not_change_a_run():
    s = of_form("bends")
    u = 2 + INPUTS["sine"] / 2
    expected = s.simulate(T, u).state
    assert np.array_equal(s.select("a").simulate(T, u).state, expected)
    s.expected_error = 1e-6
    assert np.array_equal(s.simulate(T, u).state, expected)


def test_running_out_of_steps_is_not_called_leaving_the_region(monkeypatch):
    monkeypatch.setattr(stepping, "compiled", lambda: None)
    monkeypatch.setattr(control, "_PATIENCE", 1)
    s = of_form("bends")
    for run in (s.simulate, lambda t, u, **more: s.simulate_batch(t, [u], **more)):
        with pytest.raises(RomgenError, match="solver gave up.*larger tolerance") as caught:
            run([0, 20], 2.3, tolerance=1e-12)
        assert not isinstance(caught.value, OutOfRangeError)
