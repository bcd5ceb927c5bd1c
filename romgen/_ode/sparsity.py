"""Which entries of a black-box function's Jacobian can be nonzero."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

_DENSE_UP_TO = 40  # states, up to which a dense Jacobian is too cheap to risk missing an entry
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
    random = np.random.default_rng(0)
    quotient, remainder = np.divmod(np.arange(n), width)
    groupings = (quotient, remainder, (quotient + remainder) % width)
    responds = np.zeros((len(groupings), width, n), dtype=bool)
    for spread in _SPREADS:
        point = x + spread * size * random.uniform(0.1, 1, n)
        inputs = u + spread * np.where(u == 0, 1, u) * random.uniform(0.1, 1, len(u))
        here = function(point, inputs)
        step = size * random.uniform(0.05, 0.1, n)
        if not spread:
            step *= 1e-3  # a narrow domain may hold no other point
        for seen, grouping in zip(responds, groupings, strict=True):
            for group in range(width):
                moved = function(point + step * (grouping == group), inputs)
                seen[group] |= np.isfinite(here) & (moved != here)
    candidates = [np.flatnonzero(rows) for rows in responds[0]]
    columns = []
    for first, second, third in zip(*groupings, strict=True):
        rows = candidates[first]
        columns.append(rows[responds[1, second, rows] & responds[2, third, rows]])
    starts = np.cumsum([0] + [len(rows) for rows in columns])
    return sparse.csc_array((np.ones(starts[-1]), np.concatenate(columns), starts), shape=(n, n))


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
