"""Orthogonal factorisations of tall matrices."""

import numpy as np
from scipy import linalg


def _reflectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR by LAPACK's recursive routine, which is twice as quick as the usual one when tall."""
    (factorise,) = linalg.get_lapack_funcs(("geqrt",), (matrix,))
    return factorise(min(96, *matrix.shape), matrix)[:2]


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """R of matrix = Q R, with no rows of zeros below it."""
    return np.triu(_reflectors(matrix)[0][: matrix.shape[1]]) if matrix.size else matrix[:0]


def reduced_problem(
    features: np.ndarray, targets: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """R and Qᴴ targets for damped least squares, which R⁻¹ times the second solves."""
    size = len(damping)
    packed, blocks = _reflectors(np.vstack([features, np.diag(damping)]))
    padded = np.vstack([targets, np.zeros((size, targets.shape[1]))]).astype(packed.dtype)
    (apply,) = linalg.get_lapack_funcs(("gemqrt",), (packed,))
    projected = apply(packed, blocks, padded, trans="C" if np.iscomplexobj(packed) else "T")[0]
    return np.triu(packed[:size]), projected[:size]


def leading_rows(rows: np.ndarray, most: int, tolerance: float) -> np.ndarray:
    """Orthonormal rows for singular values above `tolerance` times the largest; at most `most`."""
    if min(rows.shape) > 2 * most + 20:
        sketch = np.random.default_rng(0).standard_normal((most + 20, len(rows))) @ rows
        span = linalg.qr(sketch.T, mode="economic")[0].T
        return leading_rows(rows @ span.T, most, tolerance) @ span
    if len(rows) > rows.shape[1]:
        rows = triangle_of(rows)
    _, values, directions = linalg.svd(rows, full_matrices=False, lapack_driver="gesvd")
    return directions[values > tolerance * values.max(initial=0)][:most]
