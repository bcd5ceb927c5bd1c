"""The homological equations (A − μ) x = b, for many shifts μ. Some may be eigenvalues of A."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

RESONANT = 1e-7  # a shift this near to an eigenvalue, relative to its size, counts as equal to it
# Four points about a resonant shift, relative to its size, and well outside that tolerance.
_CIRCLE = 1e-4 * np.exp(0.5j * np.pi * (np.arange(4) + 0.5))
_DENSE_UP_TO = 80  # states: below this a sparse factorisation is mostly overhead


class ShiftedSolver:
    """Needs no list of eigenvalues, so that it serves a large sparse matrix."""

    def __init__(self, matrix: sparse.sparray) -> None:
        size = matrix.shape[0]
        dense = size <= _DENSE_UP_TO
        self._matrix = matrix.toarray() if dense else sparse.csc_array(matrix)
        self._identity = np.eye(size) if dense else sparse.eye_array(size, format="csc")
        self._probe = np.random.default_rng(0).normal(size=size)

    def solve(self, shift: complex, b: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """x and None; or at an eigenvalue, x for the rest of b, and b's part in its eigenspace.

        Both are then integrals of the resolvent over a small circle about the shift.
        """
        inverse = self._inverse(shift)
        if not self._singular(inverse, shift):
            return inverse(b), None
        offsets = abs(shift) * _CIRCLE
        around = np.array([self._inverse(shift + offset)(b.astype(complex)) for offset in offsets])
        x = around.mean(axis=0)
        part = -(offsets @ around) / len(offsets)
        return (x, part) if np.iscomplexobj(b) else (x.real, part.real)

    def _singular(self, inverse: Callable[[np.ndarray], np.ndarray], shift: complex) -> bool:
        """Inverse iteration grows by one over the distance to the nearest eigenvalue."""
        vector = self._probe
        growth = 0.0
        with np.errstate(all="ignore"):
            for _ in range(3):
                vector = inverse(vector / np.abs(vector).max())
                growth = np.abs(vector).max()
        return not growth * RESONANT * abs(shift) < 1

    def _inverse(self, shift: complex) -> Callable[[np.ndarray], np.ndarray]:
        matrix = self._matrix - shift * self._identity
        if isinstance(matrix, np.ndarray):
            # Unlike lu_factor, LAPACK's own routine does not warn of a singular matrix.
            lu, pivots, _ = linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
            return lambda b: linalg.lu_solve((lu, pivots), b, check_finite=False)
        try:
            return splu(matrix).solve
        except RuntimeError:  # exactly singular
            return lambda b: np.full_like(b, np.inf)
