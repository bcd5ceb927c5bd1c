from pathlib import Path

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge

import romgen
from romgen import Model, RomgenError, RomgenWarning
from romgen._fit.interpolants import Nodes, isostable_map
from romgen._table.format import save_table

T = np.linspace(0, 200, 801)
U = 0.06 * np.sin(0.07 * T)


def error(surrogate, model, t, u, **options):
    return romgen.nrmse(surrogate.simulate(t, u, **options).y, model.simulate(t, u, **options).y)


@pytest.fixture(scope="module")
def cascade():
    """Production at the rate k, removal with the Michaelis constant K, and two quick stages."""

    def rhs(x, u):
        made, constant = u
        return [x[2] - x[0] / (constant + x[0]), 6 * (made - x[1]), 11 * (x[1] - x[2] * (1 + x[0]))]

    model = Model.from_function(rhs, [1, 1, 1], inputs={"k": 1, "K": 1})
    table = romgen.tabulate(model, {"k": (0.7, 1.3), "K": (0.5, 1.5)}, workers=1)
    return model, table, romgen.fit(table, accuracy=0.002)


@pytest.fixture(scope="module")
def planar(planar_table):
    return romgen.fit(planar_table)


def test_psi_follows_the_nodes_with_or_without_the_table_s_series(planar_table):
    series = planar_table.psi_series
    tables = [planar_table, planar_table.drop_vars("psi_series"), planar_table.isel(term=[0])]
    tables += [planar_table.assign(psi_series=wrong) for wrong in (2 * series, series * np.nan, "")]
    for table in tables:
        nodes = Nodes(table)
        psi = isostable_map(nodes, None).psi
        assert psi(nodes.q) == pytest.approx(nodes.values("psi_re", "psi_im"), abs=1e-7)
        assert np.array_equal(psi.coefficients, series) == (table is planar_table)


def test_two_inputs_that_enter_nonlinearly(cascade):
    model, _, surrogate = cascade
    t = np.linspace(0, 40, 401)
    u = np.column_stack([1 + 0.28 * np.sin(0.9 * t), 1 + 0.45 * np.sin(0.37 * t)])
    assert surrogate.n_states <= 3
    assert error(surrogate, model, t, u) < min(0.005, 2 * surrogate.expected_error)
    assert error(surrogate.plain(), model, t, u) > 0.05


@pytest.mark.parametrize("lags", [0, None])
def test_small_signals_match_the_linearisation(cascade, lags):
    model, table, surrogate = cascade
    if lags is not None:
        with pytest.warns(RomgenWarning, match="above the tolerance"):
            surrogate = romgen.fit(table, lags, accuracy=0.3)
    a = model._equations.jacobian(model.fixed_point, model.nominal_input).toarray()
    b = model._equations.input_jacobian(model.fixed_point[None], model.nominal_input)[0]
    linear = surrogate.linearize()
    np.testing.assert_allclose(linear.dcgain(), -np.linalg.solve(a, b), rtol=1e-8, atol=1e-10)
    for frequency in np.linspace(*surrogate.band, 5) if lags is None else ():
        exact = np.linalg.solve(1j * frequency * np.eye(3) - a, b)
        assert np.abs(linear(1j * frequency) - exact).max() < 0.01 * np.abs(exact).max()


def test_without_input_the_correction_is_nothing(cascade):
    model, _, surrogate = cascade
    t = np.linspace(0, 10, 11)
    assert (surrogate.simulate(t).y == model.fixed_point).all()
    start = surrogate.x([0.1])
    plain = surrogate.plain().simulate(t, start=start)
    state = surrogate.reduce(start)
    assert np.abs(state[1:]).max() < 1e-4
    state[1:] = 0
    corrected = surrogate.simulate(t, state=state)
    np.testing.assert_allclose(corrected.y, plain.y, atol=1e-8)
    np.testing.assert_allclose(plain.psi[:, 0], 0.1 * np.exp(surrogate.eigenvalues * t), atol=1e-6)


def test_a_start_off_the_manifold_keeps_its_isostable(cascade):
    model, _, surrogate = cascade
    start = surrogate.x([0.1]) + [0, 0.02, -0.01]
    psi = surrogate.simulate([0.0], start=start).psi[0]
    assert psi == pytest.approx(romgen.isostable(model, start)[0], abs=2e-5)


def test_a_linear_model_is_reproduced():
    matrix = np.array([[-0.3, 1, 0], [0, -4, 2], [0, -2, -4]])
    model = Model.from_function(lambda x, u: matrix @ x + np.array([0, 0, 1]) * u[0], np.zeros(3))
    t = np.linspace(0, 30, 301)
    surrogate = romgen.build(model, (-1, 1), workers=1)
    assert error(surrogate, model, t, np.sign(np.sin(t)), hold=True) < 2e-3


def test_the_same_table_gives_the_same_file(planar_table, planar, tmp_path):
    save_table(planar_table, tmp_path / "table.nc")
    romgen.export(planar, tmp_path / "a.npz")
    romgen.export(romgen.fit(tmp_path / "table.nc"), tmp_path / "b.npz")
    assert (tmp_path / "a.npz").read_bytes() == (tmp_path / "b.npz").read_bytes()


def test_test_runs_take_no_part_in_the_fit(planar_table, planar):
    spoiled = planar_table.copy(deep=True)
    spoiled.run_y.values[spoiled.run_role.values == 2] *= 1.5
    with pytest.warns(RomgenWarning, match="above the tolerance"):
        surrogate = romgen.fit(spoiled)
    assert surrogate.expected_error > 0.3
    y, expected = (s.simulate(T, U, tolerance=1e-8).y for s in (surrogate, planar))
    assert (y == expected).all()


