"""The eigenvalues of a Jacobian, block by block, each to its own relative accuracy."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from romgen._numerics.arnoldi import REAL_UP_TO, WANTED, SearchError, rightmost
from romgen._numerics.sparse import accurate_product, balancing, factorize, groups, similar
from surrogates import RomgenError

DENSE_UP_TO = 400  # states, up to which a dense solve for every eigenvalue is quick
_DENSE_AT_NEED = 2000  # states, up to which it is affordable if the sparse search fails
_SWEEPS_UP_TO = 8  # states, up to which LAPACK's sweeps balance a block well enough
_RESONANT_DAMPING = 0.1  # a mode with a lower damping ratio peaks at five times its static gain
_EPS = np.finfo(float).eps
_EQUAL = 1e-8  # eigenvalues this close, relative to their size, are one repeated eigenvalue
_MAX_SCATTER = 0.02  # of an eigenvalue's size: the farthest that rounding is taken to move it
_STIFF = 1e4  # a ratio of sizes above which the small eigenvalues lose digits in a direct solve
_DISTINCT = 1.001  # a ratio of sizes that rounding cannot reverse
_MAX_REFINEMENTS = 12
_NEAR_SHIFT = 4  # eigenvalues that are sought near one shift


@dataclass(frozen=True)
class Eigenvalues:
    """`known` has all that were found, slowest first; none is missing from `slowest`."""

    known: np.ndarray
    slowest: np.ndarray
    exponents: np.ndarray  # of the similarity that balances the Jacobian


def is_resonant(eigenvalues: np.ndarray) -> np.ndarray:
    """Which eigenvalues are those of lightly damped modes."""
    return -eigenvalues.real < _RESONANT_DAMPING * np.abs(eigenvalues.imag)


def least_damping_ratio(eigenvalues: np.ndarray) -> float:
    """The lowest among the modes that oscillate: 1 if none does."""
    ringing = eigenvalues[eigenvalues.imag > 0]
    return float((-ringing.real / np.abs(ringing)).min(initial=1))


def _merged(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Eigenvalues within reach of each other, replaced by their mean."""
    near = np.abs(values[:, None] - values) <= np.minimum(reach[:, None], reach)
    _, clusters = connected_components(sparse.csr_array(near))
    values = values.copy()
    for members in groups(clusters):
        values[members] = values[members].mean()
    return values


