"""The steps between a regression and the equations that are kept."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from synthetic import Form, of_form

import romgen
from romgen._build import _share_to_beat
from romgen._fit import FitOptions, TableFit
from romgen._fit.correction.effort import Effort
from romgen._fit.correction.judge import Judge
from romgen._fit.correction.output_error import typical_error
from romgen._fit.correction.static_gain import SteadyState, with_exact_gain
from romgen._fit.correction.stress import Stress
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


def test_one_lost_training_run_among_dozens_denies_the_accuracy(fitted):
    chosen = TableFit(fitted.table, FitOptions(lags=1, accuracy=0.01)).brief().chosen
    problem = chosen.problem
    runs = problem.training
    harder = replace(runs, pieces=[1000 * runs.pieces[0], *runs.pieces[1:]])
    sound, fragile = (
        Judge(replace(problem, training=each), 0.1, Effort()).scored(chosen.equations)
        for each in (runs, harder)
    )
    assert len(runs) > 40 and sound.error < 0.1 < fragile.error
    assert fragile.is_fragile and fragile.score == pytest.approx(3 * sound.score)


def test_scouts_that_are_far_behind_a_rival_are_not_refined(fitted):
    options = FitOptions(lags=0, accuracy=1e-5)
    alone = TableFit(fitted.table, options).brief().chosen
    behind = TableFit(fitted.table, options, rival=alone.score / 1000).brief().chosen
    assert alone.score < behind.score


def test_polynomial_equations_are_recovered_term_for_term():
    def rhs(x, u):
        return [u[0] - x[0] - x[0] * x[1], 40 * (x[0] ** 4 + 2 * x[0] ** 2 - x[1])]

    model = romgen.Model.from_function(rhs, [0, 0])
    surrogate = romgen.build(model, (-3, 3), dimension=0, lags=2, workers=1)
    coefficients = parts_of(surrogate).dynamics.rates.coefficients
    assert np.count_nonzero(coefficients, axis=1).tolist() == [3, 3]
    assert surrogate.expected_error < 1e-4


def test_one_unlucky_run_does_not_rule_the_typical_error():
    better, worse = np.array([0.03, *[1e-4] * 15]), np.array([0.01, *[1e-3] * 15])
    assert better.mean() > worse.mean() and typical_error(better) < typical_error(worse) / 3
    assert typical_error(np.array([1, *[1e-4] * 15])) > 2 * typical_error(worse)


@pytest.mark.parametrize(
    ("low", "error", "share"),
    [(0, 0.002, 0), (0, 0.005, 0.25), (1, 0.005, 0), (0, 0.03, 0.6), (1, 0.03, 0.6)],
)
def test_a_better_manifold_needs_a_larger_gain_to_be_given_up(low, error, share):
    table = SimpleNamespace(band=SimpleNamespace(values=[low, 2]))
    chosen = SimpleNamespace(error=error, is_crowded=True)
    brief = SimpleNamespace(options=FitOptions(), chosen=chosen, table=table)
    assert _share_to_beat(brief) == share
