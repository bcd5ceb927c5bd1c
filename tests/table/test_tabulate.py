import json

import numpy as np
import pytest
import xarray
from manufactured import Manufactured, nodes, relative
from scipy import sparse

import romgen
from romgen import Model, RomgenError, RomgenWarning
from surrogates._internal import parts_of


def linear(*rates):
    return Model.from_function(lambda x, u: np.array(rates) * x + u[0], np.zeros(len(rates)))


def test_planar_table_and_interpolants_are_exact(planar_table):
    psi, x, gradient = nodes(planar_table)
    s = psi[:, 0].real
    assert s.max() > 1.5 and s.min() < -1.5
    assert relative(x, np.column_stack([s, s**4 / 0.8 - 2 * s**2 / 0.9])) < 1e-7
    assert np.abs(gradient - [1, 0]).max() < 1e-7


@pytest.mark.parametrize(
    ("slow", "fast", "size", "traced"),
    [
        ([-0.1], [-1.37, -2.9], 0.05, True),
        ([-0.1], [-0.37, -0.58], 0.03, False),
        ([-0.1], [-131, -2.9e9], 0.05, True),
        ([-0.1 + 1j], [-2.13], 0.07, True),
        ([-0.1, -0.17], [-3.1, -4.3], 0.03, True),
        ([-0.1, -0.15 + 0.5j], [-4.1], 0.02, True),
        ([-0.1 + 0.4j, -0.13 + 0.9j], [-5.3], 0.04, True),
    ],
    ids=["real", "untraced", "stiff", "pair", "two-real", "real-and-pair", "two-pairs"],
)
def test_manufactured_manifolds(slow, fast, size, traced):
    made = Manufactured(np.array(slow, dtype=complex), fast, traced=traced)
    band = (0, 1.5 * np.abs(slow).max())  # which leaves out the runs on the fast time scales
    table = romgen.tabulate(made.model, (-size, size), band, workers=1)
    assert table.attrs["dimension"] == made.d
    psi, x, gradient = nodes(table)
    exact_x, exact_gradient = made.exact(psi)
    assert np.abs(exact_x[:, -1]).max() > 0.01, "the manifold is curved"
    assert relative(x, exact_x) < 1e-5
    assert relative(gradient, exact_gradient) < 1e-5

    with pytest.warns(RomgenWarning):  # the interpolants are finished whatever the time limit
        surrogate = romgen.fit(table, lags=0, state_map=False, time_limit=1e-9)
    between = 0.9 * psi[:: len(psi) // 60]
    assert relative(surrogate.x(between), made.exact(between)[0]) < 1e-5
    assert (
        relative(surrogate.i(between)[..., 0], np.tile(made.weights @ made.push, (len(between), 1)))
        < 1e-5
    )


def test_large_model_is_solved_in_a_subspace():
    n = 150
    laplacian = sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n), format="csr") * (n + 1) ** 2
    bump = np.exp(-(((np.linspace(0, 1, n + 2)[1:-1] - 0.3) / 0.15) ** 2))
    model = Model.from_function(
        lambda w, u: laplacian @ w + 8 * w - w**3 + u[0] * bump, np.zeros(n)
    )
    table = romgen.tabulate(model, (-20, 20), (0, 4), workers=1)
    psi, x, gradient = (values[::12] for values in nodes(table))
    exact_psi, exact_gradient = romgen.isostable(model, x)
    assert relative(psi, exact_psi) < 1e-4
    assert relative(gradient, exact_gradient) < 1e-3


def test_table_survives_plain_netcdf(planar_table, tmp_path):
    planar_table.to_netcdf(tmp_path / "table.nc")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "table.nc"), planar_table)


def test_an_exact_resonance_builds():
    model = Model.from_function(lambda x, u: [-x[0] + u[0], -2 * x[1] + x[0] ** 2], [0, 0])
    surrogate = romgen.build(model, (-1, 1), (0, 1), workers=1)
    assert surrogate.dimension == 1
    t = np.linspace(0, 20, 401)
    u = 0.9 * np.sin(0.7 * t)
    assert romgen.nrmse(surrogate.simulate(t, u).y, model.simulate(t, u).y) < 0.01


