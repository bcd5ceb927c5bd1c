"""Orthogonal factorisations of tall matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from romgen._numerics.factorizations import annul_rows

_BLOCK_SIZE = 96  # columns that LAPACK reflects together
_OVERSAMPLING = 20  # spare rows in a random sketch, so that it misses no leading direction


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """R of matrix = Q R, with no rows of zeros below it."""
    if not matrix.size:
        return matrix[:0]
    # LAPACK's recursive routine is twice as quick as the usual one on a tall matrix.
    (factorise,) = linalg.get_lapack_funcs(("geqrt",), (matrix,))
    packed = factorise(min(_BLOCK_SIZE, *matrix.shape), matrix)[0]
    return np.triu(packed[: matrix.shape[1]])


def _side_by_side(left: np.ndarray, right: np.ndarray, kind: np.dtype) -> np.ndarray:
    """The two as one new matrix that lies by columns."""
    both = np.empty((len(left), left.shape[1] + right.shape[1]), kind, order="F")
    return np.concatenate([left, right], axis=1, out=both)


@dataclass(frozen=True)
class LeastSquares:
    """The least ‖R c − b‖, with R triangular: a taller problem after its QR factorisation."""

    triangle: np.ndarray  # R
    projected: np.ndarray  # b: (size, n_targets)

    @classmethod
    def damped(
        cls, features: np.ndarray, targets: np.ndarray, damping: np.ndarray
    ) -> "LeastSquares":
        """The least ‖features c − targets‖² + ‖damping · c‖²."""
        penalty = cls(np.diag(damping).T, np.zeros((len(damping), targets.shape[1])))
        return penalty.with_rows(features, targets)

    def with_rows(self, features: np.ndarray, targets: np.ndarray) -> "LeastSquares":
        """The same with more equations, at the cost of those alone."""
        if not features.size:
            return self
        size = len(self.triangle)
        kind = np.result_type(self.triangle, self.projected, features, targets, float)
        top = _side_by_side(self.triangle, self.projected, kind)
        annul_rows(top, _side_by_side(features, targets, kind))
        return LeastSquares(top[:, :size], top[:, size:])

    def leading(self, size: int) -> "LeastSquares":
        """The problem in the first unknowns alone."""
        return LeastSquares(self.triangle[:size, :size], self.projected[:size])

    def solution(self) -> np.ndarray:
        """c: (size, n_targets)."""
        return linalg.solve_triangular(self.triangle, self.projected)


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
