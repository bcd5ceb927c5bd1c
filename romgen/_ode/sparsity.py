"""Which entries of a black-box function's Jacobian can be nonzero."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

_DENSE_UP_TO = 40  # states, up to which a dense Jacobian is too cheap to risk missing an entry
_MIN_GROUPED = 8  # states, below which a check costs most of what grouping the columns saves
# How far the points lie from x, in units of each state's size. A switch may hide a term near x.
_SPREADS = (0.0, 0.1, 1.0, -1.0, 10.0, -10.0)


def detect_pattern(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    x: np.ndarray,
    u: np.ndarray,
    size: np.ndarray,
) -> sparse.csc_array:
    """The pattern seen at a few random points around x. Small systems count as dense.

    Columns are moved together in groups, by their quotient and their remainder modulo √n, and by
    the sum of those. A row depends on a column only if it responds to all three of its groups, so
    O(√n) calls find a slightly generous pattern.
    """
    n = len(x)
    if n <= _DENSE_UP_TO:
        return sparse.csc_array(np.ones((n, n)))
    width = math.isqrt(n) + 1
    quotient, remainder = np.divmod(np.arange(n), width)
    groupings = (quotient, remainder, (quotient + remainder) % width)
    responds = _responses(function, x, u, size, groupings, width)
    candidates = [np.flatnonzero(rows) for rows in responds[0]]
    columns = []
    for first, second, third in zip(*groupings, strict=True):
        rows = candidates[first]
        columns.append(rows[responds[1, second, rows] & responds[2, third, rows]])
    starts = np.cumsum([0] + [len(rows) for rows in columns])
    return sparse.csc_array((np.ones(starts[-1]), np.concatenate(columns), starts), shape=(n, n))


def likely_pattern(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    x: np.ndarray,
    u: np.ndarray,
    size: np.ndarray,
) -> sparse.csc_array | None:
    """The entries that were seen to be nonzero, for a small system that counts as dense.

    It is None for any other system, and where grouping the columns would save too little.
    """
    n = len(x)
    if not _MIN_GROUPED <= n <= _DENSE_UP_TO:
        return None
    (responds,) = _responses(function, x, u, size, [np.arange(n)], n)
    pattern = sparse.csc_array(responds.T.astype(float))
    n_groups = column_groups(pattern).max() + 1
    return pattern if n_groups <= n // 2 else None


def _responses(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    x: np.ndarray,
    u: np.ndarray,
    size: np.ndarray,
    groupings: Sequence[np.ndarray],
    n_groups: int,
) -> np.ndarray:
    """Whether moving a group of states ever changes a row: (grouping, group, row)."""
    n = len(x)
    random = np.random.default_rng(0)
    responds = np.zeros((len(groupings), n_groups, n), dtype=bool)
    for spread in _SPREADS:
        point = x + spread * size * random.uniform(0.1, 1, n)
        inputs = u + spread * np.where(u == 0, 1, u) * random.uniform(0.1, 1, len(u))
        here = function(point, inputs)
        step = size * random.uniform(0.05, 0.1, n)
        if not spread:
            step *= 1e-3  # a narrow domain may hold no other point
        for seen, grouping in zip(responds, groupings, strict=True):
            for group in range(n_groups):
                moved = function(point + step * (grouping == group), inputs)
                seen[group] |= np.isfinite(here) & (moved != here)
    return responds


def column_groups(pattern: sparse.csc_array) -> np.ndarray:
    """A group for each column, such that no two columns of a group share a row."""
    groups = np.zeros(pattern.shape[1], dtype=int)
    taken: list[set[int]] = [set() for _ in range(pattern.shape[0])]
    for column in range(pattern.shape[1]):
        rows = pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]]
        used = set().union(*(taken[row] for row in rows))
        group = next(g for g in range(len(used) + 1) if g not in used)
        groups[column] = group
        for row in rows:
            taken[row].add(group)
    return groups
