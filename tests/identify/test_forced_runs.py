"""`identify` on forced runs, against the equations that made them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from targets import c_program, import_file, needs_compiler, run_fmu

import romgen
import surrogates
from romgen._identify.assembly.isostables import _chart, _decays
from romgen._identify.fitting.equations import MeasuredLayout
from surrogates._internal import parts_of

NOISE = 0.005
EIGENVALUES = [-0.15 + np.sqrt(1 - 0.15**2) * 1j, -2.5]


def rig(x, u):
    """A hardening spring behind an actuator's lag, which its motion pulls on."""
    return [x[1], x[2] - 0.3 * x[1] - x[0] - 0.5 * x[0] ** 3, 2.5 * (u - x[2]) + 0.5 * x[0] ** 2]


@pytest.fixture(scope="module")
def model():
    return romgen.Model.from_function(lambda x, u: rig(x, u[0]), [0, 0, 0])


@pytest.fixture(scope="module")
def runs(measured, sines):
    """Unevenly sampled, from unknown states, and with an offset in both signals."""
    found = []
    for seed, size in enumerate((0.5, 0.8, 0.6)):
        t = np.cumsum(np.random.default_rng(seed).uniform(0.2, 0.4, 330 + seed))
        u = size * sines(t, 0.1, 3, seed)
        found.append((t, u + 10, 5 + measured(rig, [0.3 * seed, -0.2, 0], t, u, NOISE)[:, 0]))
    return found


@pytest.fixture(scope="module")
def spring(runs):
    names = {"inputs": "force", "outputs": "position"}
    return romgen.identify(runs[:2], **names, nominal=10, accuracy=1.2 * NOISE)


def test_the_modes_are_the_rigs_within_their_uncertainties(spring):
    found = spring.identification
    assert (spring.dimension, spring.n_lags, spring.notices) == (2, 1, [])
    assert spring.eigenvalues == pytest.approx(EIGENVALUES[:1], abs=0.003)
    misses = np.abs((found["eigenvalues"] - EIGENVALUES).real)
    assert np.all(misses < 4 * found["uncertainties"].real)
    assert np.all(found["uncertainties"].real < 0.1 * np.abs(np.real(EIGENVALUES)))


def test_the_expected_error_holds_on_a_new_run_and_is_near_the_noise(spring, runs):
    found = spring.identification
    assert found["noise"]["position"] == pytest.approx(NOISE, rel=0.15)
    assert NOISE < spring.expected_error < 2 * NOISE < found["linear_errors"]["position"] / 5
    assert romgen.validate(spring, runs[2:]).nrmse < 1.5 * spring.expected_error


def test_the_form_with_a_manifold_does_not_hang_on_rounding(spring, runs):
    nudged = [(t, u, y * (1 + 2e-9)) for t, u, y in runs[:2]]
    again = romgen.identify(nudged, nominal=10, accuracy=1.2 * NOISE)
    assert again.dimension == 2
    assert again.expected_error == pytest.approx(spring.expected_error, rel=0.2)


def test_the_range_and_the_band_are_those_of_the_data(spring, runs):
    u = np.concatenate([u for _, u, _ in runs[:2]])
    assert spring.input_range == {"force": (u.min(), u.max())}
    assert 2.5 < spring.band[1] < 3.5
    assert spring.simulate([0, 1]).y == pytest.approx(5, abs=0.002)
    with pytest.raises(romgen.OutOfRangeError):
        spring.simulate([0, 1], state=[3, 0, 0])


def test_psi_and_its_response_to_the_input_are_the_rigs(spring, model):
    """The two ψ differ by a constant factor, since the rig's is scaled by all its states."""
    t = np.linspace(0, 20, 81)
    x = model.simulate(t, start=[0.7, 0, 0]).y[12:]
    state = spring.estimate_state(t[12:], None, 5 + x[:, 0])
    psi = spring.simulate(t[12:], state=state).psi[::8, 0]
    exact, gradient = romgen.isostable(model, x[::8], dimension=2)
    factor = psi[-1] / exact[-1, 0]
    assert psi == pytest.approx(factor * exact[:, 0], rel=0.02)
    assert spring.i(psi)[:, 0, 0] == pytest.approx(factor * 2.5 * gradient[:, 0, 2], rel=0.05)
    assert spring.x(1e-3)[0] - spring.x(0)[0] == pytest.approx(2e-3, rel=0.01)


def test_a_sweep_and_the_backbone_are_the_rigs(spring, model):
    peaks = [
        romgen.sweep(s, 0.2, (0.7, 1.4)).data["maximum"].values[:, 0].max() for s in (spring, model)
    ]
    assert peaks[0] - 5 == pytest.approx(peaks[1], rel=0.01)
    curves = [romgen.backbone(s, 0.35, points=3)["frequency"].values for s in (spring, model)]
    assert curves[0] == pytest.approx(curves[1], rel=0.003)


