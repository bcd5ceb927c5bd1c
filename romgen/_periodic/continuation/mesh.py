"""Periodic piecewise polynomials, held by their values at the Radau points of each interval.

Collocation at these points is the Radau IIA method: of order 9 at the ends of the intervals, and
L-stable, so that the multiplier of a stiff direction comes out as zero however wide they are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

STAGES = 5
_SHARE_OF_NEIGHBOUR = 0.7  # of a neighbouring interval's density, which an interval takes on
_MAX_BORROWING = 2  # times its own density

# The Radau points on [−1, 1] are the roots of P_s − P_(s−1). The last is exactly 1.
_ROOTS = np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)
RADAU = np.append(_ROOTS[:-1], 1.0)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(np.append(-1.0, RADAU), STAGES))
# On a unit interval the slopes at the stages are SLOPES @ (stage values − starting value).
SLOPES = (2 * chebyshev.chebvander(RADAU, STAGES - 1) @ chebyshev.chebder(_TO_CHEBYSHEV))[:, 1:]


def starts(values: np.ndarray) -> np.ndarray:
    """The value at which each interval begins: (n_intervals, 1, n_states)."""
    return np.roll(values[:, -1:], 1, axis=0)


def interpolation_weights(local: np.ndarray) -> np.ndarray:
    """From an interval's start and stages to its values at these points of [−1, 1]."""
    return chebyshev.chebvander(local, STAGES) @ _TO_CHEBYSHEV


def _coefficients(values: np.ndarray) -> np.ndarray:
    return _TO_CHEBYSHEV @ np.concatenate([starts(values), values], axis=1)


def interval_errors(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Each interval's last Chebyshev coefficient relative to `size`, which bounds its error."""
    return (np.abs(_coefficients(values)[:, -1]) / size).max(axis=1)


@dataclass(frozen=True)
class Mesh:
    """Time is counted in forcing cycles. Values have the shape (n_intervals, STAGES, n_states)."""

    edges: np.ndarray  # from 0 to the number of cycles in one period

    @property
    def cycles(self) -> int:
        """The number of forcing cycles in one period."""
        return round(self.edges[-1])

    @cached_property
    def widths(self) -> np.ndarray:
        """(n_intervals,)"""
        return np.diff(self.edges)

    @cached_property
    def times(self) -> np.ndarray:
        """The collocation points: (n_intervals, STAGES)."""
        return self.edges[:-1, None] + self.widths[:, None] * (RADAU + 1) / 2

    def evaluate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The periodic function at any times: (*times.shape, n_states)."""
        within = times.ravel() % self.cycles
        interval = np.searchsorted(self.edges[1:-1], within)
        local = 2 * (within - self.edges[interval]) / self.widths[interval] - 1
        basis = chebyshev.chebvander(local, STAGES)[:, None]
        return (basis @ _coefficients(values)[interval]).reshape(*times.shape, -1)

    def split(self, parts: int) -> "Mesh":
        """Each interval cut into equal parts."""
        count = len(self.widths)
        positions = np.arange(count * parts + 1) / parts
        return Mesh(np.interp(positions, np.arange(count + 1), self.edges))

    def twice(self) -> "Mesh":
        """The same intervals over two periods."""
        return Mesh(np.append(self.edges, self.edges[1:] + self.cycles))

    def adapted(self, error_ratios: np.ndarray, min_density: np.ndarray, most: int) -> "Mesh":
        """The mesh on which each interval's error over its target would be 1.

        It has at most `most` intervals a cycle, and at least `min_density` within each present one.
        An interval takes on some of its neighbours' need, since a coefficient can vanish by chance.
        """
        own = error_ratios ** (1 / STAGES) / self.widths
        neighbours = np.maximum(np.roll(own, 1), np.roll(own, -1))
        borrowed = np.minimum(_SHARE_OF_NEIGHBOUR * neighbours, _MAX_BORROWING * own)
        density = np.maximum.reduce([own, borrowed, min_density])
        cumulative = np.append(0.0, np.cumsum(density * self.widths))
        needed = int(np.ceil(cumulative[-1] - 1e-9))  # rounding must not add an interval
        count = min(needed, most * self.cycles)
        return Mesh(np.interp(np.linspace(0, cumulative[-1], count + 1), cumulative, self.edges))