def _eig(matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues. Rounding scatters a defective one widely, but leaves the mean in place."""
    values, left, right = linalg.eig(matrix, left=True)
    alignment = np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), _EPS)
    error = 20 * _EPS * linalg.norm(matrix, 1) / alignment
    return _merged(values, np.minimum(error, _MAX_SCATTER * np.abs(values)))


def refined_inverse(matrix: sparse.csc_array) -> np.ndarray:
    """The dense inverse, with its error corrected from accurate residuals."""
    inverse = np.linalg.inv(matrix.toarray())
    product = accurate_product(matrix)
    first = inverse
    for _ in range(_MAX_REFINEMENTS):
        correction = first @ (np.eye(len(inverse)) - product(inverse))
        share = np.abs(correction).max() / np.abs(first).max()
        if not share < 1:
            break
        inverse = inverse + correction
        if share < 1e-15:
            break
    if not np.isfinite(inverse).all():
        raise np.linalg.LinAlgError("the matrix is singular")
    return inverse


def _dense(matrix: sparse.csc_array) -> np.ndarray:
    """All eigenvalues: the large ones from the matrix, the small ones from its inverse."""
    direct = _eig(matrix.toarray())
    direct = direct[np.argsort(np.abs(direct))]
    high = np.abs(direct)
    if high[-1] <= _STIFF * high[0]:
        return direct
    try:
        inverted = 1 / _eig(refined_inverse(matrix))
    except np.linalg.LinAlgError:
        return direct
    inverted = inverted[np.argsort(np.abs(inverted))]
    low = np.abs(inverted)
    # The lists are joined at a gap that both show, where the larger relative error is least.
    gap = low[1:] > _DISTINCT * low[:-1]
    gap &= high[1:] > _DISTINCT * high[:-1]
    gap &= high[1:] > low[:-1]
    error = np.where(gap, np.maximum(low[:-1] / low[0], high[-1] / high[1:]), np.inf)
    count = int(np.argmin(error)) + 1 if np.isfinite(error).any() else 0
    return np.concatenate([inverted[:count], direct[count:]])


def _clusters(values: np.ndarray, tolerance: np.ndarray) -> list[np.ndarray]:
    """The indices of real values, in groups whose neighbours are within the tolerance."""
    order = np.argsort(values, kind="stable")
    limit = np.minimum(tolerance[order][1:], tolerance[order][:-1])
    return np.split(order, np.flatnonzero(np.diff(values[order]) > limit) + 1)


def _ordered(values: np.ndarray) -> np.ndarray:
    """Slowest first, with repeats and ties made exact and each pair together."""
    values = np.where(np.abs(values.imag) <= REAL_UP_TO * np.abs(values), values.real, values)
    modes = values[values.imag >= 0].astype(complex)
    for tied in _clusters(modes.real, _EQUAL * np.abs(modes.real) + 1e-13 * np.abs(modes)):
        if len(tied) > 1:
            modes.real[tied] = np.median(modes.real[tied])
            for equal in _clusters(modes.imag[tied], _EQUAL * modes.imag[tied]):
                modes.imag[tied[equal]] = np.median(modes.imag[tied[equal]])
    modes = modes[np.lexsort((modes.imag, -modes.real))]
    with_conjugates = np.column_stack([modes, modes.conj()])
    present = np.column_stack([np.ones(len(modes), bool), modes.imag > 0])
    return with_conjugates[present]


def _balancing_exponents(block: sparse.csc_array) -> np.ndarray:
    if block.shape[0] > _SWEEPS_UP_TO:
        return balancing(block)
    _, (factors, _) = linalg.matrix_balance(block.toarray(), permute=False, separate=True)
    return np.log2(factors)


def _block_eigenvalues(block: sparse.csc_array, exponents: np.ndarray) -> np.ndarray:
    """All the eigenvalues of a small block, and at least the rightmost of a large one."""
    if block.shape[0] > DENSE_UP_TO:
        try:
            return rightmost(block, exponents)
        except SearchError:
            if block.shape[0] > _DENSE_AT_NEED:
                raise
    return _dense(similar(block, np.rint(exponents)))


@np.errstate(all="ignore")
def find_eigenvalues(jacobian: sparse.csc_array) -> Eigenvalues:
    """Every eigenvalue of a small Jacobian, and the rightmost dozen of a large one.

    States that act on each other form a diagonal block. Solving each block alone keeps the
    eigenvalues of a cascade exact, however many of them are equal.
    """
    matrix = sparse.csc_array(jacobian, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise RomgenError(
            "The Jacobian at the fixed point has NaN or infinite entries. Smooth the term that has "
            "no derivative there, such as the square root of a state that is zero."
        )
    n = matrix.shape[0]
    diagonal = matrix.diagonal()
    exponents = np.zeros(n)
    found = []
    _, blocks = connected_components(matrix, connection="strong")
    for states in groups(blocks):
        if len(states) == 1:
            found.append(diagonal[states])
            continue
        block = matrix[:, states][states]
        exponents[states] = _balancing_exponents(block)
        found.append(_block_eigenvalues(block, exponents[states]))
    known = _ordered(np.concatenate(found))
    if n <= DENSE_UP_TO:
        count = n
    else:
        splits_a_pair = known[WANTED - 1].imag > 0
        count = WANTED + 1 if splits_a_pair else WANTED
    return Eigenvalues(known, known[:count], np.rint(exponents))


def eigenvalues_near(jacobian: sparse.csc_array, shifts: np.ndarray) -> np.ndarray:
    """The few eigenvalues of a large Jacobian that are nearest each shift, each found once."""
    found: list[complex] = []
    start = np.random.default_rng(0).standard_normal(jacobian.shape[0]).astype(complex)
    for shift in shifts:
        inverse = LinearOperator(jacobian.shape, factorize(jacobian, shift), dtype=complex)
        try:
            inverted = eigs(inverse, _NEAR_SHIFT, v0=start, tol=1e-10, return_eigenvectors=False)
        except ArpackNoConvergence as error:
            inverted = error.eigenvalues
        earlier = np.array(found)
        values = shift + 1 / inverted
        found += [v for v in values if not (np.abs(earlier - v) < 100 * _EQUAL * abs(v)).any()]
    return _ordered(np.array(found))
