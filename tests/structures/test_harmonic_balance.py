"""Frequency responses by harmonic balance, and the sweeps that rest on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import romgen
from experiments import structures
from romgen._numerics import at_phases, differentiation_matrix, phases
from romgen._periodic import Balance, ForcedModel, frequency_response, sine_sweep
from romgen._periodic.harmonic import mean_equations


def response_of(model, amplitude, band):
    forced = ForcedModel(model, None)
    return frequency_response(Balance(forced), amplitude, band, forced.spectrum())


@pytest.mark.parametrize("count", [15, 16])
def test_samples_interpolate_and_differentiate_their_harmonics_exactly(count):
    theta = phases(count)
    values = (2 + np.sin(3 * theta) + np.cos(7 * theta))[:, None]
    assert_allclose(at_phases(values, np.array([0.3])), 2 + np.sin(0.9) + np.cos(2.1))
    slopes = 3 * np.cos(3 * theta) - 7 * np.sin(7 * theta)
    assert_allclose(differentiation_matrix(count) @ values[:, 0], slopes, atol=1e-12)


@pytest.mark.parametrize("quality", [10, 20_000])
def test_a_linear_oscillator_has_its_exact_curve_at_any_damping(quality):
    model = romgen.Model.from_mechanical(1, 1 / quality, 1, load=1)
    (curve,) = response_of(model, 1.0, (0.8, 1.3)).curves([0])
    exact = 1 / np.abs(1 - curve.frequency**2 + 1j * curve.frequency / quality)
    assert_allclose(curve.swing[:, 0], exact, rtol=2e-3)
    assert curve.swing.max() == pytest.approx(quality, rel=2e-3)


@pytest.mark.parametrize(
    "name", ["duffing", "mems_q1000", "two_to_one", "one_one_one", "tip_spring", "mathieu"]
)
def test_peaks_and_folds_are_the_reference_values(name):
    problem = structures.load(name)
    found = response_of(structures.model(name), problem.amplitude, problem.band)
    curves = found.curves([0])
    assert found.is_whole
    peak = max(np.abs([curve.maximum, curve.minimum]).max() for curve in curves)
    assert peak == pytest.approx(problem.peak, rel=2e-4)
    assert_allclose(np.sort(np.concatenate([c.folds for c in curves])), problem.folds, rtol=1e-5)


@pytest.mark.parametrize("large", [0, np.inf], ids=["static", "pivoted"])
def test_the_mean_equations_are_solved_though_the_first_has_a_zero_pivot(large, monkeypatch):
    monkeypatch.setattr(mean_equations, "_LARGE", large)
    stiffness = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    model = romgen.Model.from_mechanical(np.eye(5) + stiffness, 0.1, stiffness, load=np.ones(5))
    system = ForcedModel(model, None)
    entries = system.by_state(np.zeros((1, 10)), np.zeros(1))[0]
    forces = np.random.default_rng(0).normal(size=(9, 10))
    x = mean_equations.MeanEquations(system, entries, 0.7, 9, np.ones(10)).solve(forces)
    jacobian = np.zeros((10, 10))
    jacobian[system.rows, system.columns] = entries
    inertia = 0.7 * differentiation_matrix(9) @ x @ system.mass.T
    assert_allclose(inertia - x @ jacobian.T, forces, atol=1e-10)


def test_a_subharmonic_is_found_when_its_tongue_covers_the_whole_band():
    model = structures.model("mathieu")
    (doubled,) = [c for c in response_of(model, 0.3, (1.98, 2.0)).curves([0]) if c.cycles == 2]
    t = np.linspace(0, 150 * np.pi, 6001)
    settled = model.simulate(t, lambda t: 0.3 * np.sin(2 * t), start=[0.5, 0]).y[-200:]
    assert doubled.swing[np.argmax(doubled.frequency), 0] == pytest.approx(settled.max(), rel=2e-3)


def test_a_branch_that_an_orbit_excites_is_followed_once_from_end_to_end():
    def force(x, v):
        return np.array([0.5 * x[1] ** 2 + x[0] ** 3, x[0] * x[1]])

    absorber = romgen.Model.from_mechanical(1, [0.02, 0.005], [4, 1.0], force, load=[1, 0])
    found = response_of(absorber, 0.01, (1.9, 2.1))
    _, doubled = found.curves([1])
    swept = romgen.sweep(absorber, 0.01, (1.9, 2.1), tolerance=1e-3)
    assert found.is_whole
    assert doubled.swing.max() == pytest.approx(
        np.ptp(swept.data["orbit"].values[..., 1], axis=1).max() / 2, rel=2e-3
    )


def test_a_sweep_by_balance_agrees_with_collocation(monkeypatch):
    stretch = np.eye(8, 7) - np.eye(8, 7, -1)
    stiffness = stretch.T @ stretch
    mass = np.eye(7) + 0.1 * abs(stiffness - 2 * np.eye(7))

    def force(x, v):
        return stretch.T @ (stretch @ x) ** 3

    model = romgen.Model.from_mechanical(mass, 0.1 * stiffness, stiffness, force, load=np.ones(7))
    assert sine_sweep.suits_balance(ForcedModel(model, None))
    by_balance = romgen.sweep(model, 0.008, (0.36, 0.4))
    monkeypatch.setattr(sine_sweep, "suits_balance", lambda system: False)
    by_collocation = romgen.sweep(model, 0.008, (0.36, 0.4))
    assert [each.kind for each in by_balance.bifurcations] == ["fold", "fold"]
    for first, second in zip(by_balance.bifurcations, by_collocation.bifurcations, strict=True):
        assert first.frequency == pytest.approx(second.frequency, rel=1e-6)
    ends = [branch.data.isel(point=-1) for branch in (by_balance, by_collocation)]
    for name in ("maximum", "multiplier_re", "start"):
        assert_allclose(ends[0][name], ends[1][name], atol=1e-5)


def test_a_sweep_follows_a_contact_through_its_folds():
    problem = structures.load("contact")
    branch = romgen.sweep(structures.model("contact"), 0.1, problem.band, doublings=0)
    assert branch.complete
    assert [each.kind for each in branch.bifurcations].count("fold") == 2

    in_contact = branch.data.isel(point=np.argmax(branch.data["maximum"].values[:, 0] > 1.04))
    frequency = float(in_contact["frequency"])

    def rates(t, state):
        x, v = state.reshape(2, 2)
        forces = problem.load * 0.1 * np.sin(frequency * t) - problem.force(x, v)
        return np.append(v, forces - problem.K @ x - problem.C @ v)

    start = in_contact["start"].values
    cycle = solve_ivp(
        rates, (0, 2 * np.pi / frequency), start, rtol=1e-9, atol=1e-11, max_step=0.05
    )
    assert_allclose(cycle.y[:, -1], start, atol=1e-4)
