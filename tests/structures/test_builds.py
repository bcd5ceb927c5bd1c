"""Builds around a resonance, and their validation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import Form, of_form

import romgen
from experiments import structures
from romgen._fit.periodic_runs import LinearisedOrbit, periodic_response, state_slopes
from romgen._periodic import Balance, ForcedModel, frequency_response
from romgen._table import TableOptions, Tabulator
from surrogates._internal import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::romgen.RomgenWarning")


def peak_and_frequencies(surrogate, amplitude, band, kind="fold"):
    branch = romgen.sweep(surrogate, amplitude, band)
    assert branch.complete
    peak = np.abs([branch.data["maximum"], branch.data["minimum"]]).max()
    return peak, sorted(each.frequency for each in branch.bifurcations if each.kind == kind)


def duffing(quality, stiffening=1.0):
    model = romgen.Model.from_mechanical(
        1, 1 / quality, 1, lambda x, v: stiffening * x**3, load=1, outputs=["x1"]
    )
    model.input_range = {"u": (-1 / quality, 1 / quality)}
    model.band = (0.9, 1.4)
    return model


def test_the_lightest_damping_needs_no_longer_runs_and_keeps_the_peak():
    tables = [romgen.tabulate(duffing(quality), workers=1) for quality in (200, 20_000)]
    assert tables[1].run_length.sum() < 1.1 * tables[0].run_length.sum()
    surrogate = romgen.fit(tables[1])
    peak, folds = peak_and_frequencies(surrogate, 1 / 20_000, (0.9, 1.4))
    assert surrogate.expected_error < 0.002
    # At the peak the force balances the damping, however small both are.
    reference = peak_and_frequencies(duffing(200), 1 / 200, (0.9, 1.4))
    assert peak == pytest.approx(reference[0], rel=1e-3)
    assert folds[1] == pytest.approx(reference[1][1], rel=3e-4)
    assert any("ψ is not resolved" in notice for notice in surrogate.notices)


@pytest.fixture(scope="module")
def hardening():
    return romgen.build(duffing(200), workers=1)


@pytest.mark.xdist_group("hardening")
def test_the_report_shows_the_frequency_response(hardening, tmp_path):
    report = romgen.validate(hardening, duffing(200), sweeps=False, workers=1)
    assert report.passed
    assert report.response_error < 1e-3
    assert 'alt="The frequency response"' in report.save(tmp_path).read_text()


@pytest.mark.xdist_group("hardening")
def test_a_wrong_curve_fails_although_short_runs_agree(hardening):
    report = romgen.validate(hardening, duffing(225), sweeps=False, workers=1)
    assert report.nrmse < report.tolerance < report.response_error < np.inf
    assert not report.passed


def with_unseen_state(growth):
    """`duffing(200)`, and a state that grows at the rate `growth` x² − 0.05 and affects nothing."""

    def f(x, u):
        return [x[1], u[0] - x[1] / 200 - x[0] - x[0] ** 3, (growth * x[0] ** 2 - 0.05) * x[2]]

    return romgen.Model.from_function(f, [0, 0, 0], {"u": 0}, ["x1", "v1", "z"], ["x1", "z"])


@pytest.mark.xdist_group("hardening")
def test_a_right_curve_of_the_wrong_stability_fails(hardening):
    harmless = romgen.validate(hardening, with_unseen_state(0.1), sweeps=False, workers=1)
    assert harmless.response_error < 1e-3
    report = romgen.validate(hardening, with_unseen_state(0.2), sweeps=False, workers=1)
    assert report.nrmse < report.tolerance
    assert not report.passed
    assert "is unstable in the full model, but stable in the surrogate" in report.notices[-1]


def test_a_curve_that_leaves_the_region_fails():
    model = duffing(200)
    surrogate = romgen.build(model, input_range=(-0.002, 0.002), lags=0, accuracy=0.003, workers=1)
    surrogate.input_range = model.input_range
    report = romgen.validate(surrogate, model, sweeps=False, workers=1)
    assert report.nrmse < report.tolerance
    assert report.verdict.startswith("Failed")
    assert "frequency response cut short" in report.verdict


def test_a_parametric_input_doubles_where_the_full_model_does():
    problem = structures.load("mathieu")
    surrogate = romgen.build(structures.model("mathieu"), accuracy=0.003, workers=1)
    peak, doublings = peak_and_frequencies(surrogate, 0.3, problem.band, "period-doubling")
    assert peak == pytest.approx(problem.peak, rel=5e-3)
    assert_allclose(doublings, problem.doublings, rtol=3e-4)


def test_a_parametric_input_below_its_threshold_is_refused():
    with pytest.raises(romgen.RomgenError, match="act only through the state"):
        romgen.build(structures.model("mathieu"), input_range=(-0.1, 0.1), workers=1)


def test_a_beam_keeps_its_stretching_in_two_states():
    model = structures.model("clamped_beam_4")
    surrogate = romgen.build(model, (-0.006, 0.006), lags=0, accuracy=0.003, workers=1)
    found = peak_and_frequencies(surrogate, 0.006, model.band)
    forced = ForcedModel(model, None)
    (full,) = frequency_response(Balance(forced), 0.006, model.band, forced.spectrum()).curves([0])
    expected = full.maximum.max(), np.sort(full.folds)
    assert surrogate.dimension == 2
    assert found[0] == pytest.approx(expected[0], rel=5e-3)
    assert_allclose(found[1], expected[1], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "frequencies"),
    [
        ("two_to_one", [1, 2]),
        ("one_one_one", [1, 1, 1]),
        ("hinged_clamped", [3.855]),  # all its modes decay alike, and the 1:3 resonance is too far
        ("chain_third_mode", [0.830]),
    ],
)
def test_the_modes_are_those_in_the_band_and_their_partners(name, frequencies):
    tabulator = Tabulator(structures.model(name), TableOptions())
    experiment = tabulator._experiment(tabulator._wanted)
    orbits, others = experiment.resonances.runs([1.0], count=0)
    runs = romgen._runs.Runs(orbits + others, np.zeros(0))
    assert_allclose(tabulator._choices_under(runs)[0].eigenvalues.imag, frequencies, rtol=1e-3)


def test_a_dimension_may_part_modes_that_decay_alike():
    model = romgen.Model.from_mechanical(1, 0.02, [1, 9.9], load=[1, 1])
    (modes,) = Tabulator(model, TableOptions((-1, 1), dimension=2)).mode_choices
    assert_allclose(np.abs(modes.eigenvalues), [1])


def test_the_backbone_is_by_default_that_of_the_mode_in_the_band():
    model = romgen.Model.from_mechanical(1, [0.02, 0.1], [1, 9.0], load=[1, 1])
    assert romgen.backbone(model, 0.1, points=2)["frequency"][0] == pytest.approx(1, rel=1e-3)
    model.band = (2.8, 3.2)
    assert romgen.backbone(model, 0.1, points=2)["frequency"][0] == pytest.approx(3, rel=1e-3)
    assert romgen.backbone(model, 0.1, mode=0, points=2).attrs["mode"] == 0


def test_a_kink_that_spoils_the_fit_is_named():
    def stop(x, v):
        return 100 * np.maximum(x - 0.25, 0)

    model = romgen.Model.from_mechanical(1, 0.4, 1, stop, load=1, outputs=["x1"])
    surrogate = romgen.build(model, (-0.5, 0.5), (0.5, 1.5), lags=0, accuracy=0.02, workers=1)
    assert surrogate.expected_error > 0.02
    assert any("kink of the equations at x1 = 0.25" in notice for notice in surrogate.notices)


@pytest.mark.parametrize(("pumping", "is_kept"), [(0.15, True), (0.25, False)])
def test_an_orbit_is_lost_if_it_pumps_the_lags(pumping, is_kept):
    # q = cos 2t pumps two lags at twice their frequency. From 0.2 that outgrows their decay.
    form = Form(
        lambda q, y, z, w: [w - q, z - 0.05 * y, -0.05 * z - (1 + pumping * q) * y],
        lambda q, y, z, w: [q, y],
        bounds=(2, 2, 2),
        fastest_rate=2,
        eigenvalue=-1.0,
    )
    parts = parts_of(of_form(form))
    t = np.linspace(0, np.pi, 18)
    w = (np.cos(2 * t) - 2 * np.sin(2 * t))[:, None]
    orbit = np.outer(np.cos(2 * t), [1, 0, 0])
    dynamics = parts.dynamics
    states, exit_time, _ = periodic_response(
        dynamics.rates, state_slopes(dynamics), parts.region, t, w, 0.9 * orbit
    )
    assert (exit_time == np.inf) == is_kept
    assert_allclose(states, orbit * is_kept, atol=1e-9)


def test_the_sensitivity_of_an_orbit_is_the_linear_response_and_has_its_adjoint():
    t = np.linspace(0, np.pi, 16)
    orbit = LinearisedOrbit(t, np.full((16, 1, 1), -0.5))
    push = np.cos(2 * t)[:, None]
    first = np.zeros(1, dtype=int)
    change = orbit.forward(push, first, first, np.arange(16))[:, 0]
    assert_allclose(change[:, 0], (np.exp(2j * t) / (0.5 + 2j)).real, atol=1e-12)
    weights = np.random.default_rng(0).normal(size=(16, 1))
    assert np.vdot(orbit.backward(weights), push) == pytest.approx(np.vdot(weights, change))
