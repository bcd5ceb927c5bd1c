"""LU factorisations of many sparse matrices of one pattern, in machine code.

The pivots are the diagonal, in an order with little fill, so the factors' pattern is found only
once. That is several times quicker than pivoting, and usually as good for a matrix such as 1 − hJ.
Each factorisation is therefore tested on a known solution, and says whether it passed.
"""

from typing import NamedTuple

import casadi
import numpy as np
from scipy import sparse

from romgen._support import compiled, subroutine


class Elimination(NamedTuple):
    """The pattern of L, which is that of Uᵀ too. Rows and columns are in the pivots' order.

    The factors are kept in one vector: the entries of L, those of Uᵀ, and one over each pivot.
    """

    order: np.ndarray  # the matrix's row for each pivot
    starts: np.ndarray  # of each column of L, among its entries
    rows: np.ndarray
    row_starts: np.ndarray  # the same entries by rows: their columns, and where each is kept
    columns: np.ndarray
    slots: np.ndarray
    entry_rows: np.ndarray  # the matrix's own entries, and where each goes among the factors
    entry_columns: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, n: int, rows: np.ndarray, columns: np.ndarray) -> "Elimination":
        """For n × n matrices with entries at these places. Entries at one place add up."""
        pattern = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
        pattern = sparse.csc_array(pattern + pattern.T + sparse.eye_array(n))
        pattern.sort_indices()
        symmetric = casadi.Sparsity(n, n, pattern.indptr.tolist(), pattern.indices.tolist())
        upper, order = symmetric.ldl(True)
        row_starts, by_rows = (np.array(part, dtype=int) for part in upper.get_ccs())
        keys = by_rows * n + np.repeat(np.arange(n), np.diff(row_starts))
        sorted_keys = np.sort(keys)
        rank = np.argsort(order)
        i = rank[rows]
        j = rank[columns]
        places = np.searchsorted(sorted_keys, np.minimum(i, j) * n + np.maximum(i, j))
        places = np.where(i == j, 2 * len(keys) + i, places + len(keys) * (i < j))
        starts = np.searchsorted(sorted_keys, n * np.arange(n + 1))
        slots = np.searchsorted(sorted_keys, keys)
        parts = order, starts, sorted_keys % n, row_starts, by_rows, slots, rows, columns, places
        # Unsigned indices save Numba a test for negative ones.
        return cls(*(np.array(part, dtype=np.uint32) for part in parts))

    @property
    def size(self) -> int:
        """The length of the factors."""
        return 2 * len(self.rows) + len(self.order)

    def factorize(self, entries: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A column of factors for each row of a complex matrix's entries, and their errors."""
        factors = np.empty((len(entries), self.size), dtype=complex)
        entries = np.ascontiguousarray(entries, complex)
        errors = _factorize_each(self, entries, np.array(sizes, float), factors)
        return np.ascontiguousarray(factors.T), errors

    def solve(self, factors: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The solution for each of these complex columns, with that column of `factors`."""
        return _solve_each(self, factors, np.ascontiguousarray(columns, complex))


@subroutine
def _eliminate(plan: Elimination, factors: np.ndarray, work: np.ndarray) -> None:
    """Turn the matrix's entries into the factors, by one row of L and one column of U at a time."""
    count = len(plan.rows)
    lower = factors[:count]
    upper = factors[count : 2 * count]
    pivots = factors[2 * count :]
    row = work[0]
    column = work[1]
    rows = plan.rows
    for k in range(len(pivots)):
        for q in range(plan.row_starts[k], plan.row_starts[k + 1]):
            row[plan.columns[q]] = lower[plan.slots[q]]
            column[plan.columns[q]] = upper[plan.slots[q]]
        pivot = pivots[k]
        for q in range(plan.row_starts[k], plan.row_starts[k + 1]):
            j = plan.columns[q]
            slot = plan.slots[q]
            of_lower = lower[slot] = row[j] * pivots[j]
            of_upper = upper[slot] = column[j]
            pivot -= of_lower * of_upper
            for p in range(plan.starts[j], slot):
                row[rows[p]] -= upper[p] * of_lower
                column[rows[p]] -= lower[p] * of_upper
        pivots[k] = 1 / pivot if pivot != 0 else np.nan


@subroutine
def solve_static(plan: Elimination, factors: np.ndarray, b: np.ndarray, work: np.ndarray) -> None:
    """Replace b by the solution. The first row of `work` is overwritten."""
    count = len(plan.rows)
    upper = factors[count : 2 * count]
    pivots = factors[2 * count :]
    x = work[0]
    rows = plan.rows
    for j in range(len(b)):
        x[j] = b[plan.order[j]]
    for j in range(len(b)):
        known = x[j]
        for p in range(plan.starts[j], plan.starts[j + 1]):
            x[rows[p]] -= factors[p] * known
    for j in range(len(b) - 1, -1, -1):
        rest = x[j]
        for p in range(plan.starts[j], plan.starts[j + 1]):
            rest -= upper[p] * x[rows[p]]
        x[j] = b[plan.order[j]] = rest * pivots[j]


@subroutine
def factorize_static(
    plan: Elimination, entries: np.ndarray, sizes: np.ndarray, factors: np.ndarray, work: np.ndarray
) -> float:
    """Fill `factors`, and return the rms error of a solution, relative to these typical sizes.

    `work` is room for three vectors. The error is NaN if a pivot is zero.
    """
    for p in range(len(factors)):
        factors[p] = 0
    for k in range(len(entries)):
        factors[plan.places[k]] += entries[k]
    _eliminate(plan, factors, work)
    b = work[2]
    for i in range(len(b)):
        b[i] = 0
    for k in range(len(entries)):
        b[plan.entry_rows[k]] += entries[k] * sizes[plan.entry_columns[k]]
    solve_static(plan, factors, b, work)
    squares = 0.0
    for i in range(len(b)):
        miss = (b[i] - sizes[i]) * (1 / sizes[i])
        squares += miss.real**2 + miss.imag**2
    return np.sqrt(squares / len(b))


@compiled
def _factorize_each(
    plan: Elimination, entries: np.ndarray, sizes: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    work = np.empty((3, len(sizes)), factors.dtype)
    errors = np.empty(len(entries))
    for k in range(len(entries)):
        errors[k] = factorize_static(plan, entries[k], sizes, factors[k], work)
    return errors


@subroutine
def _solve_columns(plan: Elimination, factors: np.ndarray, x: np.ndarray) -> None:
    """`solve_static` for all the columns at once, since each alone would wait on its last sum."""
    count = len(plan.rows)
    order = plan.order
    for j in range(len(x)):
        known = x[order[j]]
        for p in range(plan.starts[j], plan.starts[j + 1]):
            later = x[order[plan.rows[p]]]
            for k in range(len(known)):
                later[k] -= factors[p, k] * known[k]
    for j in range(len(x) - 1, -1, -1):
        rest = x[order[j]]
        for p in range(plan.starts[j], plan.starts[j + 1]):
            known = x[order[plan.rows[p]]]
            for k in range(len(rest)):
                rest[k] -= factors[count + p, k] * known[k]
        for k in range(len(rest)):
            rest[k] *= factors[2 * count + j, k]


@compiled
def _solve_each(plan: Elimination, factors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    solutions = columns.copy()
    _solve_columns(plan, factors, solutions)
    return solutions
