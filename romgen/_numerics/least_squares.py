"""Orthogonal factorisations of tall matrices."""

import numpy as np
from scipy import linalg

_BLOCK_SIZE = 96  # columns that LAPACK reflects together
_OVERSAMPLING = 20  # spare rows in a random sketch, so that it misses no leading direction


def _reflectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR by LAPACK's recursive routine, which is twice as quick as the usual one when tall."""
    (factorise,) = linalg.get_lapack_funcs(("geqrt",), (matrix,))
    return factorise(min(_BLOCK_SIZE, *matrix.shape), matrix)[:2]


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """R of matrix = Q R, with no rows of zeros below it."""
    if not matrix.size:
        return matrix[:0]
    packed, _ = _reflectors(matrix)
    return np.triu(packed[: matrix.shape[1]])


def reduced_problem(
    features: np.ndarray, targets: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """R and b such that c = R⁻¹ b minimises ‖features c − targets‖² + ‖damping · c‖²."""
    size = len(damping)
    packed, blocks = _reflectors(np.vstack([features, np.diag(damping)]))
    padded = np.vstack([targets, np.zeros((size, targets.shape[1]))]).astype(packed.dtype)
    (apply,) = linalg.get_lapack_funcs(("gemqrt",), (packed,))
    adjoint = "C" if np.iscomplexobj(packed) else "T"
    projected = apply(packed, blocks, padded, trans=adjoint)[0]
    return np.triu(packed[:size]), projected[:size]


def leading_rows(rows: np.ndarray, most: int, tolerance: float) -> np.ndarray:
    """The right singular vectors whose singular values are above `tolerance` times the largest.

    At most `most` are returned, as rows. A large matrix is first projected on a random sketch.
    """
    if min(rows.shape) > 2 * most + _OVERSAMPLING:
        mixing = np.random.default_rng(0).standard_normal((most + _OVERSAMPLING, len(rows)))
        sketch = mixing @ rows
        span = linalg.qr(sketch.T, mode="economic")[0].T
        return leading_rows(rows @ span.T, most, tolerance) @ span
    if len(rows) > rows.shape[1]:
        rows = triangle_of(rows)
    _, values, directions = linalg.svd(rows, full_matrices=False, lapack_driver="gesvd")
    significant = values > tolerance * values.max(initial=0)
    return directions[significant][:most]
