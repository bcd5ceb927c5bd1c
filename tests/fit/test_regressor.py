import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from romgen import RomgenError
from romgen.fitting import ChebyshevRegressor


@parametrize_with_checks([ChebyshevRegressor()])
def test_follows_scikit_learn(estimator, check):
    check(estimator)


def runge(x):
    return 1 / (1 + 4 * x[:, 0] ** 2)


def test_the_degree_grows_at_the_rate_that_the_pole_sets():
    x = np.cos(np.linspace(0, np.pi, 600))[:, None]
    fits = [ChebyshevRegressor(tolerance).fit(x, runge(x)) for tolerance in (1e-3, 1e-8)]
    between = np.linspace(-1, 1, 333)[:, None]
    assert np.abs(fits[1].predict(between) - runge(between)).max() < 5e-8
    rate = (fits[0].held_out_error_ / fits[1].held_out_error_) ** (
        1 / (fits[1].degree_ - fits[0].degree_)
    )
    assert rate == pytest.approx(0.5 + np.sqrt(1.25), rel=0.03)


def test_noise_is_not_fitted():
    random = np.random.default_rng(1)
    x = random.uniform(2, 5, (900, 2))
    y = x[:, 0] ** 3 - 9 * x[:, 0] * x[:, 1]
    assert ChebyshevRegressor().fit(x, y + 1e-3 * random.normal(size=900)).degree_ == 3


def test_value_and_slope_are_pinned_at_zero():
    x = np.random.default_rng(2).uniform(-0.5, 2, (400, 2))
    model = ChebyshevRegressor(1e-3, vanishing=2).fit(x, 1 - np.cos(x.sum(axis=1)))
    assert model.predict([[0, 0]]) == 0
    assert abs(model.predict([[1e-7, 2e-7]])) < 1e-12


def test_coefficients_are_those_of_the_chebyshev_polynomials_on_the_domain():
    x = np.linspace(2.5, 5, 80)
    y = np.polynomial.Chebyshev([0, 0.5, -2, 3], domain=[2, 6])
    model = ChebyshevRegressor(domain=(2, 6)).fit(x[:, None], y(x))
    assert model.coefficients_[0] == pytest.approx([y(4), 0.5, -2, 3])


@pytest.mark.parametrize(
    "parameters",
    [
        {"vanishing": 3},
        {"vanishing": -1},
        {"tolerance": None},
        {"tolerance": -1},
        {"damping": "1e-9"},
        {"damping": np.nan},
        {"domain": 1.0},
        {"domain": (1, 0)},
        {"domain": ([0, 0], [1, 1])},
    ],
    ids=str,
)
def test_refuses_a_bad_parameter(parameters):
    x = np.linspace(0, 1, 30)[:, None]
    with pytest.raises(RomgenError, match=next(iter(parameters))):
        ChebyshevRegressor(**parameters).fit(x, runge(x))


def test_refuses_masked_samples():
    x = np.linspace(0, 1, 30)[:, None]
    with pytest.raises(RomgenError, match="y has masked"):
        ChebyshevRegressor().fit(x, np.ma.masked_less(runge(x), 0.5))
    with pytest.raises(RomgenError, match="X has masked"):
        ChebyshevRegressor().fit(x, runge(x)).predict(np.ma.masked_less(x, 0.5))
