"""Subset selection from the normal equations, against least squares on every choice."""

import numpy as np
import pytest

from romgen._numerics.subset_selection import backward_elimination, forward_selection, solve_normal

RANDOM = np.random.default_rng(0)
# Correlated columns of very different lengths.
X = RANDOM.normal(size=(60, 8)) @ (np.eye(8) + 0.4) * np.geomspace(1e-4, 1e4, 8)
Y = RANDOM.normal(size=60)
NONE = np.zeros(0, dtype=int)


def squares(columns):
    basis = np.linalg.qr(X[:, columns])[0]
    return np.sum((Y - basis @ (basis.T @ Y)) ** 2)


def select(x, y, count, required=NONE, preference=1.0, least_gain=0.0):
    preference = preference * np.ones(x.shape[1])
    return forward_selection(x.T @ x, x.T @ y, preference, required, count, least_gain).tolist()


def test_normal_equations_give_least_squares_even_with_a_repeated_column():
    lengths = np.linalg.norm(X, axis=0)
    exact = np.linalg.lstsq(X / lengths, Y)[0] / lengths
    assert solve_normal(X.T @ X, X.T @ Y) == pytest.approx(exact, rel=1e-7)
    twice = np.hstack([X, X[:, :2]])
    fitted = twice @ solve_normal(twice.T @ twice, twice.T @ Y)
    assert np.sum((Y - fitted) ** 2) == pytest.approx(squares(range(8)))


@pytest.mark.parametrize("required", [[], [6, 1]])
def test_each_added_column_lowers_the_squares_most(required):
    expected = list(required)
    while len(expected) < 6:
        others = set(range(8)) - set(expected)
        expected.append(min(others, key=lambda column: squares([*expected, column])))
    assert select(X, Y, 6, np.array(required, dtype=int)) == expected


def test_selection_ends_at_an_exact_fit():
    x = RANDOM.normal(size=(200, 30))
    assert select(x, 3 * x[:, 17] - x[:, 4], 10, least_gain=1e-9) == [17, 4]


def test_a_column_that_is_ruled_out_or_is_a_sum_of_others_is_not_taken():
    x = np.column_stack([X[:, 3:6], X[:, 3] + X[:, 4]])
    assert select(x, Y, 4, np.array([0, 1, 3])) == [0, 1, 2]
    assert sorted(select(X, Y, 8, preference=np.arange(8) % 2)) == [1, 3, 5, 7]


def test_each_removed_column_raises_the_squares_least():
    left = list(range(8))
    expected, rises = [], []
    while len(left) > 1:
        without = {k: squares([j for j in left if j != k]) for k in left if k != 2}
        expected.append(min(without, key=without.get))
        rises.append(without[expected[-1]] - squares(left))
        left.remove(expected[-1])
    order, costs = backward_elimination(X.T @ X, np.linalg.lstsq(X, Y)[0], np.arange(8) == 2)
    assert order.tolist() == expected
    assert costs == pytest.approx(np.maximum.accumulate(rises), rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_every_column_is_ranked_once_though_some_are_zero_or_repeated():
    columns = np.random.default_rng(0).normal(size=(20, 3)) * [1, 1e-160, 0]
    columns = np.hstack([columns, columns])
    order, costs = backward_elimination(columns.T @ columns, np.ones(6), np.zeros(6, dtype=bool))
    assert sorted(order) == list(range(6))
    assert not np.isnan(costs).any()
