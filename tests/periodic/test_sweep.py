import math

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from opaque import number
from synthetic import synthetic

import romgen
import surrogates
from experiments.common.reaction_diffusion import heat
from experiments.reference import biomodels
from romgen import Model, RomgenError, RomgenWarning
from romgen._periodic.continuation import monodromy as _monodromy
from romgen._periodic.continuation.mesh import Mesh
from romgen._periodic.continuation.orbits import OrbitVector
from romgen._periodic.sine_sweep import sine_problem

DAY = 2 * np.pi / 24


def rotating(rate):
    """dz/dt = rate(z, z*, E), where a filter turns u = a sin t into E = a exp(it) exactly."""

    def f(x, u):
        return [*rate(x[0], x[1], u[0] - 2 * x[2], u[0]), u[0] - x[2]]

    return Model.from_function(f, [0, 0, 0], states=["x", "y", "p"])


def kerr(damping, detuning):
    """dz/dt = (−d + i(1 + Δ − |z|²)) z + E, whose orbits have a² = R (d² + (Δ − R)²), R = |z|²."""

    def rate(x, y, ex, ey):
        turn = 1 + detuning - x**2 - y**2
        return -damping * x - turn * y + ex, -damping * y + turn * x + ey

    return rotating(rate)


def kerr_folds(damping, detuning):
    squares = np.sort(np.roots([3, -4 * detuning, damping**2 + detuning**2]))
    return np.sqrt(squares * (damping**2 + (detuning - squares) ** 2))


def parametric(x, y, ex, ey):
    """dz/dt = (−0.3 + i(1/2 + 0.4) − |z|²) z + E z*: it doubles at a² = 0.3² + 0.4²."""
    loss = 0.3 + x**2 + y**2
    return -loss * x - 0.9 * y + ex * x + ey * y, -loss * y + 0.9 * x + ey * x - ex * y


def duffing(ratio, cubic=1.0, unit=1.0):
    def f(x, u):
        return [x[1], -2 * ratio * x[1] - x[0] - cubic * x[0] ** 3 / unit**2 + unit * u[0]]

    return Model.from_function(f, [0, 0], states=["x", "v"])


def found(branch, kind):
    return [getattr(b, branch.data.attrs["swept"]) for b in branch.bifurcations if b.kind == kind]


def multipliers(data):
    return (data["multiplier_re"] + 1j * data["multiplier_im"]).values


@pytest.fixture(scope="module")
def goodwin(builtin):
    return romgen.sweep(builtin("goodwin"), amplitude=(0.0, 0.03), frequency=DAY)


@pytest.mark.parametrize("damping, detuning", [(0.1, 0.5), (0.001, 0.05), (0.1, 0.175)])
def test_folds_in_closed_form(damping, detuning):
    branch = romgen.sweep(kerr(damping, detuning), (0, 0.3), 1)
    assert [b.kind for b in branch.bifurcations] == ["fold", "fold"]
    for b, exact in zip(branch.bifurcations, kerr_folds(damping, detuning), strict=True):
        assert abs(b.amplitude - exact) <= b.precision < 1e-6 * exact
    data = branch.data
    (first, second) = (b.point for b in branch.bifurcations)
    squares = data["maximum"].sel(output="x").values ** 2
    needed = np.sqrt(squares * (damping**2 + (detuning - squares) ** 2))
    assert needed == pytest.approx(data["amplitude"].values, abs=1e-5)
    assert np.flatnonzero(~data["stable"].values).tolist() == list(range(first, second + 1))


def test_period_doubling_and_the_doubled_branch_in_closed_form():
    branch = romgen.sweep(rotating(parametric), (0, 1), 1)
    (doubling,) = branch.bifurcations
    assert doubling.kind == "period-doubling"
    assert abs(doubling.amplitude - 0.5) <= doubling.precision < 1e-7
    twice = branch.data.isel(point=branch.data["cycles"] == 2)
    exact = np.sqrt(twice["amplitude"].values ** 2 - 0.4**2) - 0.3
    assert twice["maximum"].sel(output="x").values ** 2 == pytest.approx(exact, abs=1e-5)
    assert twice["stable"][1:].all() and twice["amplitude"][-1] == 1