def test_a_range_that_leaves_the_basin_is_narrowed_on_that_side():
    # The fixed point of x' = -x + x² + u vanishes at u = 1/4.
    model = Model.from_function(lambda x, u: [-x[0] + x[0] ** 2 + u[0], x[0] - 9 * x[1]], [0, 0])
    with pytest.warns(RomgenWarning) as caught:
        surrogate = romgen.build(model, (-0.5, 0.5), workers=1)
    assert any("leaves the basin" in str(warning.message) for warning in caught)
    low, high = surrogate.input_range["u"]
    assert low == -0.5 and 0.15 < high < 0.27
    record = parts_of(surrogate).record
    first, *_, last = record.attempts
    assert first.tried == "Runs of the full model" and "leaves the basin" in first.outcome
    assert last.outcome.startswith("Kept") and last.inputs != first.inputs
    assert f"narrowed to {last.inputs}; {first.inputs} was asked for" in record.shortfalls[0]
    with pytest.raises(RomgenError, match="leaves the basin.*`strict`"):
        romgen.tabulate(model, (-0.5, 0.5), strict=True, workers=1)
    assert surrogate.simulate([0, 12.0], 0.15).y[-1, 0] == pytest.approx(0.1838, abs=1e-3)


def test_a_manifold_that_folds_over_the_chart_is_not_tabulated_past_the_fold():
    def rhs(x, u):  # the manifold is x = (s - s⁴/2, s²), which folds at s = 0.794
        s = x[0] + x[1] ** 2 / 2
        ds = -0.1 * s + u[0]
        rise = 2 * s * ds - 5.13 * (x[1] - s**2)
        return [ds - x[1] * rise, rise]

    model = Model.from_function(rhs, [0, 0])
    with pytest.warns(RomgenWarning, match="folds"):
        table = romgen.tabulate(model, (-0.2, 0.2), dimension=1, workers=1)
    outcomes = [outcome for _, _, outcome in json.loads(table.attrs["attempts"])]
    assert "folds" in outcomes[0] and any(outcome.startswith("Usable") for outcome in outcomes)
    psi, x, _ = nodes(table)
    s = psi[:, 0].real
    assert 0.4 < s.max() < 0.8
    assert relative(x, np.column_stack([s - s**4 / 2, s**2])) < 1e-2


def test_a_range_without_the_nominal_value_is_widened():
    model = romgen.load_model(linear(-1, -9), parameters={"u": 0})
    with pytest.warns(RomgenWarning, match="widened"):
        table = romgen.tabulate(model, (1, 2), workers=1)
    assert table.input_range.values.tolist() == [[0, 2]]
    assert "widened" in json.loads(table.attrs["notices"])[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_range": (1, 1)}, "empty"),
        ({"input_range": (1, -1)}, "reversed"),
        ({"input_range": (0, np.nan)}, "NaN"),
        ({"input_range": 3}, "two numbers"),
        ({"input_range": {"v": (0, 1)}}, "Unknown input 'v'"),
        ({"band": (0.3, 0.1)}, "reversed"),
        ({"band": (-1, 1)}, "from zero"),
        ({"dimension": 1}, "splits the complex pair"),
        ({"dimension": 7}, "whole number from 1 to 3"),
        ({"dimension": 2, "modes": [0]}, "Give one of them"),
        ({"modes": "0"}, "list of positions"),
        ({"dimension": 0, "method": "asymptotic"}, "follows the slowest modes"),
        ({"time_limit": 0}, "positive number of seconds"),
        ({"method": "colocation"}, "Did you mean collocation"),
        ({"order": 4}, "has no order"),
        ({"workers": 0}, "whole number"),
    ],
)
def test_bad_options_are_refused(builtin, options, message):
    with pytest.raises(RomgenError, match=message):
        romgen.tabulate(builtin("goodwin"), **options)


def test_models_that_cannot_be_reduced_are_refused():
    with pytest.raises(RomgenError, match="has no range"):
        romgen.tabulate(linear(-1, -9))
    with pytest.raises(RomgenError, match="has no input"):
        romgen.tabulate(Model.from_function(lambda x, u: -x, [1.0], inputs=[]), (-1, 1))
    with pytest.raises(RomgenError, match="do not move"):
        romgen.build(Model.from_function(lambda x, u: [-x[0], -5 * x[1]], [1.0, 1]), (-1, 1))
    with pytest.raises(RomgenError, match="not a Model"):
        romgen.tabulate("goodwin")
