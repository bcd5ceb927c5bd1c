"""Builds with no manifold, an integrator, a line of equilibria and bends, against full models."""

import numpy as np
import pytest
from manufactured import Manufactured, relative

import romgen
from romgen import Model, RomgenError, RomgenWarning
from romgen._table.format import save_table
from surrogates import OutOfRangeError
from surrogates._internal import parts_of

T = np.linspace(0, 40, 401)
STAIRS = np.repeat([0.9, -0.4, 0.3, -1.0, 1.0, 0.0, -0.7, 0.5, 0.0], 50)[: len(T)]


def build(model, accuracy=0.005, **options):
    return romgen.build(model, (-1, 1), accuracy=accuracy, workers=1, **options)


def worst_error(surrogate, model, u=STAIRS):
    """The largest of the outputs' own errors."""
    found, exact = (system.simulate(T, u, hold=True).y for system in (surrogate, model))
    return max(map(romgen.nrmse, found.T, exact.T))


def test_without_a_spectral_gap_the_lags_carry_the_response():
    rates = np.linspace(1, 1.2, 8)
    outputs = {"mean": lambda x, u: sum(x) / 8}
    model = Model.from_function(lambda x, u: u[0] - rates * x - x**3, 0 * rates, outputs=outputs)
    with pytest.warns(RomgenWarning, match=r"dimension 0\), because there is no spectral gap"):
        surrogate = build(model)
    assert surrogate.dimension == 0 and surrogate.n_states <= 2
    assert worst_error(surrogate, model) < 0.01
    for method, arguments in {"plain": (), "x": ([0],), "i": ([0],), "rhs": ([0], 0)}.items():
        with pytest.raises(RomgenError, match="dimension 0: it has no manifold"):
            getattr(surrogate, method)(*arguments)


def test_a_named_mode_spans_the_manifold_though_another_is_slower():
    def rhs(x, u):  # the fast mode's manifold is x = (-s² / 5.5, s)
        return [-0.5 * x[0] + x[1] ** 2 + 0.1 * u[0], 3 * (u[0] - x[1])]

    model = Model.from_function(rhs, [0, 0])
    with pytest.warns(RomgenWarning):
        surrogate = build(model, modes=[1])
    assert surrogate.eigenvalues == pytest.approx([-3])
    assert surrogate.x([0.8]) == pytest.approx([-0.64 / 5.5, 0.8], abs=1e-5)
    assert worst_error(surrogate, model) < 0.01


def test_with_lags_the_unforced_manifold_and_psi_stay_exact():
    made = Manufactured(np.array([-0.1 + 0j]), [-0.73])
    surrogate = romgen.build(made.model, (-0.05, 0.05), lags=1, accuracy=0.002, workers=1)
    assert surrogate.n_states == 2
    psi = 0.5 * np.exp(-0.1 * T)[:, None]
    exact = made.exact(psi)[0]
    decay = surrogate.simulate(T, start=exact[0], tolerance=1e-10)
    assert relative(decay.psi, psi) < 1e-5 and relative(decay.y, exact) < 1e-5
    assert not surrogate.simulate(T, state=[decay.state[0, 0], 0]).state[:, 1].any()
    assert worst_error(surrogate, made.model, 0.05 * STAIRS) < 0.01


def test_an_output_that_accumulates_is_kept_and_has_no_bound():
    model = Model.from_function(lambda x, u: [u[0] - x[0], x[0] + 0.5 * x[0] ** 2], [0, 3])
    surrogate = build(model)
    assert surrogate.output_names == ["x1", "x2"] and surrogate.n_states == 2
    assert worst_error(surrogate, model) < 0.01
    # x2 = 3 + ∫ a + a²/2 dt, with a = 1 − exp(−t)
    assert surrogate.simulate([0, 1e3], 1).y[-1, 1] == pytest.approx(3 + 1500 - 1.75, rel=0.005)
    assert surrogate.select("x1").n_states == 1


@pytest.fixture(scope="module")
def battery():
    """The input charges a surface, which shares its charge with the bulk."""

    def rhs(x, u):
        flow = (x[0] - x[1]) * (1 + 0.3 * x[1])
        return [0.1 * u[0] - flow, flow]

    outputs = {"voltage": lambda x, u: x[0] + 0.3 * x[0] ** 3}
    return Model.from_function(rhs, {"surface": 0, "bulk": 0}, outputs=outputs)


def test_a_line_of_equilibria_is_a_manifold_that_ends_at_its_limits(battery, tmp_path):
    table = romgen.tabulate(battery, (-1, 1), limits={"bulk": (-0.5, 1)}, workers=1)
    table.to_netcdf(tmp_path / "table.nc")
    surrogate = romgen.fit(tmp_path / "table.nc", accuracy=0.005)
    assert surrogate.eigenvalues.tolist() == [0]
    assert worst_error(surrogate, battery) < 0.01
    # The charge 0.1 · 16 is shared equally.
    rested = surrogate.simulate([0, 16, 1e4], [1, 0, 0], hold=True).y[-1]
    assert rested == pytest.approx([0.8 + 0.3 * 0.8**3], rel=0.005)
    with pytest.raises(OutOfRangeError) as caught:
        surrogate.simulate([0, 100], -1)
    assert 10 < caught.value.time < 13


def test_the_default_band_reaches_past_the_mode_that_a_slow_drift_would_hide():
    def band_top(output):
        model = Model.from_function(
            lambda x, u: [u[0] + x[1] - x[0], x[0] - x[1]], [0, 0], outputs={"y": output}
        )
        return romgen.tabulate(model, (-1, 1), limits={"x2": (-50, 50)}, workers=1).band.values[1]

    # The difference decays at the rate 2, and the sum drifts.
    assert band_top(lambda x, u: x[0]) == pytest.approx(20, rel=0.1)
    assert band_top(lambda x, u: x[0] + 0.999 * x[1]) < 1


def test_a_square_wave_in_time_with_a_resonance_stays_in_the_region():
    model = Model.from_function(lambda x, u: [x[1], u[0] - x[0] - 0.25 * x[1]], [0, 0])
    surrogate = romgen.build(model, (-1, 1), workers=1)
    t = np.pi * np.arange(301) / 10
    u = np.where(np.arange(301) // 10 % 2, -1.0, 1.0)
    exact = model.simulate(t, u, hold=True).y
    assert np.abs(exact).max() > 1.25 / 0.25  # a sine reaches 1 / 0.25
    assert romgen.nrmse(surrogate.simulate(t, u, hold=True).y, exact) < 1e-3


def test_a_line_of_equilibria_needs_limits_and_its_manifold(battery):
    with pytest.raises(RomgenError, match="line of equilibria.* --limit (bulk|surface)=LOW:HIGH"):
        build(battery)
    with pytest.raises(RomgenError, match="is its line of equilibria"):
        build(battery, limits={"bulk": (-0.5, 1)}, dimension=0)


def test_a_saved_table_of_dimension_0_fits_a_sharp_saturation_with_bends(tmp_path):
    def rhs(x, u):
        return [u[0] - x[0], 0.4 * np.tanh(12 * x[0]) - 0.5 * x[1]]

    model = Model.from_function(rhs, [0, 0])
    save_table(romgen.tabulate(model, (-1, 1), dimension=0, workers=1), tmp_path / "table.nc")
    surrogate = romgen.fit(tmp_path / "table.nc", accuracy=0.01)
    assert (parts_of(surrogate).dynamics.rates.powers < 0).any()
    assert worst_error(surrogate, model) < 0.02