def test_torus_in_closed_form():
    def rate(x, y, ex, ey):
        gain = -0.2 + x**2 + y**2
        return gain * x - 1.3 * y + ex, gain * y + 1.3 * x + ey

    (torus,) = romgen.sweep(rotating(rate), (0, 0.12), 1).bifurcations
    assert torus.kind == "torus"
    assert abs(torus.amplitude - math.sqrt(0.1 * (0.1**2 + 0.3**2))) <= torus.precision < 1e-7
    assert abs(np.angle(torus.multiplier)) == pytest.approx(2 * np.pi * math.sqrt(0.3**2 - 0.1**2))


def test_torus_along_the_frequency_in_closed_form():
    def f(x, u):  # the mean of x₀² is a² / (2 + 2ω²)
        gain = x[0] ** 2 - 0.1
        return [u[0] - x[0], gain * x[1] - 0.3 * x[2], gain * x[2] + 0.3 * x[1]]

    (torus,) = romgen.sweep(Model.from_function(f, [0, 0, 0]), 1, (1, 3)).bifurcations
    assert torus.kind == "torus" and abs(torus.frequency - 2) <= torus.precision < 1e-6


def test_a_pitchfork_is_not_a_fold_and_can_be_followed():
    def f(x, u):
        return [u[0] - x[0], (x[0] ** 2 - 0.5 - x[1] ** 2) * x[1]]

    branch = romgen.sweep(Model.from_function(f, [0, 0]), (0, 2), 1, branch_points=True)
    assert found(branch, "branch-point") == pytest.approx([math.sqrt(2)], rel=1e-7)
    side = branch.data.isel(point=branch.data["segment"] == 1)
    mean_square = (side["orbit"][:, :-1, 1] ** 2).mean("phase")
    assert mean_square.values == pytest.approx(side["amplitude"].values ** 2 / 4 - 0.5, abs=1e-5)


def test_a_branch_that_links_two_bifurcations_is_followed_once(builtin):
    broken = romgen.sweep(duffing(0.1), (0, 12), 1, branch_points=True)
    doubled = romgen.sweep(builtin("goodwin"), 0.026, (0.15, 0.38))
    for branch in (broken, doubled):
        swept = branch.data.attrs["swept"]
        data = branch.data
        assert data["ending"].values.tolist() == ["range", "joined"]
        ends = data[swept].values[data["segment"] == 1][[0, -1]]
        assert ends.tolist() == [getattr(b, swept) for b in branch.bifurcations]


def test_a_cascade_approaches_feigenbaums_ratio():
    model = Model.from_function(lambda x, u: [x[1], x[0] - x[0] ** 3 - 0.3 * x[1] + u[0]], [1, 0])
    branch = romgen.sweep(model, (0, 0.3), 1.2, doublings=3)
    gaps = np.diff(found(branch, "period-doubling"))
    assert [b.cycles for b in branch.bifurcations] == [1, 2, 4, 8]
    assert gaps[1] / gaps[2] == pytest.approx(4.669, rel=0.01)


def test_collocation_is_of_order_nine():
    problem = sine_problem(duffing(0.1, cubic=0), (0, 1), 1.3, None, 1e-5)
    response = 1 / (1 - 1.3**2 + 0.26j)
    errors = []
    for count in (2, 4, 8):
        mesh = Mesh(np.linspace(0, 1, count + 1))
        guess = OrbitVector(mesh, np.ones((count, 5, 2)), 1.0)
        start = problem.correct(guess, guess.parameter_axis()).vector.x[-1, -1]
        errors.append(np.hypot(start[0] - response.imag, start[1] - 1.3 * response.real))
    assert np.log2(errors[1] / errors[2]) == pytest.approx(9, abs=0.2) and errors[2] < 1e-8


def test_goodwin_doubles_where_it_should(goodwin):
    assert found(goodwin, "period-doubling") == pytest.approx([0.0240181], abs=1e-7)
    assert goodwin.complete and len(goodwin.bifurcations) == 1


def test_orbits_and_multipliers_agree_with_direct_integration(goodwin, builtin):
    model = builtin("goodwin")
    orbit = goodwin.data.isel(point=-1)
    t = 48 * orbit["phase"].values
    start = orbit["start"].values

    def flow(x):
        return model.simulate(t, lambda t: 0.03 * np.sin(DAY * t), start=x, tolerance=1e-12).y

    assert flow(start) == pytest.approx(orbit["orbit"].values, rel=1e-5)
    assert flow(start)[:-1].mean(axis=0) == pytest.approx(orbit["mean"].values, rel=1e-6)
    monodromy = [(flow(start + h)[-1] - flow(start - h)[-1]) / 2e-5 for h in 1e-5 * np.eye(3)]
    expected = np.sort_complex(np.linalg.eigvals(monodromy))
    assert np.sort_complex(multipliers(orbit)) == pytest.approx(expected, abs=1e-4)


