import math

import pytest

from romgen._numerics import Approximation, Stagnation, foreseen_degree, raise_degree


@pytest.mark.parametrize(
    ("errors", "stagnation", "chosen", "starts"),
    [
        ([1, 1e-9, 1e-12], Stagnation(0.5), 1, [None, 0]),
        ([1, 0.9, 0.1], Stagnation(0.5), 1, [None, 0]),
        ([1, 0.9, 0.1], Stagnation(0.5, discard=True), 0, [None, 0]),
        ([1, 2, 0.1, 0.2, 0.09, 0.001], Stagnation(0.5, patience=2), 4, [None, 0, 0, 2, 2]),
        ([1, 0.9, 0.01, 0.009, 0.001], Stagnation(0.5, only_below=0.1), 3, [None, 0, 1, 2]),
        ([1, 3, 5, 0.1], Stagnation(4), 0, [None, 0, 0]),
        ([math.inf, math.inf, math.nan, 0.1], Stagnation(0.5, patience=2), 0, [None, 0, 0]),
    ],
)
def test_stops_on_target_or_on_stagnation_and_keeps_the_best(errors, stagnation, chosen, starts):
    given = []

    def approximate(degree, best):
        given.append(best)
        return Approximation(degree, errors[degree], on_target=errors[degree] < 1e-8)

    assert raise_degree(range(len(errors)), approximate, stagnation).solution == chosen
    assert given == starts


@pytest.mark.parametrize(("last", "degree"), [(1e-2, 16), (1e-5, 8), (0.2, math.inf)])
def test_the_degree_is_foreseen_from_the_latest_rate(last, degree):
    assert foreseen_degree({2: 9.0, 4: 0.1, 8: last}, 1e-4) == pytest.approx(degree)
