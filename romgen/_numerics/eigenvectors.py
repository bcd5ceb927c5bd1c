"""Eigenvalues and eigenvectors at the fixed point."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from romgen._numerics.eigenvalues import (
    DENSE_UP_TO,
    eigenvalues_near,
    find_eigenvalues,
    refined_inverse,
)
from romgen._numerics.null_space import NullSpace
from romgen._numerics.sparse import accurate_product, factorize, similar
from surrogates import RomgenError

_MIN_VECTORS = 8  # enough for the largest manifold, and the mode after it
_MAX_VECTORS = 24  # beyond the minimum, vectors are given only while they are well conditioned
_MAX_CONDITION = 1e6  # Σ |wᵢ vᵢ| with w · v = 1: the eigenvalue's condition in the best units
_MAX_OVERLAP = 1e-6  # of w with another mode's v, over the terms in that product
_MAX_REPEATS = 24  # of a large model's eigenvalue, that are given vectors
_NEAREST = 3  # modes that get vectors for being near a frequency
_NEAR = 0.25  # relative: how near
_SAME = 1e-7  # relative: two searches give one eigenvalue more closely than this
_NEEDED = 4  # no slow manifold reaches past this many eigenvalues
# Inverse iteration is shifted off the eigenvalue by these shares of the way to the next one.
_SIMPLE_OFFSET = 1e-3
_REPEATED_OFFSET = 0.03  # farther, since a Jordan block makes the shifted matrix nearly singular
_MIN_ITERATIONS = 6  # tiny entries go on converging after the norm shows no change
_MAX_ITERATIONS = 30
_CONVERGED = 1e-14  # a change of the subspace that is rounding error
_STIFF = 1e6  # an eigenvalue this far below the largest is resolved better by the inverse
# Bounds on the entries of W J V − λ, relative to λ, for V to count as eigenvectors.
_SIMPLE_RESIDUAL = 1e-4
_REPEATED_RESIDUAL = 1e-7  # tighter, since a larger entry may be a Jordan block's coupling


@dataclass(frozen=True)
class Spectrum:
    """Slowest first, with Im λ > 0 first in a pair. Rows are vectors: left[k] · right[k] = 1.

    A repeated eigenvalue may have too few eigenvectors. Its indices are then in `defective`, and
    its rows of `right` are an orthonormal basis of its invariant subspace, real if it is real and
    with the eigenvectors first. The rows of `left` are the dual basis. In a large model the
    vectors stop short of a defective eigenvalue that is repeated too often to resolve.
    """

    eigenvalues: np.ndarray  # (n_found,): all of them, or the slowest of a large model
    right: np.ndarray  # (n_vectors, n_states): for the 8 to 24 slowest eigenvalues
    left: np.ndarray  # (n_vectors, n_states): w J = λ w, with no conjugation
    defective: tuple[int, ...] = ()


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis made of combinations of the columns, so that tiny rows keep their accuracy."""
    for _ in range(2):
        columns = columns @ np.linalg.inv(np.linalg.qr(columns, mode="r"))
    return columns


def _inverse_iteration(
    matrix: sparse.sparray, value: complex, count: int, gap: float
) -> np.ndarray:
    """Columns that span the invariant subspace, by inverse iteration on accurate residuals."""
    offset = _SIMPLE_OFFSET if count == 1 else _REPEATED_OFFSET
    solve = factorize(matrix, value + offset * gap)
    product = accurate_product(matrix)
    vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], count))
    vectors = _orthonormal(solve(vectors.astype(type(value))))
    for step in range(_MAX_ITERATIONS):
        change = solve(product(vectors) - value * vectors)
        outside = change - vectors @ (vectors.conj().T @ change)
        vectors = _orthonormal(vectors - change)
        if step >= _MIN_ITERATIONS and np.abs(outside).max() < _CONVERGED:
            break
    return vectors


