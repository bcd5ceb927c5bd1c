"""Conservation laws: the rows c with c · F(x, u) = 0 for every state and input.

A law has to cancel each sampled column to the rounding error of the very terms that it sums. That
test does not depend on units, and a leak twelve decades below the fast rates fails it.
"""

from fractions import Fraction

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from romgen.manifold._samples import Columns, Samples
from romgen.manifold._scaling import factorize, groups, largest

_ROUNDING = 3e-14
_DENSE_UP_TO = 400


def broken(laws: sparse.csr_array, columns: Columns, tolerance: float = _ROUNDING) -> sparse.sparray:
    """True where a law (row) fails to cancel a column."""
    return (abs(laws @ columns.values) - tolerance * (abs(laws) @ columns.terms)) > 0


def _candidates(samples: Samples, columns: Columns) -> np.ndarray:
    """The states that may be in a law. One that is alone in a column cannot be."""
    slopes, terms = samples.slopes, samples.slope_terms
    change = np.where(terms[1:] * terms[:1] > 0, slopes[1:] - slopes[:1], 0)
    seen = abs(sparse.hstack([columns.values, samples.columns(change)], format="csr")).sign()
    clear = [np.abs(slopes) > 1e-3 * terms, np.abs(change) > 1e-3 * (terms[1:] + terms[:1])]
    sure = samples.columns(np.concatenate(clear).astype(float)).tocsr()
    possible = np.ones(seen.shape[0], dtype=bool)
    for _ in range(50):
        alone = (sure @ (possible @ seen == 1) > 0) & possible
        if not alone.any():
            break
        possible &= ~alone
    return np.flatnonzero(possible)


def _equilibrated(columns: Columns) -> tuple[Columns, np.ndarray]:
    """The columns with rows of like size, and the factor of each row."""
    entries, (n, m) = columns.values.tocoo(), columns.values.shape
    logs, by_row = np.log2(np.abs(entries.data)), np.zeros(n)
    counts = np.bincount(entries.row, minlength=n).clip(1), np.bincount(entries.col).clip(1)
    for _ in range(20):
        by_column = np.bincount(entries.col, logs - by_row[entries.row], m) / counts[1]
        by_row = np.bincount(entries.row, logs - by_column[entries.col], n) / counts[0]
    values = sparse.diags_array(np.exp2(-by_row)) @ columns.values
    values = values @ sparse.diags_array(1 / largest(values, 0))
    rows = np.exp2(-np.rint(by_row + np.log2(largest(values, 1))))
    left = sparse.diags_array(rows)
    right = sparse.diags_array(np.exp2(-np.rint(np.log2(largest(left @ columns.values, 0)))))
    scaled = ((left @ matrix @ right).tocsc() for matrix in (columns.values, columns.terms))
    return Columns(*scaled), rows


def eliminate(rows: np.ndarray, pivot: int, weights: np.ndarray) -> None:
    """Subtract the multiples of the pivot row that cancel `weights`. What cancels is exactly 0."""
    others = np.flatnonzero((weights != 0) & (np.arange(len(rows)) != pivot))
    changed = rows[others] - np.outer(weights[others] / weights[pivot], rows[pivot])
    rows[others] = np.where(np.abs(changed) <= 1e-11 * np.abs(rows[others]), 0, changed)


def _multipliers(sums: np.ndarray, sizes: np.ndarray, pivot: int) -> np.ndarray:
    """sums / sums[pivot]. A ratio within rounding of a stoichiometric number is that number."""
    ratios = sums / sums[pivot]
    error = 1e-15 * (sizes + np.abs(ratios) * sizes[pivot]) / abs(sums[pivot])
    mantissa, exponent = np.frexp(ratios)
    simple = np.ldexp(np.rint(16 * mantissa), exponent - 4)
    return np.where(np.abs(simple - ratios) <= error, simple, ratios)


def _refined(law: np.ndarray, columns: Columns) -> np.ndarray:
    """The row without the rounding error of its elimination, on the columns it nearly cancels."""
    states = np.flatnonzero(law)
    sums, sizes = law @ columns.values, np.abs(law) @ columns.terms
    near = np.flatnonzero((np.abs(sums) <= 1e-9 * sizes) & (sizes > 0))
    if not (np.abs(sums) > _ROUNDING / 30 * sizes)[near].any() or len(states) > _DENSE_UP_TO:
        return law
    shares = columns.values[:, near][states].toarray().T * law[states] / sizes[near, None]
    free = np.arange(len(states)) != np.argmax(np.abs(shares).sum(axis=0))
    change = linalg.lstsq(shares[:, free], sums[near] / sizes[near], cond=1e-6)[0]
    refined = law.copy()
    refined[states[free]] *= 1 - change
    return refined if (np.abs(refined @ columns.values) <= _ROUNDING * sizes)[near].all() else law


