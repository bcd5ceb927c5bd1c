"""GMRES without restarts. It spares the loops in Python, and the last product, of SciPy's."""

from collections.abc import Callable

import numpy as np

_MAX_STEPS = 150
_USUAL_STEPS = 12  # room for more is made when needed, since fresh memory is slow to touch


def gmres(
    product: Callable[[np.ndarray], np.ndarray], right: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """x with product(x) near `right`, and the relative residual, at most `tolerance` if it can be.

    With A V = V H for the orthonormal Krylov basis V, that residual is one over the length of the
    left null vector of H whose first entry is one.
    """
    length = np.linalg.norm(right)
    if length == 0:
        return np.zeros_like(right), 0.0
    basis = np.empty((_USUAL_STEPS, len(right)))
    basis[0] = right / length
    hessenberg = np.zeros((_MAX_STEPS + 1, _MAX_STEPS))
    null = np.eye(1, _MAX_STEPS + 1)[0]
    for k in range(1, _MAX_STEPS + 1):
        vector = product(basis[k - 1])
        column = hessenberg[:, k - 1]
        for _ in range(2):  # one pass of Gram-Schmidt leaves it far from orthogonal
            parts = basis[:k] @ vector
            vector = vector - parts @ basis[:k]
            column[:k] += parts
        column[k] = np.linalg.norm(vector)
        if not np.isfinite(column[k]):
            raise np.linalg.LinAlgError("the equations are not finite")
        if column[k] == 0:
            break
        if k == len(basis):
            basis = np.concatenate([basis, np.empty_like(basis)])
        np.divide(vector, column[k], out=basis[k])
        null[k] = -null[:k] @ column[:k] / column[k]
        if tolerance * np.linalg.norm(null) >= 1:
            break
    first = np.eye(1, k + 1)[0]
    weights = np.linalg.lstsq(hessenberg[: k + 1, :k], first)[0]
    residual = np.linalg.norm(hessenberg[: k + 1, :k] @ weights - first)
    return length * weights @ basis[:k], float(residual)