def _schur(matrix: sparse.sparray, value: complex, count: int, values: np.ndarray) -> np.ndarray:
    """The same columns from a Schur form, which copes with a Jordan block of any length."""
    sizes = np.abs(values)
    nearer_the_smallest = 0 < abs(value) ** 2 < sizes.min() * sizes.max()
    if sizes.max() > _STIFF * abs(value) and nearer_the_smallest:
        dense = refined_inverse(matrix)
        target = 1 / value
    else:
        dense = matrix.toarray()
        target = value
    triangle, basis = linalg.schur(dense, output="complex")
    nearest = np.argsort(np.abs(np.diag(triangle) - target))[:count]
    chosen = np.zeros(len(dense), dtype=int)
    chosen[nearest] = 1
    reordered = linalg.lapack.ztrsen(chosen, triangle, basis, job="N")[1]
    basis = reordered[:, :count]
    if value.imag:
        return basis
    real_basis = linalg.svd(np.hstack([basis.real, basis.imag]), full_matrices=False)[0]
    return real_basis[:, :count]


def _is_invariant(matrix: sparse.sparray, columns: np.ndarray, size: float) -> bool:
    """Whether the matrix maps orthonormal columns into their span. `size` is the eigenvalue's."""
    image = matrix @ columns
    residual = np.abs(image - columns @ (columns.conj().T @ image)).max()
    return residual <= _REPEATED_RESIDUAL * size + _CONVERGED * abs(matrix).max()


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

    def residual(right: np.ndarray, left: np.ndarray) -> float:
        block = np.linalg.solve(left.T @ right, left.T @ product(right))
        return np.abs(block - value * np.eye(count)).max() / size

    try:
        right = _inverse_iteration(matrix, value, count, gap)
        left = _inverse_iteration(matrix.T, value, count, gap)
        allowed = _SIMPLE_RESIDUAL if count == 1 else _REPEATED_RESIDUAL
        if residual(right, left) <= allowed:
            return right, left, False
    except np.linalg.LinAlgError:
        if not small:
            raise
    if small:
        right = _schur(matrix, value, count, values)
        left = _schur(matrix.T, value, count, values)
    elif count == 1 or not (
        _is_invariant(matrix, right, size) and _is_invariant(matrix.T, left, size)
    ):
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
    if defective:  # the eigenvectors, which J − λ annihilates, are put first
        nilpotent = left @ (matrix @ right) - value * np.eye(len(left))
        rotation = np.linalg.svd(nilpotent)[2][::-1]
        right = right @ rotation.conj().T
        left = rotation @ left
    if not (np.isfinite(right).all() and np.isfinite(left).all()):
        raise np.linalg.LinAlgError("the vectors overflow")
    return right.T, left, defective


def _are_well_conditioned(rows: np.ndarray, duals: np.ndarray, slower: np.ndarray) -> bool:
    """Whether one eigenvalue's vectors are sound, beside the right vectors of the `slower` ones."""
    condition = np.abs(duals * rows).sum(axis=1).max()
    # Where the terms are themselves rounding error, the overlap is judged against w · v = 1.
    terms = np.maximum(np.abs(duals) @ np.abs(slower.T), 1)
    return condition <= _MAX_CONDITION and (np.abs(duals @ slower.T) <= _MAX_OVERLAP * terms).all()


def _with_zeros(jacobian: sparse.csc_array, null: NullSpace) -> Spectrum:
    """The null space's exact zeros, then the spectrum on the subspace that complements it."""
    zeros = np.zeros(null.dimension, dtype=complex)
    if not len(null.free):
        return Spectrum(zeros, null.right.astype(complex), null.left.astype(complex))
    link_matrix = null.link_matrix
    rest = find_spectrum(sparse.csc_array(jacobian[null.free] @ link_matrix))
    right = rest.right @ link_matrix.T
    left = np.zeros_like(right)
    left[:, null.free] = rest.left
    left -= (left @ null.right.T) @ null.left
    return Spectrum(
        eigenvalues=np.append(zeros, rest.eigenvalues),
        right=np.vstack([null.right, right]),
        left=np.vstack([null.left, left]),
        defective=tuple(k + null.dimension for k in rest.defective),
    )


