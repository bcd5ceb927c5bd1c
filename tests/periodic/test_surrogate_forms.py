"""Periodic responses of surrogates with no manifold, with state-dependent lags, or integrators."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import FORMS, of_form

import romgen


@pytest.mark.parametrize("name", ["no manifold", "lags that see the state", "stiff", "integrator"])
def test_a_sweep_and_a_diagram_find_the_steady_peak(name):
    form = FORMS[name]
    s = of_form(name).select("a")

    def u(time):
        return 2 + np.array([0.3 * np.sin(1.5 * time), 0])[: form.n_inputs]

    cycles = 90 if name == "no manifold" else 12
    t = np.append(0, cycles + np.linspace(0, 1, 400)) * 2 * np.pi / 1.5
    states = form.by_scipy(t, u)[1:]
    peak = max(form.output(x, u(time))[0] for x, time in zip(states, t[1:], strict=True))
    branch = romgen.sweep(s, (0, 0.3), 1.5, input="u1")
    assert branch.data["maximum"].values[-1, 0] == pytest.approx(peak, abs=2e-5)
    diagram = romgen.bifurcation_diagram(s, [0.3], 1.5, input="u1", workers=1)
    assert diagram["peak"].values == pytest.approx(peak, abs=1e-4)


def test_lags_alone_have_duffing_s_backbone():
    curve = romgen.backbone(of_form("no manifold"), 0.5, points=3)
    expected = np.sqrt(1 + 0.75 * 0.2 * curve["amplitude"].values ** 2 - 0.03**2)
    assert curve["frequency"].values == pytest.approx(expected, abs=1e-3)
    assert romgen.backbone(of_form("no manifold"))["amplitude"].values[-1] > 0.7
    with pytest.raises(romgen.RomgenError, match="amplitude is missing"):
        romgen.backbone(of_form(replace(FORMS["no manifold"], bounds=(np.inf,) * 3)))


@pytest.mark.parametrize("name", ["integrator", "line of equilibria", "no face"])
def test_orbits_that_are_not_isolated_are_refused(name):
    s = of_form(name)
    for analysis in (romgen.sweep, romgen.bifurcation_diagram):
        with pytest.raises(romgen.RomgenError, match="not isolated.*select"):
            analysis(s, (0, 0.1), 1)