@pytest.mark.parametrize(
    ("estimator", "bound"),
    [
        (Ridge(alpha=1e-6), 0.002),
        (ExtraTreesRegressor(3, min_samples_leaf=4, random_state=0), 0.02),
    ],
)
def test_a_users_estimator_is_used_and_exports(builtin, planar_table, tmp_path, estimator, bound):
    surrogate = romgen.fit(planar_table, lags=1, estimator=estimator, tolerance=1)
    assert error(surrogate, builtin("planar"), T, U) < bound
    assert not hasattr(estimator, "n_features_in_")
    romgen.export(surrogate, tmp_path / "toy.c")
    assert (tmp_path / "toy.h").exists()


def test_an_estimator_that_learns_nothing_shows(builtin, planar_table):
    surrogate = romgen.fit(planar_table, lags=0, estimator=Ridge(alpha=1e15), tolerance=1)
    np.testing.assert_allclose(
        surrogate.simulate(T, U).y, surrogate.plain().simulate(T, U).y, atol=1e-6
    )


def test_the_state_map_can_be_left_out(planar_table):
    with pytest.raises(RomgenError, match="state_map=True"):
        romgen.fit(planar_table, state_map=False, accuracy=0.03).simulate(T, start=[0.1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 2}, "from 0 to 1"),
        ({"lags": -1}, "whole number"),
        ({"estimator": "ridge"}, "scikit-learn regressor"),
        ({"tolerance": 0}, "positive"),
        ({"accuracy": 5}, "between 0 and 1"),
        ({"max_states": 0}, "whole number"),
        ({"time_limit": True}, "positive number of seconds"),
    ],
)
def test_bad_options_are_refused(planar_table, options, message):
    with pytest.raises(RomgenError, match=message):
        romgen.fit(planar_table, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.assign_attrs(format_version=99), "newer"),
        (lambda table: table.drop_attrs(), "no format version"),
        (lambda table: table.drop_vars("psi_re"), "no psi_re"),
        (lambda table: table.isel(run=slice(5)), "runs are missing"),
        (lambda table: table.isel(q1=slice(9)), "fixed point"),
        (lambda table: table.assign(x=table.x * np.nan), "NaN"),
        (lambda table: table.x, "DataArray"),
        (lambda table: table.assign_attrs(n_escaped="none"), "n_escaped cannot be read"),
        (lambda table: table.assign_attrs(notices="mine"), "notices cannot be read"),
        (lambda table: table.assign_attrs(limits='[["x1", 0]]'), "limits cannot be read"),
        (lambda table: table.assign(run_length=table.run_length / 1), "run_length holds"),
        (lambda table: table.isel(power=slice(3)), "power has the length 3, not 4"),
        (lambda table: table.assign(lag_kind=0 * table.lag_kind + 2), "integrator has the length"),
        (lambda table: table.isel(mode=[]), "modes are missing"),
        (lambda table: table.isel(input=[]), "no input"),
        (lambda table: table.assign(run_time=-table.run_time), "times run backwards"),
        (lambda table: table.assign(band=-table.band), "band .* is empty"),
    ],
)
def test_a_damaged_table_is_refused(planar_table, spoil, message):
    with pytest.raises(RomgenError, match=message):
        romgen.fit(spoil(planar_table))


def test_a_damaged_file_is_refused(planar_table, tmp_path):
    path = tmp_path / "table.nc"
    save_table(planar_table, path)
    whole = path.read_bytes()
    at = whole.index(planar_table.run_q.values[0, 5:9].tobytes())
    for content in (whole[: len(whole) // 2], b"", whole[:at] + b"?" + whole[at + 1 :]):
        path.write_bytes(content)
        with pytest.raises(RomgenError, match="damaged"):
            romgen.fit(path)
    with pytest.raises(RomgenError, match="no file"):
        romgen.fit(tmp_path / "absent.nc")


def test_a_table_of_format_1_opens(builtin):
    surrogate = romgen.fit(Path(__file__).parents[1] / "formats" / "table-1.nc")
    assert error(surrogate, builtin("planar"), T, U) < 0.005


def test_a_slowest_mode_that_the_input_does_not_reach():
    def rhs(x, u):
        return [-0.1 * x[0], u[0] - x[1] - x[1] ** 3, x[1] - 20 * x[2]]

    model = Model.from_function(rhs, [1.0, 0, 0])
    t = np.linspace(0, 40, 401)
    with pytest.warns(RomgenWarning, match="constant under the inputs, and not scored: x1"):
        surrogate = romgen.fit(romgen.tabulate(model, (-1, 1), workers=1), accuracy=0.01)
    assert surrogate.eigenvalues == pytest.approx([-1])
    assert error(surrogate, model, t, np.sin(0.3 * t)) < 0.02


@pytest.mark.filterwarnings("ignore::surrogates.RomgenWarning")
def test_a_lightly_damped_mechanical_model():
    stiffness = np.array([[2.0, -1], [-1, 2]])
    model = Model.from_mechanical(
        1.0, 0.008 * stiffness, stiffness, lambda x, v: 0.5 * x**3, load=[1.0, 0], outputs=["x1"]
    )
    assert model.eigenvalues[0] == pytest.approx(-0.004 + 1j, abs=1e-5)
    surrogate = romgen.build(model, (-4.8e-3, 4.8e-3), (0.9, 1.1), accuracy=0.005, workers=1)
    t = np.arange(0, 750, 0.5)

    def u(time):
        return 4e-3 * np.sin(1.008 * time)

    assert error(surrogate, model, t, u) < 0.01
    assert error(romgen.linearize(model), model, t, u) > 0.2