def test_feedback_designed_on_it_damps_the_rig(spring, model):
    import control

    plant = spring.linearize()
    gain = control.lqr(plant, 10 * np.outer(plant.C, plant.C), 1)[0]
    observer = control.lqe(plant.A, 10 * plant.B, plant.C, 1, 1)[0]
    dynamics = plant.A - plant.B @ gain - observer @ (plant.C - plant.D @ gain)
    true_plant = control.ss([[0, 1, 0], [-1, -0.3, 1], [0, 0, -2.5]], [0, 0, 2.5], [1, 0, 0], 0)
    closed = control.feedback(true_plant, control.ss(dynamics, observer, gain, 0))
    assert closed.poles().real.max() < -0.5
    stepped = spring.casadi_step(0.5)([0.2, 0, 0], 10.1).full().ravel()
    assert stepped == pytest.approx(spring.step([0.2, 0, 0], 10.1, 0.5), abs=1e-5)


@pytest.fixture(scope="module")
def valve():
    """Two held inputs and two outputs of one state, which leaks fast above a threshold."""
    model = romgen.Model.from_function(
        lambda x, u: [u[0] - 0.5 * u[1] - x[0] - 1.5 * (np.sqrt((x[0] - 0.4) ** 2 + 0.01) + x[0])],
        [0.0],
        ["a", "b"],
    )
    random = np.random.default_rng(0)
    t = 0.2 * np.arange(600)
    u = np.column_stack([np.repeat(random.uniform(-2, 2, 600 // n), n) for n in (10, 15)])
    x = model.simulate(t, u, hold=True).y[:, 0]
    y = pd.DataFrame({"level": x, "flow": 100 * x**2})
    y += 0.002 * y.std().to_numpy() * random.normal(size=y.shape)
    surrogate = romgen.identify([(t, {"a": u[:, 0], "b": u[:, 1]}, y)], hold=True, max_states=1)
    return surrogate, t[:60], u[:60], model


def test_several_labelled_signals_and_a_corner(valve):
    surrogate, t, u, model = valve
    assert (surrogate.input_names, surrogate.output_names) == (["a", "b"], ["level", "flow"])
    assert surrogate.dimension == 1
    assert (parts_of(surrogate).dynamics.rates.powers[:, 0] < 0).any()  # a bend in q
    x = model.simulate(t, u[::-1], hold=True).y[:, 0]
    y = surrogate.simulate(t, u[::-1], hold=True).y
    assert romgen.nrmse(y[:, 0], x) < 0.01 and romgen.nrmse(y[:, 1], 100 * x**2) < 0.01
    assert list(surrogate.select("flow").identification["noise"]) == ["flow"]


def test_the_decays_that_fix_psi_are_the_surrogates_own(valve):
    surrogate = valve[0]
    parts = parts_of(surrogate)
    plain = replace(parts, dynamics=parts.plain.dynamics)
    decays = _decays(plain, _chart(plain.dynamics, np.array([[-0.5], [0.3]]), dimension=1))
    for start, end in zip(decays.starts[::20], decays.ends[0, ::20], strict=True):
        run = surrogate.simulate([0, *decays.durations], state=start)
        assert end == pytest.approx(run.state[-1], rel=1e-3)
        assert run.psi[1] == pytest.approx(np.exp(-2.5) * run.psi[0], rel=0.01)


@needs_compiler
def test_every_export_gives_the_same_response(valve, tmp_path):
    surrogate, t, u, _ = valve
    expected = pytest.approx(
        surrogate.simulate(t, u, hold=True, tolerance=1e-10).y, rel=1e-5, abs=1e-5
    )
    saved = surrogates.load(romgen.export(surrogate, tmp_path / "rom.npz"))
    assert saved.simulate(t, u, hold=True, tolerance=1e-10).y == expected
    assert saved.identification["uncertainties"] == surrogate.identification["uncertainties"]
    script = import_file(romgen.export(surrogate, tmp_path / "rom.py")).surrogate
    assert script.simulate(t, u, hold=True, tolerance=1e-10).y == expected
    from_c = c_program(surrogate, tmp_path)(np.diff(t), u[:-1])[3]
    assert from_c == pytest.approx(expected.expected[1:], rel=1e-5, abs=1e-5)
    packed = run_fmu(romgen.export(surrogate, tmp_path / "rom.fmu"), "CoSimulation", t, u)
    assert packed[1:] == pytest.approx(expected.expected[1:], rel=1e-5, abs=1e-5)


def test_the_size_options_are_obeyed(runs):
    coarse = romgen.identify(runs[:1], accuracy=0.2, tolerance=0.5)
    assert coarse.n_states == 2 and coarse.expected_error < 0.3
    with pytest.warns(romgen.RomgenWarning) as caught:
        romgen.identify(runs[:1], time_limit=1e-9)
    assert "time limit" in str(caught[0].message)
    flat = romgen.identify(runs[:1], dimension=0, lags=2, linear=True, tolerance=0.5)
    assert (flat.dimension, flat.n_states) == (0, 2)
    assert np.abs(parts_of(flat).dynamics.rates.powers).sum(axis=1).max() == 1


def test_a_lag_may_take_no_term_in_q_alone():
    layout = MeasuredLayout.of(n_states=2, n_inputs=1, n_outputs=1, n_slow=1)
    constant, square, with_lag, forced = layout.allowed(
        np.array([[0, 0, 0], [2, 0, 0], [1, 1, 0], [1, 0, 1]])
    ).T.tolist()
    assert constant == [False, False, True] and square == [True, False, True]
    assert with_lag == forced == [True, True, True]
