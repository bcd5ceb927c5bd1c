"""The sparse polynomials, against NumPy's Chebyshev series and complex-step derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from synthetic import FORMS, bend, of_form, synthetic

import surrogates
from surrogates._internal import (
    Polynomial,
    evaluate_rows,
    evaluate_terms,
    merged_terms,
    parts_of,
    stacked_values,
)
from surrogates._solver.kernel import expand, pack

POINTS = np.random.default_rng(0).uniform(-1, 1, (7, 5))
BENDS = {1: (0, 1 / 2), 2: (-1 / 2, 1 / 4), 7: (3 / 4, 1 / 8), 511: (255 / 256, 1 / 512)}


def random_polynomial(dimension, n_terms, n_values=4, density=0.4, bent=0.0):
    """In five variables. Its first and last values have no term. `bent` is the part of bends."""
    random = np.random.default_rng(dimension + n_terms)
    powers = random.integers(0, [9] * dimension + [4] * (5 - dimension), (n_terms, 5))
    powers *= random.random(powers.shape) < 0.4
    shape = (n_values, n_terms)
    coefficients = random.normal(size=shape) * (random.random(shape) < density)
    coefficients[[0, -1]] = 0
    lags = powers[:, dimension:4]
    is_bent = random.random(lags.shape) < bent
    lags[is_bent] = -random.choice(list(BENDS), is_bent.sum())
    return Polynomial(np.array([0.2, 0.0, -0.3])[:dimension], powers, coefficients)


def terms_by_definition(polynomial, points):
    terms = np.ones((len(points), len(polynomial.powers)), dtype=points.dtype)
    for (term, variable), power in np.ndenumerate(polynomial.powers):
        x = points[:, variable]
        if variable < len(polynomial.centre) and power:
            centre = polynomial.centre[variable]
            series = np.eye(power + 1)[power]
            terms[:, term] *= chebval(x - centre, series) - chebval(-centre, series)
        elif power < 0:
            terms[:, term] *= bend(x, *BENDS[-power])
        else:
            terms[:, term] *= x**power
    return terms


def by_definition(polynomial, points):
    return terms_by_definition(polynomial, points) @ polynomial.coefficients.T


def complex_step(polynomial, points):
    slopes = [by_definition(polynomial, points + 1e-30j * step).imag for step in np.eye(5)]
    return np.stack(slopes, axis=-1) / 1e-30


SHAPES = [(0, 20), (1, 20), (3, 60), (2, 0), (2, 60, 30, 0.9)]
BENT_SHAPES = [(0, 20, 4, 0.4, 0.3), (2, 60, 30, 0.9, 0.3)]


@pytest.fixture(params=SHAPES + BENT_SHAPES, ids=str)
def p(request):
    return random_polynomial(*request.param)


def test_every_evaluation_is_the_definition(p):
    expected = pytest.approx(by_definition(p, POINTS), abs=1e-12)
    assert p(POINTS) == expected
    assert evaluate_rows(p, POINTS) == expected
    packed = pack(p)
    values = np.empty((len(POINTS), len(p)))
    for point, out in zip(POINTS, values, strict=True):
        packed[-1][1:6] = point
        expand(packed, packed[-1], 5, out)
    assert values == expected
    terms = evaluate_terms(p.centre, p.powers, POINTS)
    assert terms == pytest.approx(terms_by_definition(p, POINTS), abs=1e-12)


def test_the_derivatives_are_exact(p):
    assert p.jacobian(POINTS) == pytest.approx(complex_step(p, POINTS), abs=1e-11)
    assert p.slopes_at_zero() == pytest.approx(complex_step(p, np.zeros((1, 5)))[0], abs=1e-12)
    assert (p.dependence() == complex_step(p, POINTS).any(axis=0)).all()


def test_sums_stacks_and_new_variables_keep_the_values(p):
    other = random_polynomial(len(p.centre), 9, len(p))
    assert merged_terms([p, other, p])(POINTS) == pytest.approx(2 * p(POINTS) + other(POINTS))
    both = np.hstack([p(POINTS), other(POINTS)])
    assert stacked_values([p, other])(POINTS) == pytest.approx(both)
    assert p.with_variables(4, 2)(np.insert(POINTS, [4, 4], 9, axis=1)) == pytest.approx(p(POINTS))


def test_a_term_takes_one_product_where_an_earlier_term_divides_it():
    powers = np.array([[3, 2, 1], [3, 0, 0], [3, 1, 0], [3, 2, 0], [0, 1, 0]])
    assert len(Polynomial(np.zeros(1), powers, np.ones((1, 5))).program.factors) == 3


@pytest.mark.parametrize("name", [*FORMS, *surrogates.names(), "toy"])
def test_operations_are_casadi_s_instructions(name):
    s = synthetic() if name == "toy" else of_form(name) if name in FORMS else surrogates.load(name)
    parts = parts_of(s)
    unit_range = np.tile([-1.0, 1.0], (len(parts.nominal), 1))
    zeros = {"nominal": 0 * parts.nominal, "rest_output": 0 * parts.rest_output}
    for variant in (s, surrogates.Surrogate(replace(parts, input_range=unit_range, **zeros))):
        counted = sum(function.n_instructions() for function in variant.to_casadi())
        # CasADi loads a constant once, even if both the scaling and a term use it.
        assert variant.operations == pytest.approx(counted, rel=0.03, abs=5)
        assert variant.operations <= parts.dynamics.operations
