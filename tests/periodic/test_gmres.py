"""The iterative solver of harmonic balance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from romgen._periodic.harmonic.gmres import gmres


def test_it_takes_one_product_for_each_distinct_eigenvalue():
    random = np.random.default_rng(0)
    matrix = np.eye(300) + random.normal(size=(300, 5)) @ random.normal(size=(5, 300))
    right = random.normal(size=300)
    products = []
    solution, _ = gmres(lambda x: products.append(x) or matrix @ x, right, 1e-9)
    assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-7)
    assert len(products) == 6


@pytest.mark.parametrize(("spread", "converges"), [(0.5, True), (3.0, False)])
def test_the_residual_that_it_reports_is_the_true_one(spread, converges):
    random = np.random.default_rng(0)
    matrix = np.eye(300) + spread * random.normal(size=(300, 300)) / np.sqrt(300)
    right = random.normal(size=300)
    solution, residual = gmres(matrix.dot, right, 1e-4)
    assert residual == pytest.approx(
        np.linalg.norm(matrix @ solution - right) / np.linalg.norm(right)
    )
    assert (residual <= 1e-4) == converges


def test_degenerate_equations():
    right = np.array([2.0, 0.0])
    assert not gmres(np.copy, 0 * right, 1e-4)[0].any()
    assert_allclose(gmres(np.copy, right, 1e-4)[0], right)
    assert gmres(np.zeros_like, right, 1e-4)[1] == 1
    with pytest.raises(np.linalg.LinAlgError):
        gmres(lambda x: x * np.nan, right, 1e-4)
