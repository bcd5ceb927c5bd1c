"""The few directions that hold most of a set of long vectors."""

import numpy as np
from scipy import linalg


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """R of matrix = Q R, with no rows of zeros below it."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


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
