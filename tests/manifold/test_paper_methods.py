import numpy as np
import pytest
from manufactured_flows import Manufactured

import romgen
from experiments.paper_planar import exact
from experiments.paper_tables import nodes
from romgen import RomgenError, RomgenWarning
from romgen.paper import backward, series

pytestmark = pytest.mark.filterwarnings("ignore::romgen.RomgenWarning")


def tabulate(model, order=None, **options):
    method = "asymptotic" if order else "predictor-corrector"
    return romgen.tabulate(model, method=method, order=order, workers=1, **options)


def test_order_4_is_exact_on_the_planar_model_and_order_2_stops(builtin):
    table = tabulate(builtin("planar"), 4)
    x, psi = nodes(table)
    assert table.attrs["reach"] == pytest.approx(np.abs(psi).max()) and table.attrs["reach"] > 3
    assert psi == pytest.approx(x[:, 0], abs=1e-7)
    assert x[:, 1] == pytest.approx(exact(x[:, 0]), abs=1e-7 * np.ptp(x[:, 1]))
    short = tabulate(builtin("planar"), 2)
    assert short.attrs["reach"] < 0.3 and "2 left the manifold" in short.attrs["reason"]


def test_predictor_corrector_on_goodwin(builtin):
    model = builtin("goodwin")
    table = tabulate(model)
    x, psi = nodes(table)
    farthest = np.abs(psi).argmax()
    assert table.attrs["reach"] > 0.4
    assert romgen.isostable(model, x[farthest])[0] == pytest.approx([psi[farthest]], abs=0.01)
    near = np.abs(psi) < 0.12
    difference = series(model, 30).x(psi[near, None]) - x[near]
    assert np.all(np.abs(difference) < 0.01 * np.ptp(x[near], axis=0))
    assert 0.15 < backward(model, [0.03], 150, "asymptotic", order=8).reach < 0.25


@pytest.mark.parametrize("order", [None, 4])
def test_a_table_for_a_range_feeds_fit(builtin, order):
    model = builtin("planar")
    t = np.linspace(0, 200, 400)
    table = tabulate(model, order, input_range=(-0.04, 0.04))
    assert table.input_range.values.tolist() == [[-0.04, 0.04]] and table.attrs["reach"] < 1.5
    u = 0.03 * np.sin(0.05 * t)
    assert romgen.nrmse(romgen.fit(table, lags=0).simulate(t, u).y, model.simulate(t, u).y) < 0.01


def test_a_range_beyond_the_method_is_narrowed(builtin):
    with pytest.warns(RomgenWarning, match="does not reach"):
        table = tabulate(builtin("planar"), 2, input_range=(-0.04, 0.04))
    assert 0 < table.input_range.values[0, 1] < 0.02


@pytest.mark.parametrize(
    ("eigenvalues", "dimension", "order", "traceable"),
    [([-1, -6.5], 1, None, False), ([-1, -1e3, -1e7], 1, 5, True), ([-1, -1.7, -9.3], 2, 6, True)],
)
def test_any_model_without_a_range(eigenvalues, dimension, order, traceable):
    system = Manufactured(eigenvalues, traceable)
    table = tabulate(system.model, order, dimension=dimension)
    x = table.x.values.reshape(-1, system.n)
    psi = np.abs(system.exact(x[np.isfinite(x[:, 0])])[0]).max(axis=0)
    assert table.attrs["reach"] == pytest.approx(psi[:dimension].max(), rel=0.01)
    assert table.attrs["reach"] > 1 and psi[dimension:].max() < 0.15 * table.attrs["reach"]


def test_corrections_lead_to_the_nullcline_and_the_defect_says_so(builtin):
    path = backward(builtin("planar"), [0.05], 60, step=0.25)
    x1, x2 = path.x.T
    assert x1 == pytest.approx(0.05 * np.exp(-0.05 * path.t), rel=1e-6)
    assert x2[1:] == pytest.approx(x1[1:] ** 4 - 2 * x1[1:] ** 2, abs=1e-6)
    middle = np.argmin(np.abs(x1 - 0.5))
    distance = abs(x2 - exact(x1))[middle] / x1[middle]
    assert 0.5 * distance < path.defect[middle] < 1.5 * distance


def test_the_shortest_duration_stays_at_the_start(builtin):
    path = backward(builtin("planar"), [0.1], 1e-320, "asymptotic", order=4)
    assert path.t.tolist() == [0, -1e-320]
    assert path.x == pytest.approx(np.tile([0.1, exact(0.1)], (2, 1)))


def test_each_trajectory_ends_on_its_own(builtin):
    path = backward(builtin("planar"), [[0.001], [0.1]], 40, "asymptotic", order=2)
    assert path.x.shape == (2, len(path.t), 2) and path.t[-1] == pytest.approx(-40)
    assert np.isfinite(path.x[0]).all() and np.isnan(path.x[1, -1]).all()
    assert np.nanmax(path.defect) <= 0.01


def test_warns_of_a_start_that_is_too_far_out(builtin):
    with pytest.warns(RomgenWarning, match="1 of 2 trajectories ended at their start") as caught:
        path = backward(builtin("goodwin"), [[0.01], [5.0]], 1)
    assert caught[0].filename == __file__
    assert np.isfinite(path.x[0]).all() and np.isnan(path.x[1, 1:]).all()


@pytest.mark.parametrize(
    "change",
    [
        {"psi": 0.1},
        {"psi": [0.1j]},
        {"psi": [np.nan]},
        {"psi": "a"},
        {"duration": -1},
        {"duration": 1e12},
        {"step": 0},
        {"method": "euler"},
        {"order": 3},
        {"max_defect": -1},
        {"model": "planar"},
        {"psi": None},
        {"psi": np.ma.masked_all(1)},
        {"duration": True},
        {"duration": "10"},
        {"step": True},
        {"max_defect": np.ones(2)},
        {"method": np.array(["naive", "asymptotic"])},
        {"dimension": True},
    ],
)
def test_refuses_bad_arguments(builtin, change):
    with pytest.raises(RomgenError):
        backward(**{"model": builtin("planar"), "psi": [0.01], "duration": 10} | change)