def test_shaw_pierre(builtin):
    branch = romgen.sweep(builtin("shaw-pierre"), 0.1, (1.5, 2.1))
    assert found(branch, "fold") == pytest.approx([1.77514, 1.76823], abs=5e-6)
    assert branch.data["maximum"].sel(output="x").max() == pytest.approx(0.896, abs=5e-4)


def test_a_narrow_resonance_is_found_however_weakly_it_is_driven():
    def f(x, u):
        return [u[0] - x[0], x[2], -0.002 * x[2] - x[1] + 1e-6 * u[0]]

    data = romgen.sweep(Model.from_function(f, [0, 0, 0]), 1, (0.7, 7)).data
    w = data["frequency"].values
    exact = 1e-6 / np.abs(1 - w**2 + 0.002j * w)
    assert data["maximum"][:, 1].values == pytest.approx(exact, rel=1e-4)
    assert exact.max() == pytest.approx(5e-4, rel=0.01)


def test_units_do_not_matter():
    plain, tiny = (romgen.sweep(duffing(0.001, unit=unit), 1e-3, (0.9, 1.2)) for unit in (1, 1e-9))
    assert len(found(plain, "fold")) == 2
    assert found(tiny, "fold") == pytest.approx(found(plain, "fold"), rel=1e-7)


def test_a_stiff_model_has_its_slow_limits_folds():
    def f(x, u):
        return [x[1], -0.1 * x[1] - x[0] - 1e-6 * x[2] + u[0], 1e10 * (1e6 * x[0] ** 3 - x[2])]

    stiff = romgen.sweep(Model.from_function(f, [0, 0, 0]), (0, 0.5), 1.3)
    folds = found(romgen.sweep(duffing(0.05), (0, 0.5), 1.3), "fold")
    assert len(folds) == 2 and found(stiff, "fold") == pytest.approx(folds, rel=1e-7)


def test_an_untraceable_model_gives_the_same():
    def pendulum(sin):
        model = Model.from_function(lambda x, u: [x[1], u[0] - 0.2 * x[1] - sin(x[0])], [0, 0])
        return found(romgen.sweep(model, (0, 0.45), 0.7), "fold")

    assert len(folds := pendulum(np.sin)) == 2
    assert pendulum(lambda x: math.sin(number(x))) == pytest.approx(folds, rel=1e-7)


def test_a_kink_gives_each_fold_once_with_an_honest_precision():
    def f(x, u):
        return [x[1], u[0] - 0.04 * x[1] - x[0] - 2 * np.maximum(x[0] - 1, 0)]

    branch = romgen.sweep(Model.from_function(f, [0, 0]), 0.15, (0.9, 1.3))
    assert [b.kind for b in branch.bifurcations] == ["fold", "fold"]
    finer = romgen.sweep(Model.from_function(f, [0, 0]), 0.15, (0.9, 1.3), tolerance=1e-7)
    for fold, better in zip(branch.bifurcations, finer.bifurcations, strict=True):
        assert abs(fold.frequency - better.frequency) < 2 * fold.precision < 1e-4


def test_one_state_never_doubles_even_on_a_canard():
    model = Model.from_function(lambda x, u: [x[0] - x[0] ** 3 + u[0]], [1.0])
    with pytest.warns(RomgenWarning):
        data = romgen.sweep(model, (0, 1), 0.03, max_points=600).data
    assert data["multiplier_re"].min() >= 0 and "period-doubling" not in data["bifurcation"]


@pytest.mark.parametrize("name", ["BIOMD0000000002", "BIOMD0000000070"])
def test_stiff_conserved_sbml_orbits_close(corpus, name):
    entry = next(entry for entry in biomodels() if entry["id"] == name)
    model = romgen.load_model(corpus / entry["file"], [entry["input"]["name"]], [entry["output"]])
    nominal = model.nominal_input[0]
    w = abs(model.eigenvalues[0])
    orbit = romgen.sweep(model, (0, nominal / 2), w).data.isel(point=-1)
    t = 2 * np.pi / w * orbit["phase"].values
    y = model.simulate(t, lambda t: nominal * (1 + np.sin(w * t) / 2), start=orbit["start"]).y
    assert np.abs(y - orbit["orbit"].values).max() < 1e-5 * np.ptp(y)


