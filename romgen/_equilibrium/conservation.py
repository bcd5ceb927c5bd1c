"""Conservation laws: the rows c with c · F(x, u) = 0 for every state and input.

A law has to cancel each sampled column to the rounding error of the very terms that it sums. That
test does not depend on units, and a leak twelve decades below the fast rates fails it.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from romgen._equilibrium.probes import Columns, Samples
from romgen._numerics import factorize, groups, largest

_ROUNDING = 3e-14  # of the terms in a sum: the error of about a hundred roundings
_NULL = 1e-13  # a singular value of the equilibrated columns that is only rounding error
_CLEAR = 1e-3  # of its terms: an entry this large is certainly not rounding error
_CANCELLED = 1e-11  # what elimination leaves of an entry that should vanish
_STRAY = 1e-6  # a coefficient that refinement shrinks by this factor was never part of the law
_DENSE_UP_TO = 400  # states, up to which dense factorisations are quick


def _broken(laws: sparse.csr_array, columns: Columns) -> sparse.sparray:
    """True where a law (row) fails to cancel a column."""
    return (abs(laws @ columns.values) - _ROUNDING * (abs(laws) @ columns.terms)) > 0


def _candidates(samples: Samples) -> np.ndarray:
    """The states that may be in a law. One that is alone in a column, or alone varies, cannot."""
    slopes = samples.slopes
    terms = samples.slope_terms
    first = np.argmax(terms > 0, axis=0)[None]
    change = np.where(terms > 0, slopes - np.take_along_axis(slopes, first, 0), 0)
    change_terms = terms + np.take_along_axis(terms, first, 0)
    clear = [np.abs(slopes) > _CLEAR * terms, np.abs(change) > _CLEAR * change_terms]
    seen = samples.columns(np.any([slopes, change], axis=1).astype(float))
    sure = samples.columns(np.any(clear, axis=1).astype(float))
    possible = np.ones(seen.shape[0], dtype=bool)
    for _ in range(50):
        single_entry = possible @ seen == 1
        alone = possible & (sure @ single_entry > 0)
        if not alone.any():
            break
        possible &= ~alone
    return np.flatnonzero(possible)


def _equilibrated(columns: Columns) -> tuple[Columns, np.ndarray]:
    """The columns with rows of like size, and the factor of each row."""
    entries = columns.values.tocoo()
    n, m = columns.values.shape
    logs = np.log2(np.abs(entries.data))
    by_row = np.zeros(n)
    row_counts = np.bincount(entries.row, minlength=n).clip(1)
    column_counts = np.bincount(entries.col).clip(1)
    for _ in range(20):  # fits log |entry| by a term for its row and one for its column
        by_column = np.bincount(entries.col, logs - by_row[entries.row], m) / column_counts
        by_row = np.bincount(entries.row, logs - by_column[entries.col], n) / row_counts
    values = sparse.diags_array(np.exp2(-by_row)) @ columns.values
    values = values @ sparse.diags_array(1 / largest(values, 0))
    rows = np.exp2(-np.rint(by_row + np.log2(largest(values, 1))))
    left = sparse.diags_array(rows)
    column_exponents = np.rint(np.log2(largest(left @ columns.terms, 0)))
    right = sparse.diags_array(np.exp2(-column_exponents))
    scaled = ((left @ matrix @ right).tocsc() for matrix in (columns.values, columns.terms))
    return Columns(*scaled), rows


def eliminate(rows: np.ndarray, pivot: int, weights: np.ndarray) -> None:
    """Subtract the multiples of the pivot row that cancel `weights`. What cancels is exactly 0."""
    others = np.flatnonzero((weights != 0) & (np.arange(len(rows)) != pivot))
    changed = rows[others] - np.outer(weights[others] / weights[pivot], rows[pivot])
    rows[others] = np.where(np.abs(changed) <= _CANCELLED * np.abs(rows[others]), 0, changed)


def _holds(law: np.ndarray, columns: Columns) -> bool:
    return bool((np.abs(law @ columns.values) <= _ROUNDING * (np.abs(law) @ columns.terms)).all())


def _refined(law: np.ndarray, columns: Columns) -> np.ndarray:
    """A step of least squares on the relative residuals, which removes stray coefficients too."""
    states = np.flatnonzero(law)
    sizes = np.abs(law) @ columns.terms
    used = np.flatnonzero(sizes)
    if not len(used) or not 1 < len(states) <= _DENSE_UP_TO:
        return law
    shares = columns.values[:, used][states].toarray().T * law[states] / sizes[used, None]
    free = np.arange(len(states)) != np.argmax(np.abs(law[states]))
    residuals = shares.sum(axis=1)
    factors = 1 - linalg.lstsq(shares[:, free], residuals, 1e-12, lapack_driver="gelsy")[0]
    refined = law.copy()
    refined[states[free]] *= np.where(np.abs(factors) > _STRAY, factors, 0)
    return refined


def _cleaned(guess: np.ndarray, columns: Columns, factors: np.ndarray) -> np.ndarray | None:
    """The law with the fewest states that an approximate one stands for, if there is one."""
    sizes = np.abs(guess) / np.abs(guess).max()
    tried = 0
    for least in (1e-3, 1e-6, 1e-9, 1e-12, 1e-14, 0):
        law = np.where(sizes > least, guess, 0)
        if np.count_nonzero(law) == tried:
            continue
        tried = int(np.count_nonzero(law))
        for _ in range(4):
            simple = _simplified(law * factors) / factors
            if _holds(simple, columns):
                return simple
            law = _refined(law, columns)
            if _holds(law, columns):
                return law
    return None


def _annihilating(basis: np.ndarray, columns: Columns) -> np.ndarray:
    """The combinations of the rows of `basis` that cancel every column.

    Columns whose sums cancel least are used first, as they give the most accurate multipliers.
    """
    values = columns.values
    terms = columns.terms
    for clarity in (1e-1, 1e-3, 1e-6, 1e-9, 0):
        failing = np.flatnonzero(_broken(sparse.csr_array(basis), columns).sum(axis=0))
        for k in failing[np.argsort(np.diff(values.indptr)[failing], kind="stable")]:
            in_values = slice(*values.indptr[k : k + 2])
            in_terms = slice(*terms.indptr[k : k + 2])
            sums = basis[:, values.indices[in_values]] @ values.data[in_values]
            sizes = np.abs(basis[:, terms.indices[in_terms]]) @ terms.data[in_terms]
            sums[np.abs(sums) <= _ROUNDING * sizes] = 0
            if sums.any() and (np.abs(sums) >= clarity * sizes)[sums != 0].all():
                pivot = int(np.argmax(np.abs(sums) / np.abs(basis).max(axis=1)))
                eliminate(basis, pivot, sums)
                basis = np.delete(basis, pivot, axis=0)
        if not len(basis):
            break
    return basis


def _least_singular(values: sparse.csc_array, basis: np.ndarray) -> np.ndarray:
    """The combinations of orthonormal columns that cancel the columns of `values`, as rows."""
    _, residuals, mixes = np.linalg.svd(np.linalg.qr(values.T @ basis, mode="r"))
    return mixes[np.sum(residuals > _NULL) :] @ basis.T


def _null_space(values: sparse.csc_array) -> np.ndarray:
    """Rows that cancel the columns of M in norm; for a large M, by inverse iteration.

    The first block of [[δ, M], [Mᵀ, −δ]]⁻¹ is δ(δ² + MMᵀ)⁻¹, without the loss of forming MMᵀ.
    """
    n, m = values.shape
    random = np.random.default_rng(0)
    if n <= _DENSE_UP_TO:
        return _least_singular(values, np.eye(n))
    upper = _NULL * sparse.eye_array(n)
    lower = -_NULL * sparse.eye_array(m)
    solve = factorize(sparse.block_array([[upper, values], [values.T, lower]]))
    count = 4
    while True:
        basis = random.standard_normal((n, count))
        for _ in range(3):
            padded = np.vstack([basis, np.zeros((m, count))])
            basis, _ = np.linalg.qr(solve(padded)[:n])
        null = _least_singular(values, basis)
        if len(null) < count or count == n:
            return null
        count = min(4 * count, n)


def _simplified(law: np.ndarray) -> np.ndarray:
    """The law with its coefficients rounded to simple fractions of the smallest."""
    unit = np.abs(law[law != 0]).min()
    twelfths = np.rint(12 * law / unit)
    return twelfths / 12 * 2.0 ** np.rint(np.log2(unit))


def _laws_among(columns: Columns) -> list[np.ndarray]:
    """The laws among states that share columns.

    The null space bounds their number. If it holds rows that cancel only in norm, which takes
    extreme scales, elimination may tell them from the laws.
    """
    n = columns.values.shape[0]
    if not columns.values.nnz:
        return list(np.eye(n))
    scaled, factors = _equilibrated(columns)
    null = _null_space(scaled.values)
    if not len(null):
        return []
    pivots = linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    null = np.linalg.solve(null[:, pivots], null)
    null[:, pivots] = np.eye(len(null))
    laws = [law for row in null if (law := _cleaned(row, scaled, factors)) is not None]
    if len(laws) < len(null) and n <= _DENSE_UP_TO:
        laws = max(laws, list(_annihilating(np.eye(n), scaled)), key=len)
    return [law * factors for law in laws]


def find_laws(samples: Samples) -> sparse.csr_array:
    """A basis of the conservation laws, one a row. A constant state is a law by itself."""
    n = samples.pattern.shape[0]
    columns = Columns(samples.columns(samples.slopes), samples.columns(samples.slope_terms))
    states = _candidates(samples)
    found = [sparse.csr_array((0, n))]
    if len(states):
        columns = Columns(columns.values.tocsr(), columns.terms.tocsr())
        shared = samples.dependence[states]
        graph = sparse.block_array([[None, shared], [shared.T, None]])
        _, labels = connected_components(graph)
        for members in groups(labels[: len(states)]):
            rows = states[members]
            for law in _laws_among(columns.part(rows)):
                found.append(sparse.csr_array((law, rows, [0, len(rows)]), shape=(1, n)))
    laws = sparse.vstack(found, format="csr")
    laws.eliminate_zeros()
    return _without_drift(laws, columns, samples.rates)


def _without_drift(laws: sparse.csr_array, slopes: Columns, rates: Columns) -> sparse.csr_array:
    """Of rows c for which c · F does not depend on the state, the combinations where it is 0."""
    drifting = _broken(laws, rates).sum(axis=1) > 0
    if not drifting.any():
        return laws
    both = Columns(
        sparse.hstack([slopes.values, rates.values], format="csc"),
        sparse.hstack([slopes.terms, rates.terms], format="csc"),
    )
    suspects = laws[np.flatnonzero(drifting)].toarray()
    for law in suspects:  # the fault may lie in the last digits of its coefficients
        if _holds(refined := _refined(law, both), both):
            law[:] = refined
    steady = _annihilating(suspects, rates)
    return sparse.vstack([laws[np.flatnonzero(~drifting)], sparse.csr_array(steady)], format="csr")
