"""Eigenvalues and eigenvectors at the fixed point."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from romgen._numerics.eigenvalues import DENSE_UP_TO, find_eigenvalues, refined_inverse
from romgen._numerics.sparse import accurate_product, factorize, similar
from surrogates import RomgenError

_VECTORS = 8
_MAX_REPEATS = 24  # of a large model's eigenvalue, that are given vectors
_NEEDED = 4  # no slow manifold reaches past this many eigenvalues


@dataclass(frozen=True)
class Spectrum:
    """Slowest first, with Im λ > 0 first in a pair. Rows are vectors: left[k] · right[k] = 1.

    A repeated eigenvalue may have too few eigenvectors. Its indices are then in `defective`, and
    its rows of `right` are an orthonormal basis of its invariant subspace, real if it is real and
    with the eigenvectors first. The rows of `left` are the dual basis. In a large model the
    vectors stop short of a defective eigenvalue that is repeated too often to resolve.
    """

    eigenvalues: np.ndarray  # (n_found,): all of them, or the slowest of a large model
    right: np.ndarray  # (n_vectors, n_states): for at least the eight slowest eigenvalues
    left: np.ndarray  # (n_vectors, n_states): w J = λ w, with no conjugation
    defective: tuple[int, ...] = ()


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis made of combinations of the columns, so that tiny rows keep their accuracy."""
    for _ in range(2):
        columns = columns @ np.linalg.inv(np.linalg.qr(columns, mode="r"))
    return columns


def _iterated(matrix: sparse.sparray, value: complex, count: int, gap: float) -> np.ndarray:
    """Columns that span the invariant subspace, by inverse iteration on accurate residuals."""
    offset = 1e-3 if count == 1 else 0.03
    solve = factorize(matrix, value + offset * gap)
    product = accurate_product(matrix)
    vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], count))
    vectors = _orthonormal(solve(vectors.astype(type(value))))
    for step in range(30):
        change = solve(product(vectors) - value * vectors)
        outside = change - vectors @ (vectors.conj().T @ change)
        vectors = _orthonormal(vectors - change)
        if step >= 6 and np.abs(outside).max() < 1e-14:
            break
    return vectors


def _schur(matrix: sparse.sparray, value: complex, count: int, values: np.ndarray) -> np.ndarray:
    """The same columns from a Schur form, which copes with a Jordan block of any length."""
    sizes = np.abs(values)
    invert = sizes.max() > 1e6 * abs(value) and 0 < abs(value) ** 2 < sizes.min() * sizes.max()
    dense, target = (refined_inverse(matrix), 1 / value) if invert else (matrix.toarray(), value)
    triangle, basis = linalg.schur(dense, output="complex")
    chosen = np.zeros(len(dense), dtype=int)
    chosen[np.argsort(np.abs(np.diag(triangle) - target))[:count]] = 1
    basis = linalg.lapack.ztrsen(chosen, triangle, basis, job="N")[1][:, :count]
    if value.imag:
        return basis
    return linalg.svd(np.hstack([basis.real, basis.imag]), full_matrices=False)[0][:, :count]


def _subspace(
    matrix: sparse.csc_array, value: complex, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Right and left columns for one eigenvalue, and whether it is defective."""
    small = matrix.shape[0] <= DENSE_UP_TO
    repeats = int(np.sum(values == value))
    count = repeats if small else min(repeats, _MAX_REPEATS)
    distances = np.abs(values[values != value] - value)
    size = abs(value) or (distances.min() if distances.size else 1.0)
    gap = distances.min(initial=size)
    product = accurate_product(matrix)

    def coupling(right: np.ndarray, left: np.ndarray) -> float:
        block = np.linalg.solve(left.T @ right, left.T @ product(right))
        return np.abs(block - value * np.eye(count)).max() / size

    try:
        right, left = (_iterated(side, value, count, gap) for side in (matrix, matrix.T))
        if coupling(right, left) <= (1e-7 if count > 1 else 1e-4):
            return right, left, False
    except np.linalg.LinAlgError:
        if not small:
            raise
    if small:
        right, left = (_schur(side, value, count, values) for side in (matrix, matrix.T))
    for side, columns in ((matrix, right), (matrix.T, left)):
        image = side @ columns
        residual = np.abs(image - columns @ (columns.conj().T @ image)).max()
        if not small and (count == 1 or not residual <= 1e-7 * size + 1e-14 * abs(side).max()):
            raise np.linalg.LinAlgError("the subspace is not invariant")
    return right, left, count > 1


def _vectors(
    matrix: sparse.csc_array, exponents: np.ndarray, value: complex, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Biorthogonal rows for one eigenvalue, and whether it is defective."""
    value = complex(value) if value.imag else float(value.real)
    right, left, defective = _subspace(similar(matrix, exponents), value, values)
    factors = np.exp2(exponents)[:, None]
    right = _orthonormal(factors * right)
    left = left / factors
    left = np.linalg.solve(left.T @ right, left.T)
    if defective:
        nilpotent = left @ (matrix @ right) - value * np.eye(len(left))
        rotation = np.linalg.svd(nilpotent)[2][::-1]
        right = right @ rotation.conj().T
        left = rotation @ left
    if not (np.isfinite(right).all() and np.isfinite(left).all()):
        raise np.linalg.LinAlgError("the vectors overflow")
    return right.T, left, defective


@np.errstate(all="ignore")
def find_spectrum(jacobian: sparse.csc_array) -> Spectrum:
    """The spectrum of a Jacobian, stable or not."""
    found = find_eigenvalues(jacobian)
    matrix = sparse.csc_array(jacobian, dtype=float)
    values = found.slowest
    n = matrix.shape[0]
    right, left = np.zeros((2, len(values), n), dtype=complex)
    filled = 0
    defective = list[int]()
    while filled < min(_VECTORS, len(values)):
        value = values[filled]
        where = np.flatnonzero(values == value)
        try:
            rows, duals, jordan = _vectors(matrix, found.exponents, value, found.known)
        except np.linalg.LinAlgError as error:
            if filled + len(where) > _NEEDED:
                break
            raise RomgenError(
                f"The eigenvector of the slow eigenvalue {value:.4g} is too ill-conditioned to "
                "compute. Rescale the states, or choose parameters that separate the slow modes."
            ) from error
        right[where] = rows[: len(where)]
        left[where] = duals[: len(where)]
        if value.imag:
            right[where + 1] = right[where].conj()
            left[where + 1] = left[where].conj()
        last = where[-1] + (2 if value.imag else 1)
        defective += range(filled, last) if jordan else []
        filled = last
    right = right[:filled]
    left = left[:filled]
    left = np.linalg.solve(left @ right.T, left)  # removes what rounding left of the other modes
    left.imag[values[:filled].imag == 0] = 0
    return Spectrum(values, right, left, tuple(defective))
