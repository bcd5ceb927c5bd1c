from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import romgen
import surrogates
from romgen import Model, RomgenError, Surrogate
from surrogates._internal import Accuracy, parts_of


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.sources = []
        self.text = ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_leads_with_the_verdict_and_stands_alone(builtin, tmp_path):
    report = romgen.validate(surrogates.load("goodwin"), builtin("goodwin"), workers=1)
    assert report.passed and report.nrmse < 0.02 and not report.advice
    assert all(errors["linearisation"] > 0.3 for errors in report.errors.values())
    full, reduced = (branch.bifurcations[0] for branch in report.branches.values())
    assert reduced.amplitude == pytest.approx(full.amplitude, rel=0.005)
    page = Page(report.save(tmp_path))
    order = [
        "Passed: expected error",
        "Errors",
        "Time traces",
        "Spectrum",
        "Manifold",
        "Bifurcation",
    ]
    assert np.all(np.diff([page.text.index(heading) for heading in order]) > 0)
    assert len(page.sources) >= 7 and all(source.startswith("data:") for source in page.sources)


def test_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", r"$\frac{$ & 濃度"]
    model = Model.from_function(
        lambda x, u: [u[0] - x[0], x[0] ** 2 - 7.3 * x[1]],
        [0, 0],
        ['"<b>$_$'],
        names,
        name="</title><i>",
    )
    surrogate = romgen.build(model, (-1, 1), accuracy=0.01, workers=1)
    page = Page(romgen.validate(surrogate, model, workers=1).save(tmp_path))
    assert not page.tags & {"script", "b", "i"}
    assert all(name in page.text for name in [*names, '"<b>$_$', "</title><i>"])


def test_the_uncorrected_model_fails_and_is_named_as_the_cause(builtin, tmp_path):
    plain = surrogates.load("goodwin").plain()
    reopened = surrogates.load(romgen.export(plain, tmp_path / "plain.npz"))
    report = romgen.validate(reopened, builtin("goodwin"), sweeps=False, workers=1)
    assert not report.passed and report.nrmse > 0.1
    (advice,) = report.advice
    text = Page(report.save(tmp_path)).text
    assert "uncorrected" in advice and advice.replace("`", "") in text and "Failed" in text


def test_the_expected_error_alone_can_fail_it(builtin):
    accuracy = Accuracy(0.08, np.array([0.001, 0.08]))
    surrogate = Surrogate(replace(parts_of(surrogates.load("planar")), accuracy=accuracy))
    report = romgen.validate(surrogate, builtin("planar"), sweeps=False, workers=1)
    assert not report.passed and report.nrmse < 0.05
    assert "Above the tolerance: x2 8%." in report.verdict
    assert romgen.validate(surrogate, builtin("planar"), 0.1, sweeps=False, workers=1).passed


def test_an_error_just_above_the_tolerance_does_not_read_as_equal_to_it(builtin):
    accuracy = Accuracy(0.0502, np.array([0.001, 0.0502]))
    surrogate = Surrogate(replace(parts_of(surrogates.load("planar")), accuracy=accuracy))
    report = romgen.validate(surrogate, builtin("planar"), sweeps=False, workers=1)
    assert report.verdict.startswith("Failed: expected error 5.02%")


def test_the_page_of_a_line_of_equilibria_with_an_integrator(tmp_path):
    model = Model.from_function(
        lambda x, u: [u[0] - 5 * (x[0] - x[1]), 5 * (x[0] - x[1]), u[1]],
        [0.5, 0.5, 0],
        inputs=["current", "feed"],
        states=["surface", "bulk", "level"],
    )
    limits = {"bulk": (0.1, 0.9)}
    surrogate = romgen.build(model, (-0.1, 0.1), limits=limits, accuracy=0.01, workers=1)
    report = romgen.validate(surrogate, model, workers=1)
    text = Page(report.save(tmp_path)).text
    assert report.passed and not report.branches and "no amplitude sweep" in text
    assert "(1 on the manifold, 1 lag, 1 integrator)" in text and "bulk from 0.1 to 0.9" in text
    assert "line of equilibria" in text and "Each point is a candidate" in text


def test_another_model_is_refused(builtin):
    with pytest.raises(RomgenError, match="Unknown output"):
        romgen.validate(surrogates.load("goodwin"), builtin("planar"))
    with pytest.raises(RomgenError, match="a Surrogate, then its Model"):
        romgen.validate(builtin("planar"), surrogates.load("planar"))


def test_nrmse_and_the_linearisation(builtin):
    assert romgen.nrmse([[1, 0], [3, 1]], [[1, 0], [3, 0]]) == pytest.approx(np.sqrt(1 / 2))
    model = builtin("goodwin")
    t = np.linspace(0, 50, 51)
    errors = [
        romgen.nrmse(romgen.linearize(model).simulate(t, u).y, model.simulate(t, u).y)
        for u in (1e-4, 1e-5)
    ]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.02)
