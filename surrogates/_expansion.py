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


def shifted_chebyshev(q: np.ndarray, centre: np.ndarray, degree: int) -> np.ndarray:
    """S_n and its derivative along each axis: (2, dimension, degree + 2, n_points).

    With o_n = T_n(−centre), Chebyshev's recurrence becomes

        S_{n+1} = 2 (q − centre) S_n + 2 o_n q − S_{n−1},

    in which S_0 counts as zero.
    """
    table = np.zeros((2, q.shape[1], degree + 2, len(q)))
    value, slope = table
    twice = 2 * (q - centre).T
    value[:, 1] = q.T
    slope[:, 1] = 1.0
    before = np.ones((len(centre), 1))
    origin = -centre[:, None]
    for n in range(1, degree):
        value[:, n + 1] = twice * value[:, n] + 2 * origin * q.T - value[:, n - 1]
        slope[:, n + 1] = twice * slope[:, n] + 2 * (value[:, n] + origin) - slope[:, n - 1]
        following = -2 * centre[:, None] * origin - before
        before = origin
        origin = following
    value[:, 0] = 1.0
    return table


def chart_basis(
    q: np.ndarray, centre: np.ndarray, degree: int, along: int | None = None
) -> np.ndarray:
    """φ_j at the rows of q, or its derivative along one axis: (n_points, n_terms)."""
    return _products(shifted_chebyshev(q, centre, degree), degree, along)


def _products(table: np.ndarray, degree: int, along: int | None) -> np.ndarray:
    """φ_j from the table of S_n, with the factor of the axis `along` differentiated."""
    values, slopes = table
    dimension = len(values)
    powers = graded_powers(dimension, degree)
    factors = [slopes[axis] if axis == along else values[axis] for axis in range(dimension)]
    product = factors[0][powers[:, 0]]
    for axis in range(1, dimension):
        product *= factors[axis][powers[:, axis]]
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
        table = shifted_chebyshev(q, self.centre, self.degree)
        value, *slopes = (
            _products(table, self.degree, along) @ self.coefficients.T
            for along in (None, *range(len(self.centre)))
        )
        return value, np.stack(slopes, axis=-1)


Expansion = ChebyshevExpansion  # the name in surrogates that were pickled with romgen 0.1
