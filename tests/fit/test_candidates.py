"""The steps between a regression and the equations that are kept."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from synthetic import Form, of_form

import romgen
from romgen._fit import FitOptions, TableFit
from romgen._fit.correction.static_gain import SteadyState, with_exact_gain
from romgen._fit.correction.stress import Stress
from romgen._runs import TRAIN
from surrogates._internal import parts_of


@pytest.fixture(scope="module")
def fitted():
    def rhs(x, u):
        return [u[0] - x[0] - x[0] ** 3, x[0] + u[0] - 6 * x[1]]

    table = romgen.tabulate(romgen.Model.from_function(rhs, [0, 0]), (-1, 1), workers=1)
    return TableFit(table, FitOptions(lags=0, accuracy=0.1)).complete()


def test_making_the_gain_exact_holds_each_term_once(fitted):
    wanted = 1.5 * fitted.chosen.problem.static_gain
    equations = with_exact_gain(fitted.chosen.equations, wanted)
    assert len(np.unique(equations.powers, axis=0)) == len(equations.powers)
    assert SteadyState.of(equations).gain == pytest.approx(wanted)


def test_equations_that_run_away_give_way_to_sturdy_ones_that_are_nearly_as_accurate(fitted):
    def candidate(softening, score):
        form = Form(lambda z, w: [w - z + softening * z**3], lambda z, w: [z, z], (3,), 4)
        parts = parts_of(of_form(form))
        equations = SimpleNamespace(dynamics=parts.dynamics)
        problem = SimpleNamespace(region=parts.region)
        return replace(fitted.chosen, equations=equations, problem=problem, score=score)

    # With z³ / 2 there is no steady state beyond |w| = 0.54.
    fragile = candidate(0.5, 0.01)
    sturdy = candidate(0.1, 0.02)
    stress = Stress(fitted.table, fitted.chosen.problem.training)
    assert stress.lost(sturdy) == 0 < stress.lost(fragile)
    assert stress.sturdy(fragile, [fragile, sturdy]) is sturdy
    assert stress.sturdy(fragile, [candidate(0.1, 0.2)]) is fragile
    assert stress.sturdy(sturdy, [candidate(0.0, 0.01)]) is sturdy


def test_a_band_from_zero_trains_on_the_orbits_at_its_peak():
    model = romgen.Model.from_mechanical(1, 0.15, 1, load=1, outputs=["x1"])
    table = romgen.tabulate(model, (-1, 1), (0, 3), dimension=0, workers=1)
    training = table.isel(run=table.run_role == TRAIN)
    y = (training.run_y.values @ table.output_basis.values)[..., 0]
    swings = np.abs(y[y[:, 0] != 0]).max(axis=1)  # the other runs start at rest
    assert swings.max() == pytest.approx(1 / 0.15, rel=0.03)
