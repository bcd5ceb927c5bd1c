"""Validation against measured runs, which here are a model's own with noise added."""

import numpy as np
import pandas as pd
import pytest

import romgen
import surrogates

NOISE = 0.004
T = np.linspace(0, 400, 801)
U = 0.03 * np.sin(0.05 * T) + 0.02 * np.sin(0.13 * T)


@pytest.fixture(scope="module")
def planar():
    return surrogates.load("planar")


@pytest.fixture(scope="module")
def y(builtin):
    """A run that starts away from the fixed point."""
    exact = builtin("planar").simulate(T, U, start=[0.5, -0.48]).y
    return exact + np.random.default_rng(0).normal(scale=NOISE, size=exact.shape)


def test_the_error_of_a_good_surrogate_is_the_noise(planar, y):
    report = romgen.validate(planar, [(T, U, y)])
    assert report.passed and report.advice == []
    assert list(report.rms_errors.values()) == pytest.approx([NOISE, NOISE], rel=0.1)
    assert list(report.noise.values()) == pytest.approx(NOISE / y.std(axis=0), rel=0.1)
    assert report.errors["run 0"]["surrogate"] == pytest.approx(report.nrmse)


def test_labelled_outputs_are_matched_by_name(planar, y):
    swapped = pd.DataFrame({"x2": y[:, 1], "x1": y[:, 0]})
    assert romgen.validate(planar, [(T, {"u": U}, swapped)]).passed


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (0.1 * np.random.default_rng(1).normal(size=(801, 1)), "its own noise"),
        (0.1, "constant offset"),
        ((T[:, None] - 240) / 1000, "drift"),
        (0.1 * np.sin(0.4 * T[:, None]), "more than its noise"),
    ],
)
def test_a_failure_names_its_cause(planar, y, fault, cause):
    report = romgen.validate(planar, [(T, U, y + fault)])
    assert not report.passed and cause in str(report)


def test_a_run_outside_the_range_is_scored_with_a_notice(planar, builtin):
    y = builtin("planar").simulate(T, 4 * U).y
    report = romgen.validate(planar, [(T, 4 * U, y)])
    assert any("Run 0: The input 'u' reaches" in notice for notice in report.notices)


def test_a_run_that_runs_away_outside_the_range_has_both_notices(planar, y):
    late = 1e4 * U * (T[-1] / 2 < T)
    notices = " ".join(romgen.validate(planar, [(T, late, y)]).notices)
    assert "Run 0: The input 'u' reaches" in notices and "ran away" in notices


def test_the_page_has_the_fit_and_the_spectra_and_escapes_names(y, tmp_path):
    surrogate = surrogates.load("planar")
    surrogate.output_names = ["<b>$x", "x2"]
    page = romgen.validate(surrogate, [(T, U, y)]).save(tmp_path).read_text(encoding="utf-8")
    assert page.count("<img") == 2 and "<b>" not in page and "&lt;b&gt;$x" in page


def test_runs_of_another_system_are_refused(planar, y):
    with pytest.raises(romgen.RomgenError, match=r"y has 1 column\(s\), but the outputs are"):
        romgen.validate(planar, [(T, U, y[:, 0])])
