"""Dense polynomials in the manifold's coordinates q: value(q) = Σ_j C_j φ_j(q).

The φ_j are products, over the axes, of

    S_0 = 1,    S_n(q) = T_n(q − centre) − T_n(−centre),

with T_n the Chebyshev polynomials. They are ordered by total degree, so that a lower degree is a
prefix of a higher one, and all but the first are exactly zero at the fixed point, q = 0.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

_ROWS_AT_ONCE = 2048  # bounds the memory that the features take
_CACHED_VALUES = 16_000  # products that are formed at once, so that they stay in the cache


def n_terms(dimension: int, degree: int) -> int:
    """How many φ_j have at most this total degree."""
    return math.comb(dimension + degree, dimension)


@functools.cache
def graded_powers(dimension: int, degree: int) -> np.ndarray:
    """The exponents of φ_j along each axis: (n_terms, dimension)."""
    rows = [
        [axes.count(axis) for axis in range(dimension)]
        for total in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(dimension), total)
    ]
    return np.array(rows, dtype=np.int64).reshape(len(rows), dimension)


def shifted_chebyshev(
    q: np.ndarray, centre: np.ndarray, degree: int, with_slopes: bool = False
) -> np.ndarray:
    """S_n along each axis, and if asked its derivative: (1 or 2, dimension, degree + 2, n_points).

    With o_n = T_n(−centre), Chebyshev's recurrence becomes

        S_{n+1} = 2 (q − centre) S_n + 2 o_n q − S_{n−1},

    in which S_0 counts as zero.
    """
    table = np.zeros((1 + with_slopes, degree + 2, q.shape[1], len(q)))
    value = table[0]
    slope = table[-1]
    twice = np.ascontiguousarray(2 * (q - centre).T)
    slope[1] = 1.0
    value[1] = q.T
    before = np.ones((len(centre), 1))
    origin = -centre[:, None]
    for n in range(1, degree):
        value[n + 1] = twice * value[n] + 2 * origin * value[1] - value[n - 1]
        if with_slopes:
            slope[n + 1] = twice * slope[n] + 2 * (value[n] + origin) - slope[n - 1]
        following = -2 * centre[:, None] * origin - before
        before = origin
        origin = following
    value[0] = 1.0
    return table.swapaxes(1, 2)


def chart_basis(
    q: np.ndarray, centre: np.ndarray, degree: int, along: int | None = None
) -> np.ndarray:
    """φ_j at the rows of q, or its derivative along one axis: (n_points, n_terms)."""
    return _products(shifted_chebyshev(q, centre, degree, along is not None), degree, along)


def _products(table: np.ndarray, degree: int, along: int | None) -> np.ndarray:
    """φ_j from the table of S_n, with the factor of the axis `along` differentiated."""
    _, dimension, _, n_points = table.shape
    powers = graded_powers(dimension, degree)
    factors = [table[int(axis == along), axis] for axis in range(dimension)]
    product = np.empty((len(powers), n_points))
    count = 1 + _CACHED_VALUES // (1 + n_points)
    for start in range(0, len(powers), count):
        some = powers[start : start + count]
        part = factors[0][some[:, 0]]
        for axis in range(1, dimension):
            part *= factors[axis][some[:, axis]]
        product[start : start + count] = part
    return product.T


@dataclass(frozen=True)
class ChebyshevExpansion:
    """A vector function of the reduced coordinates q."""

    centre: np.ndarray  # (dimension,)
    degree: int
    coefficients: np.ndarray  # (n_values, n_terms)

    def features(self, q: np.ndarray, along: int | None = None) -> np.ndarray:
        """φ_j at each row, or its derivative along one axis."""
        return chart_basis(q, self.centre, self.degree, along)

    def __call__(self, q: np.ndarray, along: int | None = None) -> np.ndarray:
        """The value at each row, (n_points, n_values), or its derivative along one axis."""
        values = np.empty((len(q), len(self.coefficients)))
        for start in range(0, len(q), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            values[rows] = self.features(q[rows], along) @ self.coefficients.T
        return values

    def with_slopes(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the Jacobian, for little more than the cost of one."""
        table = shifted_chebyshev(q, self.centre, self.degree, with_slopes=True)
        value, *slopes = (
            _products(table, self.degree, along) @ self.coefficients.T
            for along in (None, *range(len(self.centre)))
        )
        return value, np.stack(slopes, axis=-1)


Expansion = ChebyshevExpansion  # the name in surrogates that were pickled with romgen 0.1