@np.errstate(all="ignore")
def find_spectrum(jacobian: sparse.csc_array, null_space: NullSpace | None = None) -> Spectrum:
    """The spectrum of a Jacobian, stable or not. A known null space gives eigenvalues of 0.0."""
    if null_space is not None:
        return _with_zeros(jacobian, null_space)
    found = find_eigenvalues(jacobian)
    matrix = sparse.csc_array(jacobian, dtype=float)
    values = found.slowest
    n = matrix.shape[0]
    right = np.zeros((len(values), n), dtype=complex)
    left = np.zeros_like(right)
    filled = 0
    defective: list[int] = []
    while filled < min(_MAX_VECTORS, len(values)):
        value = values[filled]
        where = np.flatnonzero(values == value)
        is_optional = filled >= _MIN_VECTORS
        if is_optional and where[-1] >= _MAX_VECTORS:
            break
        try:
            rows, duals, is_defective = _vectors(matrix, found.exponents, value, found.known)
        except np.linalg.LinAlgError as error:
            if filled + len(where) > _NEEDED:
                break
            raise RomgenError(
                f"The eigenvector of the slow eigenvalue {value:.4g} is too ill-conditioned to "
                "compute. Rescale the states, or choose parameters that separate the slow modes."
            ) from error
        if is_optional and not _are_well_conditioned(rows, duals, right[:filled]):
            break
        right[where] = rows[: len(where)]
        left[where] = duals[: len(where)]
        end = where[-1] + 1
        if value.imag:
            right[where + 1] = right[where].conj()
            left[where + 1] = left[where].conj()
            end += 1
        if is_defective:
            defective.extend(range(filled, end))
        filled = end
    right = right[:filled]
    left = left[:filled]
    left = np.linalg.solve(left @ right.T, left)  # removes what rounding left of the other modes
    left.imag[values[:filled].imag == 0] = 0
    return Spectrum(values, right, left, tuple(defective))


@np.errstate(all="ignore")
def with_modes_near(
    spectrum: Spectrum, jacobian: sparse.csc_array, frequencies: np.ndarray
) -> Spectrum:
    """The spectrum, with vectors also for the ringing modes that are nearest these frequencies.

    The eigenvalues that have vectors stay first, and slowest first among themselves.
    """
    values = spectrum.eigenvalues
    n_vectors = len(spectrum.right)
    is_partial = len(values) < jacobian.shape[0]
    candidates = values[n_vectors:]
    if is_partial and frequencies.max() > values[:n_vectors].imag.max():
        candidates = np.append(candidates, eigenvalues_near(jacobian, 1j * frequencies))
    wanted = _nearest_ringing(np.append(values[:n_vectors], candidates), frequencies)
    wanted = [value for value in wanted if not _among(value, values[:n_vectors]).any()]
    if not wanted or not values[0]:
        return spectrum
    matrix = sparse.csc_array(jacobian, dtype=float)
    exponents = find_eigenvalues(jacobian).exponents
    others = [value for value in values if not _among(value, np.array(wanted)).any()]
    known = np.array([*others, *wanted, *np.conj(wanted)])
    added, right, left = [], [], []
    for value in dict.fromkeys(sorted(wanted, key=lambda value: -value.real)):
        with contextlib.suppress(np.linalg.LinAlgError):
            rows, duals, is_defective = _vectors(matrix, exponents, value, known)
            for row, dual in zip(rows, duals, strict=True) if not is_defective else ():
                added += [value, value.conjugate()]
                right += [row, row.conj()]
                left += [dual, dual.conj()]
    rest = [value for value in values[n_vectors:] if not _among(value, np.array(added)).any()]
    return Spectrum(
        np.array([*values[:n_vectors], *added, *rest]),
        np.array([*spectrum.right, *right]),
        np.array([*spectrum.left, *left]),
        spectrum.defective,
    )


def _among(value: complex, values: np.ndarray) -> np.ndarray:
    """Which of the values are this one or its conjugate, but for rounding."""
    upper = values.real + 1j * np.abs(values.imag)
    return np.abs(upper - complex(value.real, abs(value.imag))) <= _SAME * abs(value)


def _nearest_ringing(values: np.ndarray, frequencies: np.ndarray) -> list[complex]:
    """The few ringing modes nearest each frequency, with their repeats."""
    ringing = values[values.imag > -values.real]
    distances = np.abs(ringing.imag[:, None] / frequencies - 1)
    order = np.argsort(distances, axis=0, kind="stable")[:_NEAREST]
    nearest = ringing[order[np.take_along_axis(distances, order, axis=0) < _NEAR]]
    return [complex(value) for value in ringing if _among(value, nearest).any()]