def _annihilating(basis: np.ndarray, columns: Columns) -> np.ndarray:
    """The combinations of the rows of `basis` that cancel every column.

    Columns whose sums cancel least are used first, as they give the most accurate multipliers.
    """
    values, terms = columns.values, columns.terms
    for clarity in (1e-1, 1e-2, 1e-4, 1e-7, 1e-10, 1e-12, 0):
        if clarity < 1e-2:
            basis = np.array([_refined(law, columns) for law in basis])
        failing = np.flatnonzero(broken(sparse.csr_array(basis), columns).sum(axis=0))
        for k in failing[np.argsort(np.diff(values.indptr)[failing], kind="stable")]:
            own, behind = slice(*values.indptr[k : k + 2]), slice(*terms.indptr[k : k + 2])
            sums = basis[:, values.indices[own]] @ values.data[own]
            sizes = np.abs(basis[:, terms.indices[behind]]) @ terms.data[behind]
            sums[np.abs(sums) <= _ROUNDING * sizes] = 0
            if sums.any() and (np.abs(sums) >= clarity * sizes)[sums != 0].all():
                pivot = int(np.argmax(np.abs(sums) / np.abs(basis).max(axis=1)))
                eliminate(basis, pivot, _multipliers(sums, sizes, pivot))
                basis = np.delete(basis, pivot, axis=0)
        if not len(basis):
            break
    return basis


def _near_null_space(values: sparse.csc_array) -> np.ndarray:
    """Rows that nearly cancel the columns of a large matrix M, by inverse iteration.

    The first block of [[δ, M], [Mᵀ, −δ]]⁻¹ is δ(δ² + MMᵀ)⁻¹, without the loss of forming MMᵀ.
    """
    (n, m), random, delta = values.shape, np.random.default_rng(0), 1e-13
    corners = delta * sparse.eye_array(n), -delta * sparse.eye_array(m)
    solve = factorize(sparse.block_array([[corners[0], values], [values.T, corners[1]]]))
    count = 4
    while True:
        basis = random.standard_normal((n, count))
        for _ in range(3):
            basis = np.linalg.qr(solve(np.vstack([basis, np.zeros((m, count))]))[:n])[0]
        _, residuals, mixes = np.linalg.svd(np.linalg.qr(values.T @ basis, mode="r"))
        null = mixes[np.sum(residuals > 1e-13) :] @ basis.T
        if len(null) < count or count == n:
            break
        count = min(4 * count, n)
    if len(null):
        pivots = linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
        null = np.linalg.solve(null[:, pivots], null)
    return np.where(np.abs(null) > 1e-7, null, 0)


def _tidied(law: np.ndarray, columns: Columns) -> np.ndarray:
    """The law with simple fractions for its coefficients, if it holds as well with them."""
    law = law / np.abs(law[law != 0]).min()
    distinct, where = np.unique(np.round(law, 4), return_inverse=True)
    if len(distinct) > 100:
        return law
    simple = np.array([float(Fraction(value).limit_denominator(12)) for value in distinct])[where]
    for guess in (simple, np.where(np.abs(simple - law) <= 1e-12 * np.abs(law), simple, law)):
        if not broken(sparse.csr_array(guess[None]), columns).sum():
            return guess
    return law


def _laws_among(columns: Columns) -> list[np.ndarray]:
    """The laws among states that share columns."""
    n = columns.values.shape[0]
    if not columns.values.nnz:
        return list(np.eye(n))
    scaled, factors = _equilibrated(columns)
    basis = np.eye(n) if n <= _DENSE_UP_TO else _near_null_space(scaled.values)
    if n > _DENSE_UP_TO and len(basis):
        basis = np.array([_tidied(law * factors, columns) / factors for law in basis])
    return [_tidied(law * factors, columns) for law in _annihilating(basis, scaled)]


def find_laws(samples: Samples) -> sparse.csr_array:
    """A basis of the conservation laws, one a row. A constant state is a law by itself."""
    n = samples.pattern.shape[0]
    columns = Columns(samples.columns(samples.slopes), samples.columns(samples.slope_terms))
    states = _candidates(samples, columns)
    found = [sparse.csr_array((0, n))]
    if len(states):
        columns = Columns(columns.values.tocsr(), columns.terms.tocsr())
        shared = samples.dependence[states]
        graph = sparse.block_array([[None, shared], [shared.T, None]])
        for members in groups(connected_components(graph)[1][: len(states)]):
            rows = states[members]
            for law in _laws_among(columns.part(rows)):
                found.append(sparse.csr_array((law, rows, [0, len(rows)]), shape=(1, n)))
    laws = sparse.vstack(found, format="csr")
    laws.eliminate_zeros()
    # c · F does not depend on the state for any of these. For a law it is zero too.
    drifting = broken(laws, samples.rates).sum(axis=1) > 0
    if not drifting.any():
        return laws
    steady = _annihilating(laws[np.flatnonzero(drifting)].toarray(), samples.rates)
    return sparse.vstack([laws[np.flatnonzero(~drifting)], sparse.csr_array(steady)], format="csr")
