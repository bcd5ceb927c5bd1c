"""Damped least squares by a factorisation that takes more rows and drops columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from romgen._numerics import LeastSquares


@pytest.mark.parametrize("unit", [1.0, 1j], ids=["real", "complex"])
@pytest.mark.parametrize("size", [1, 50, 60])
def test_rows_that_come_later_count_as_the_first_do(unit, size):
    random = np.random.default_rng(0)
    real, imaginary = random.normal(size=(2, 90, 62))
    features, targets = np.hsplit(real + unit * imaginary, [60])
    damping = random.uniform(0.1, 2, 60)
    first = LeastSquares.damped(features[:40], targets[:40], damping)
    found = first.leading(size).with_rows(features[40:, :size], targets[40:]).solution()

    stacked = np.vstack([features[:, :size], np.diag(damping[:size])])
    expected = np.linalg.lstsq(stacked, np.pad(targets, ((0, size), (0, 0))))[0]
    assert_allclose(found, expected, atol=1e-12)
