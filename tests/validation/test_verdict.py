"""The verdict covers every output and every time scale, and hides no shortfall."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import romgen
import surrogates
from romgen import Model, OutOfRangeError, RomgenError, RomgenWarning
from romgen._runs import Experiment
from romgen._validation import facts
from surrogates._internal import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::romgen.RomgenWarning")


def build(model, input_range=(-1, 1), **options):
    return romgen.build(model, input_range, **{"accuracy": 0.01, "workers": 1, **options})


def validate(surrogate, model, *arguments):
    return romgen.validate(surrogate, model, *arguments, sweeps=False, workers=1)


def page_text(report, folder):
    return re.sub(r"<img[^>]*>", "", report.save(folder).read_text("utf-8"))


def large_and_small(x, u):
    """The second state is a millionth of the first, and the third never moves."""
    return [1e3 * u[0] - x[0], 6e-3 * u[0] - 6 * x[1], 20 * (2 - x[2])]


@pytest.fixture(scope="module")
def model():
    return Model.from_function(large_and_small, [0, 0, 2], states=["large", "small", "still"])


@pytest.fixture(scope="module")
def one_state(model):
    """A surrogate with too few states for both outputs that move."""
    with pytest.warns(RomgenWarning) as caught:
        surrogate = build(model, lags=0, dimension=1)
    assert [str(warning.message) for warning in caught] == surrogate.notices
    return surrogate


def test_a_small_output_is_not_hidden_by_a_large_one(model, one_state):
    t = np.linspace(0, 10, 1001)
    y, y_full = (system.simulate(t, np.sin(3 * t)).y for system in (one_state, model))
    assert romgen.nrmse(y, y_full) < 0.01 and romgen.nrmse(y[:, 1], y_full[:, 1]) > 0.05
    errors = one_state.output_errors
    assert errors["large"] < 0.01 and one_state.expected_error == errors["small"] > 0.05
    assert any("in small, is above the tolerance" in notice for notice in one_state.notices)
    report = validate(one_state, model)
    assert not report.passed and "Above the tolerance: small" in report.verdict
    assert report.nrmse == report.output_errors["small"]


def test_the_fit_serves_the_small_output_too(model):
    with pytest.warns(RomgenWarning, match="constant"):
        surrogate = build(model)
    t = np.linspace(0, 10, 1001)
    y, y_full = (system.simulate(t, np.sin(3 * t)).y for system in (surrogate, model))
    assert romgen.nrmse(y[:, 1], y_full[:, 1]) < 0.01 and validate(surrogate, model).passed


def test_a_constant_output_is_named_and_not_scored(model, one_state):
    assert list(one_state.output_errors) == ["large", "small"]
    assert any(notice.endswith("not scored: still.") for notice in one_state.notices)
    assert list(validate(one_state, model).output_errors) == ["large", "small"]
    assert_allclose(one_state.simulate([0, 5], 1).y[:, 2], 2, rtol=1e-12)


def test_a_constant_output_with_another_value_fails(one_state):
    other = Model.from_function(large_and_small, [0, 0, 2], outputs={"still": lambda x, u: 2.1})
    report = validate(one_state.select("still"), other)
    assert not report.passed and list(report.output_errors) == ["still"]


def test_select_has_the_errors_of_the_outputs_that_it_keeps(model, one_state):
    large = one_state.select(["still", "large"])
    assert large.output_errors == {"large": one_state.output_errors["large"]}
    assert large.expected_error == large.output_errors["large"]
    assert validate(large, model).passed


def test_advice_names_what_held_the_build_back_and_no_more(model, one_state):
    advice = "\n".join(validate(one_state, model).advice)
    assert set(re.findall(r"--[a-z-]+", advice)) == {"--lags", "--dimension", "--output"}
    assert "within the tolerance: large." in advice
    assert "narrower band" in advice and "input range" not in advice  # the model is linear


def test_advice_on_a_coarse_fit_of_a_nonlinear_model():
    model = Model.from_function(lambda x, u: [np.tanh(u[0]) - x[0]], [0])
    coarse = validate(build(model, accuracy=0.2, tolerance=0.5), model, 0.01)
    assert "smaller `accuracy`" in coarse.advice[0] and "input range" in coarse.advice[1]
    assert validate(build(model, accuracy=0.001), model, 0.01).passed
    assert validate(build(model, (-0.05, 0.05), accuracy=0.2), model, 0.01).passed


def slow_and_fast(x, u):
    return [u[0] - x[0], 200 * (u[0] - x[1])]


@pytest.fixture(scope="module")
def two_scales():
    return Model.from_function(slow_and_fast, [0, 0], outputs={"y": lambda x, u: x[0] + x[1]})


def test_the_default_band_and_the_tests_reach_the_fast_time_scale(two_scales):
    surrogate = build(two_scales)
    assert surrogate.band[0] == 0 and surrogate.band[1] > 200
    t = np.linspace(0, 0.4, 401)
    u = np.repeat([1, -1, 0.5, 0, -0.5, 1, 0, -1, 0], 50)[:401]
    y, y_full = (system.simulate(t, u, hold=True).y for system in (surrogate, two_scales))
    assert romgen.nrmse(y, y_full) < 0.01
    holds = re.findall(r"steps, every ([\d.e-]+)", " ".join(validate(surrogate, two_scales).errors))
    assert min(map(float, holds)) < 0.03 and max(map(float, holds)) > 0.3


def test_a_surrogate_of_the_slow_scale_alone_does_not_pass(two_scales):
    with pytest.warns(RomgenWarning, match="above the tolerance"):
        surrogate = build(two_scales, max_states=1)
    report = validate(surrogate, two_scales)
    assert surrogate.n_states == 1 and not report.passed and "--max-states" in report.advice[0]


def test_an_input_outside_the_band_is_named(two_scales):
    surrogate = build(two_scales, band=(0, 0.5))
    assert "periods of 12.6 and longer" in facts(surrogate)["Band"]
    t = np.linspace(0, 1, 2001)
    with pytest.warns(RomgenWarning, match="band"):
        surrogate.simulate(t, 0.1 * np.sin(100 * t))


def test_other_test_runs_change_the_errors_and_nothing_else(monkeypatch):
    model = Model.from_function(
        lambda x, u: [u[0] - x[0] - x[0] ** 3, 8 * (x[0] ** 2 + u[0] - x[1])], [0, 0]
    )
    first = build(model)
    designs = Experiment._designs
    test_runs = Experiment.test_runs

    def wilder_test_runs(experiment):
        with monkeypatch.context() as patch:
            patch.setattr(Experiment, "_designs", lambda self, seed: designs(self, seed + 1))
            envelope = experiment.envelope
            wider = replace(envelope, low=4 * envelope.low, high=4 * envelope.high)
            return test_runs(replace(experiment, envelope=wider))

    monkeypatch.setattr(Experiment, "test_runs", wilder_test_runs)
    with pytest.warns(RomgenWarning):
        second = build(model)
    assert first.expected_error < 0.05 < second.expected_error
    assert (first.band, first.input_range) == (second.band, second.input_range)
    assert_array_equal(first.region()[0], second.region()[0])
    for name in ("rates", "readout"):
        one, other = (getattr(parts_of(each).dynamics, name) for each in (first, second))
        assert_array_equal(one.powers, other.powers)
        assert_array_equal(one.coefficients, other.coefficients)


def test_a_narrowed_range_is_in_the_first_line(tmp_path):
    """Beyond u = 1/4 there is no fixed point."""
    model = Model.from_function(lambda x, u: [u[0] - x[0] + x[0] ** 2], [0])
    with pytest.raises(RomgenError, match="cannot be covered.*strict"):
        build(model, (-0.2, 0.4), strict=True)
    with pytest.warns(RomgenWarning, match="cannot be covered"):
        surrogate = build(model, (-0.2, 0.4))
    assert surrogate.input_range["u"][0] == -0.2 and surrogate.input_range["u"][1] < 0.3
    reopened = surrogates.load(romgen.export(surrogate, tmp_path / "narrowed.npz"))
    report = validate(reopened, model)
    first_line = str(report).splitlines()[0]
    assert "narrowed to" in first_line and "-0.2 to 0.4 was asked for" in first_line
    assert f"<p>{first_line}</p>" in page_text(report, tmp_path)


def test_a_dropped_output_is_in_the_first_line():
    outputs = {"flow": lambda x, u: x[0], "area": lambda x, u: x[1] ** 2}
    model = Model.from_function(
        lambda x, u: [u[0] - x[0], x[0]], [0, 1], states=["inflow", "level"], outputs=outputs
    )
    with pytest.raises(RomgenError, match="left out: area.*strict"):
        build(model, strict=True)
    with pytest.warns(RomgenWarning, match="left out: area"):
        surrogate = build(model)
    assert surrogate.output_names == ["flow"]
    first_line = str(validate(surrogate, model)).splitlines()[0]
    assert first_line.startswith("Passed") and "left out: area" in first_line


def test_build_warns_of_all_that_tabulate_does():
    """The mode rings at 2π radians, or one cycle, in each unit of time."""
    model = Model.from_function(lambda x, u: [x[1], u[0] - 40.5 * x[0] - 2 * x[1]], [0, 0])
    with pytest.warns(RomgenWarning) as from_table:
        romgen.tabulate(model, (-1, 1), (0.8, 1.2), workers=1)
    with pytest.warns(RomgenWarning, match="multiply it by 2π") as from_build:
        surrogate = build(model, band=(0.8, 1.2))
    assert {str(w.message) for w in from_table} <= {str(w.message) for w in from_build}
    t = np.linspace(0, 10, 1001)
    with pytest.raises(OutOfRangeError, match="frequenc"), pytest.warns(match="outside the band"):
        surrogate.simulate(t, 0.9 * np.sin(2 * np.pi * t))


def test_a_start_at_an_unstable_steady_state_is_named():
    model = Model.from_function(lambda x, u: [x[0] - x[0] ** 3 + u[0]], [1e-9])
    with pytest.warns(RomgenWarning, match="unstable"):
        surrogate = build(model, (-0.1, 0.1))
    assert any("unstable" in notice for notice in validate(surrogate, model).notices)


def test_a_start_with_another_conserved_total_is_refused():
    def exchange(x, u):
        flux = u[0] * x[0] - 0.2 * x[1]
        return [-flux, flux]

    model = Model.from_function(exchange, [1.0, 0.0], inputs={"k": 0.6})
    surrogate = build(model, (0.3, 0.9))
    y = surrogate.simulate([0, 50], start=[0.3, 0.7]).y
    assert_allclose(y, [[0.3, 0.7], [0.25, 0.75]], rtol=1e-3)
    with pytest.raises(RomgenError, match="conserves.*1.2 in this state"):
        surrogate.simulate([0, 50], start=[0.3, 0.9])