def test_the_sparse_solver_agrees_with_the_dense_one(monkeypatch):
    def f(x, u):  # a chain of fast lags lies between the displacement and the cubic force
        return np.concatenate(
            [
                [x[1], u[0] - 0.1 * x[1] - x[0] - x[-1] ** 3],
                500 * (np.append(x[0], x[2:-1]) - x[2:]),
            ]
        )

    model = Model.from_function(f, np.zeros(12))
    dense = romgen.sweep(model, (0, 0.4), 1.3)
    monkeypatch.setattr(_monodromy, "DENSE_UP_TO", 0)
    assert len(found(dense, "fold")) == 2
    assert found(romgen.sweep(model, (0, 0.4), 1.3), "fold") == pytest.approx(found(dense, "fold"))


def test_a_large_model_keeps_its_leading_multipliers():
    model = heat(200, ["w60"])
    with pytest.warns(RomgenWarning, match="max_points"):
        data = romgen.sweep(model, (0, 20), 4, max_points=3).data
    assert data.sizes["multiplier"] < 20
    assert multipliers(data)[0, 0] == pytest.approx(np.exp(model.eigenvalues[0] * np.pi / 2))


def test_a_lasting_mode_that_the_mesh_cannot_resolve_is_mentioned():
    def f(x, u):
        return [u[0] - x[0], 500 * x[2], -500 * x[1] - 0.01 * x[2]]

    with pytest.warns(RomgenWarning, match="outlast a forcing period"):
        romgen.sweep(Model.from_function(f, [0, 0, 0]), (0, 1), 1)


def test_too_many_lasting_modes_are_refused(monkeypatch):
    monkeypatch.setattr(_monodromy, "_MAX_MULTIPLIERS", 6)
    with pytest.raises(RomgenError, match="Sweep its surrogate"):
        romgen.sweep(heat(100), (0, 1), 1e4)


def test_a_surrogates_orbit_agrees_with_its_simulation():
    surrogate = synthetic((-0.2 + 1j, -0.5), n_inputs=2)
    orbit = romgen.sweep(surrogate, 0.5, (0.5, 1.1), input="u2").data.isel(point=-1)
    t = 2 * np.pi / 1.1 * orbit["phase"].values
    run = surrogate.simulate(
        t, lambda t: [2, 2 + 0.5 * np.sin(1.1 * t)], state=orbit["start"], tolerance=1e-8
    )
    assert run.y == pytest.approx(orbit["orbit"].values, abs=1e-6)


def test_a_surrogates_branch_ends_on_the_edge_of_its_region_and_says_so():
    surrogate = synthetic((-0.01 + 1j,))
    with pytest.warns(RomgenWarning, match="leaves the surrogate's region"):
        branch = romgen.sweep(surrogate, 0.5, (0.5, 1.5))
    data = branch.data
    assert not branch.complete and not data.attrs["complete"] and len(branch.notices) == 2
    assert data["ending"].values.tolist() == ["region", "region"]
    edge = data.isel(point=-1)
    w = float(edge["frequency"])
    t = np.linspace(0, 2 * np.pi / w, 500)
    states = surrogate.simulate(t, lambda t: 2 + 0.5 * np.sin(w * t), state=edge["start"]).state
    assert (states @ surrogate.region()[0].T).max() == pytest.approx(1, abs=2e-3)
    with pytest.raises(romgen.OutOfRangeError, match="No orbit lies in the range"):
        romgen.sweep(surrogate, (0.45, 0.5), 1)


def test_a_sine_beyond_a_surrogates_range_or_band_warns():
    with pytest.warns(surrogates.InputRangeWarning, match="amplitude 0.6"):
        romgen.sweep(synthetic(), (0, 0.6), 1)
    with pytest.warns(surrogates.InputRangeWarning, match="frequency 3"):
        romgen.sweep(synthetic(), (0, 0.5), 3)


@pytest.mark.parametrize(
    "f, ending",
    [
        (lambda x, u: [np.sqrt(1 + u[0]) - 1 - x[0]], "stalled"),
        (lambda x, u: [x[0] ** 2 - x[0] + u[0]], "returned"),
    ],
)
def test_a_branch_that_cannot_reach_the_end_says_so(f, ending):
    with pytest.warns(RomgenWarning, match="ends at amplitude"):
        branch = romgen.sweep(Model.from_function(f, [0.0]), (0, 2), 1)
    assert branch.data["ending"].values.tolist() == [ending] and not branch.complete


