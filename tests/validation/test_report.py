from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import romgen
import surrogates
from romgen import Model, RomgenError, Surrogate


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
    report = romgen.validate(surrogates.load("goodwin"), builtin("goodwin"))
    assert report.passed and report.nrmse < 0.02 and not report.advice
    assert all(errors["linearisation"] > 0.3 for errors in report.errors.values())
    full, reduced = (branch.bifurcations[0] for branch in report.branches.values())
    assert reduced.amplitude == pytest.approx(full.amplitude, rel=0.005)
    page = Page(report.save(tmp_path))
    order = [
        "Passed: expected error",
        "Spectrum",
        "Manifold",
        "Time traces",
        "Errors",
        "Bifurcation",
    ]
    assert np.all(np.diff([page.text.index(heading) for heading in order]) > 0)
    assert len(page.sources) == 7 and all(source.startswith("data:") for source in page.sources)


def test_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", r"$\frac{$ & 濃度"]
    model = Model.from_function(
        lambda x, u: [u[0] - x[0], x[0] ** 2 - 7.3 * x[1]],
        [0, 0],
        ['"<b>$_$'],
        names,
        name="</title><i>",
    )
    page = Page(romgen.validate(romgen.build(model, (-1, 1)), model).save(tmp_path))
    assert not page.tags & {"script", "b", "i"}
    assert all(name in page.text for name in [*names, '"<b>$_$', "</title><i>"])


def test_a_poor_surrogate_fails_with_advice(builtin, tmp_path):
    report = romgen.validate(surrogates.load("goodwin").plain(), builtin("goodwin"), sweeps=False)
    assert not report.passed and report.nrmse > 0.1
    text = Page(report.save(tmp_path)).text
    assert all(word in text for word in ("Failed", "dimension", "narrower input range", "band"))


def test_the_expected_error_alone_can_fail_it(builtin):
    surrogate = Surrogate(replace(surrogates.load("planar")._parts, expected_error=0.08))
    assert not romgen.validate(surrogate, builtin("planar"), sweeps=False).passed
    assert romgen.validate(surrogate, builtin("planar"), tolerance=0.1, sweeps=False).passed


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
