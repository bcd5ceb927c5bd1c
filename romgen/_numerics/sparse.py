"""Linear algebra for matrices whose entries span many decades."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

Solve = Callable[[np.ndarray], np.ndarray]
_LEADING_BITS = 21  # products of two such numbers can be summed by the thousand without rounding
_PANEL_SIZE = 4  # columns that SuperLU takes together: its default is slow with little fill
_MAX_BALANCING_STEPS = 30
_BALANCED = 0.01  # a step that changes no entry's logarithm by more than this is the last
_MIN_LOG_WEIGHT = -60  # a smaller entry still ties its two states, so the Laplacian stays regular


def groups(labels: np.ndarray) -> list[np.ndarray]:
    """The indices that carry each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def largest(matrix: sparse.sparray, axis: int) -> np.ndarray:
    """The largest magnitude along an axis, or 1 where there are only zeros."""
    sizes = abs(matrix).max(axis=axis).toarray().ravel()
    return np.where(sizes > 0, sizes, 1.0)


def factorize(matrix: sparse.sparray, shift: complex = 0.0) -> Solve:
    """b ↦ (matrix − shift)⁻¹ b. Raises LinAlgError if that is singular or not finite."""
    if shift:
        matrix = matrix - shift * sparse.eye_array(matrix.shape[0], format="csc")
    matrix = sparse.csc_array(matrix, copy=True)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    # Rows are scaled by their sums, which keeps a dense row from being an early pivot.
    sums = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0])
    exponents = np.frexp(sums)[1].clip(-1000, 1000)
    row_factors = np.ldexp(1.0, -exponents)
    matrix.data *= row_factors[matrix.indices]
    try:
        factors = splu(matrix, relax=_PANEL_SIZE, panel_size=_PANEL_SIZE)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the matrix is singular") from error
    return lambda b: factors.solve((row_factors * b.T).T)


def _leading(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The values, rounded to the leading bits of a number as large as `size`."""
    exponent = np.frexp(size)[1] - _LEADING_BITS
    return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent)


def _split(matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The leading bits of each row, and the rest."""
    high = matrix.copy()
    row_sizes = np.repeat(largest(matrix, 1), np.diff(matrix.indptr))
    high.data = _leading(matrix.data, row_sizes)
    return high, matrix - high


def accurate_product(matrix: sparse.sparray) -> Solve:
    """x ↦ matrix @ x for columns x, with twelve more digits where the sums cancel.

    Each factor is split in three, so that products of the leading parts are exact (Ozaki's scheme).
    """
    a1, a23 = _split(sparse.csr_array(matrix))
    a2, a3 = _split(a23)

    def product(x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x):
            return product(x.real) + 1j * product(x.imag)
        x1 = _leading(x, np.abs(x).max(axis=0))
        x23 = x - x1
        x2 = _leading(x23, np.abs(x23).max(axis=0))
        return a1 @ x1 + a1 @ x2 + a2 @ x1 + (a1 @ (x23 - x2) + a2 @ x23 + a3 @ x)

    return product


def similar(matrix: sparse.sparray, exponents: np.ndarray) -> sparse.csc_array:
    """D⁻¹ matrix D with D = 2^exponents, which is exact if they are whole numbers."""
    entries = sparse.coo_array(matrix)
    data = entries.data * np.exp2(exponents[entries.col] - exponents[entries.row])
    return sparse.csc_array((data, (entries.row, entries.col)), shape=matrix.shape)


def balancing(matrix: sparse.sparray) -> np.ndarray:
    """The exponents that make `similar` smallest in norm, for a strongly connected matrix.

    With d = log D, the squared norm of the off-diagonal part is Σ exp(2 (log |aᵢⱼ| + dⱼ − dᵢ)).
    That is convex, and Newton's method minimises it also along a long chain, such as
    convection on a grid, where the usual sweeps over the rows make no progress.
    """
    entries = sparse.coo_array(matrix)
    n = matrix.shape[0]
    off_diagonal = (entries.row != entries.col) & (entries.data != 0)
    if not off_diagonal.any():
        return np.zeros(n)
    rows = entries.row[off_diagonal]
    columns = entries.col[off_diagonal]
    logs = np.log(np.abs(entries.data[off_diagonal]))
    edges = np.arange(len(rows))
    signs = np.repeat([1.0, -1.0], len(rows))
    where = (np.r_[edges, edges], np.r_[columns, rows])
    difference = sparse.csr_array((signs, where), shape=(len(rows), n))

    def fit(weights: np.ndarray, target: Any) -> np.ndarray:
        """The d whose differences dⱼ − dᵢ are nearest the target, in weighted least squares."""
        laplacian = difference.T @ sparse.diags_array(weights) @ difference
        laplacian = laplacian + sparse.diags_array(1e-14 * laplacian.diagonal())
        return factorize(laplacian)(difference.T @ (weights * target))

    def log_norm(d: np.ndarray) -> float:
        return np.logaddexp.reduce(2 * (logs + difference @ d))

    equalising = fit(np.ones(len(rows)), logs.mean() - logs)
    d = min(np.zeros(n), equalising, key=log_norm)
    for _ in range(_MAX_BALANCING_STEPS):
        log_terms = 2 * (logs + difference @ d)
        weights = np.exp(np.maximum(log_terms - log_terms.max(), _MIN_LOG_WEIGHT))
        newton_step = fit(weights, -0.5)
        best = min((d + length * newton_step for length in (0, 1, 0.3, 3)), key=log_norm)
        change = np.abs(difference @ (best - d)).max()
        d = best
        if change < _BALANCED:
            break
    return (d - d.mean()) / np.log(2)