def test_a_range_that_begins_inside_a_hysteresis_loop_keeps_every_piece():
    upper, lower = kerr_folds(0.1, 0.5)
    data = romgen.sweep(kerr(0.1, 0.5), (0.1, 0.3), 1).data
    assert lower < 0.1 < upper and data["amplitude"].min() == 0.1
    at_start = data["maximum"].sel(output="x").values[data["amplitude"] == 0.1]
    assert at_start**2 == pytest.approx(np.sort(np.roots([1, -1, 0.26, -0.01])), rel=1e-5)


def test_a_range_that_ends_inside_a_hysteresis_loop_is_swept_from_both_ends(builtin):
    branch = romgen.sweep(builtin("shaw-pierre"), 0.1, (1.7, 1.772))
    assert found(branch, "fold") == pytest.approx([1.76823], abs=5e-6)
    assert np.count_nonzero(branch.data["frequency"] == 1.772) == 3


def test_the_data_are_repeatable_and_survive_netcdf(goodwin, builtin, tmp_path):
    romgen.sweep(builtin("goodwin"), (0, 0.03), DAY).data.to_netcdf(tmp_path / "branch.nc")
    assert xarray.load_dataset(tmp_path / "branch.nc").identical(goodwin.data)
    single = romgen.sweep(builtin("goodwin"), (0, 0.03), DAY, doublings=0)
    assert single.data["cycles"].max() == 1 and single.bifurcations == goodwin.bifurcations


def test_the_plot_shows_stability_and_keeps_names_as_text(goodwin):
    lines = goodwin.plot(Figure().subplots(), "B", c="red", label="full")
    assert [line.get_linestyle() for line in lines] == ["-", "-", "-", ":", "None"]
    assert {line.get_color() for line in lines} == {"red"}
    assert lines[0].get_xdata()[-1] == lines[3].get_xdata()[0] == goodwin.bifurcations[0].amplitude
    axes = Figure().subplots()
    name = r"$\nonsense{$"
    romgen.sweep(synthetic(outputs=(name, "b")), (0, 0.1), 1).plot(axes, name, label=name)
    assert len(axes.legend().get_texts()) == 1
    axes.figure.draw_without_rendering()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"amplitude": 0.1}, "must vary"),
        ({"frequency": (1, 2)}, "must vary"),
        ({"frequency": None}, "frequency is missing"),
        ({"amplitude": (0.2, 0.1)}, "empty or reversed"),
        ({"amplitude": (0.1, 0.1)}, "empty or reversed"),
        ({"amplitude": (-1, 0.1)}, "zero or more"),
        ({"amplitude": (0, 0.1, 0.2)}, "Give a range"),
        ({"amplitude": (0, np.nan)}, "NaN"),
        ({"amplitude": "wide"}, "real numbers"),
        ({"frequency": 0}, "positive"),
        ({"amplitude": 0, "frequency": (1, 2)}, "no response"),
        ({"input": None}, "Name the one to force"),
        ({"input": "u3"}, "Unknown input"),
        ({"max_points": 0}, "whole number"),
        ({"doublings": 0.5}, "whole number"),
        ({"tolerance": 1}, "tolerance"),
        ({"system": "goodwin"}, "load_model"),
        ({"input": ["u1"]}, "one name"),
        ({"input": 0}, "one name"),
        ({"frequency": True}, "True or False"),
        ({"frequency": np.timedelta64(1, "s")}, "durations"),
        ({"amplitude": np.ma.array([0, 0.1], mask=[0, 1])}, "masked"),
        ({"branch_points": "no"}, "True or False"),
        ({"tolerance": None}, "tolerance"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    good = {"system": synthetic(n_inputs=2), "amplitude": (0, 0.1), "frequency": 1, "input": "u1"}
    with pytest.raises(RomgenError, match=message):
        romgen.sweep(**good | change)


def test_a_labelled_range_is_read_by_name():
    amplitude = xarray.DataArray([0.1, 0.05], {"end": ["high", "low"]})
    swept = romgen.sweep(synthetic(), amplitude, 1).data["amplitude"].values
    assert (swept[0], swept[-1]) == (0.05, 0.1)


def test_slips_in_a_plot_are_refused():
    branch = romgen.sweep(synthetic(), (0, 0.1), 1)
    for slip in ({"axes": "a"}, {"output": 0}, {"quantity": None}, {"colour": "k"}, {"lw": "x"}):
        with pytest.raises(RomgenError):
            branch.plot(**slip)
