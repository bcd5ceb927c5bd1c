"""Blocked factorisations that share the cores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from romgen._numerics import cholesky_in_place, factorizations
from romgen._support import working_on


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for name, size in {"_TILE": 7, "_PANEL": 6, "_REFLECTORS": 4}.items():
        monkeypatch.setattr(factorizations, name, size)


@pytest.mark.parametrize("n", [1, 7, 8, 30])
def test_cholesky_is_numpys_on_any_number_of_cores(n):
    rows = np.random.default_rng(0).normal(size=(40, n))
    factors = []
    for workers in (1, 3):
        matrix = np.asfortranarray(np.tril(rows.T @ rows))
        with working_on(workers):
            assert cholesky_in_place(matrix)
        factors.append(matrix)
    assert_array_equal(*factors)
    assert_allclose(factors[0], np.linalg.cholesky(rows.T @ rows), atol=1e-12)
    assert not cholesky_in_place(np.asfortranarray(np.diag(np.append(np.ones(n), -1.0))))


@pytest.mark.parametrize("unit", [1.0, 1j], ids=["real", "complex"])
@pytest.mark.parametrize(("n", "n_rows", "n_more"), [(1, 1, 1), (6, 1, 0), (19, 30, 27)])
def test_annulled_rows_keep_their_products_with_every_column(unit, n, n_rows, n_more):
    real, imaginary = np.random.default_rng(0).normal(size=(2, n + n_rows, n + n_more))
    both = real + unit * imaginary
    both[:n] = np.triu(both[:n])
    tops = []
    for workers in (1, 3):
        top = np.array(both[:n], order="F")
        with working_on(workers):
            factorizations.annul_rows(top, np.array(both[n:], order="F"))
        tops.append(top)
    assert_array_equal(*tops)
    assert_array_equal(top, np.triu(top))
    assert_allclose(top[:, :n].conj().T @ top, both[:, :n].conj().T @ both, atol=1e-12)
