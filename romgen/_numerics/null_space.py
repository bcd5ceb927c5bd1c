"""The invariant subspace of the eigenvalues nearest zero, and the subspace that complements it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from romgen._numerics.sparse import factorize

_SHIFT = 1e-13  # of the fastest rate: keeps a singular matrix regular, and is below any slow mode
_ITERATIONS = 6  # each gains at least the factor _GAP
_GAP = 1e3  # eigenvalues this much smaller than the next may be zero
_VANISHED = 1e-17  # of a vector's largest entry: what the iteration leaves of an exact zero


@dataclass(frozen=True)
class NullSpace:
    """Real rows with left @ right.T = 1 and left[:, pivots] = 1.

    The vectors x with left @ x = 0 form the complementary invariant subspace. The entries that
    are not pivots are its coordinates: x = link_matrix @ x[free].
    """

    left: np.ndarray  # (dimension, n)
    right: np.ndarray  # (dimension, n)
    pivots: np.ndarray  # (dimension,)

    @classmethod
    def whole(cls, n: int) -> "NullSpace":
        """That of the zero matrix."""
        return cls(np.eye(n), np.eye(n), np.arange(n))

    @property
    def dimension(self) -> int:
        """The number of zero eigenvalues."""
        return len(self.pivots)

    @property
    def free(self) -> np.ndarray:
        """The indices that are not pivots."""
        return np.delete(np.arange(self.left.shape[1]), self.pivots)

    @property
    def link_matrix(self) -> sparse.csc_array:
        """A basis of the complementary subspace, as columns."""
        identity = sparse.eye_array(self.left.shape[1], format="csc")
        pivot_rows = identity[:, self.pivots] @ sparse.csc_array(self.left[:, self.free])
        return sparse.csc_array(identity[:, self.free] - pivot_rows)


class InverseIteration:
    """Subspace iteration towards the eigenvalues nearest zero. `size` scales the states.

    Its methods raise LinAlgError if the matrix is not finite, or the subspace cannot be resolved.
    """

    def __init__(self, matrix: sparse.csc_array, size: np.ndarray, shift: float = _SHIFT) -> None:
        self._size = size
        scaled = sparse.diags_array(1 / size) @ matrix @ sparse.diags_array(size)
        fastest = np.sqrt(abs(matrix.multiply(matrix.T)).max())  # whatever the states' units
        self._matrix = scaled
        self._shift = shift * (fastest or 1.0)

    def _iterate(self, matrix: sparse.sparray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Columns that span the subspace, and the factor by which each grew in the last step."""
        solve = factorize(matrix, self._shift)
        columns = np.random.default_rng(0).standard_normal((len(self._size), count))
        for _ in range(_ITERATIONS):
            columns, triangle = np.linalg.qr(solve(columns))
        columns = solve(solve(columns) * self._shift)  # with no mixing, tiny entries are accurate
        if not np.isfinite(columns).all():
            raise np.linalg.LinAlgError("the iteration overflows")
        return columns / np.abs(columns).max(axis=0), np.abs(np.diag(triangle))

    def likely_dimensions(self, most: int) -> list[int]:
        """The numbers of eigenvalues, up to `most`, that are far smaller than all the others."""
        _, growth = self._iterate(self._matrix, min(most + 1, len(self._size)))
        growth = np.sort(growth)[::-1]
        return (np.flatnonzero(growth[:-1] > _GAP * growth[1:]) + 1).tolist()

    def null_space(self, dimension: int) -> NullSpace:
        """The subspace of this many eigenvalues, taken as zero."""
        if dimension == len(self._size):
            return NullSpace.whole(dimension)
        right = self._iterate(self._matrix, dimension)[0].T
        left = self._iterate(self._matrix.T, dimension)[0].T
        pivots = linalg.qr(left, mode="r", pivoting=True)[1][:dimension]
        left = np.linalg.solve(left[:, pivots], left)
        left[np.abs(left) < _VANISHED] = 0
        left[:, pivots] = np.eye(dimension)
        right = np.linalg.solve(right @ left.T, right)
        pivot_size = self._size[pivots, None]
        return NullSpace(left * pivot_size / self._size, right * self._size / pivot_size, pivots)
