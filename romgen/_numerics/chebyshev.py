"""Polynomials in the reduced coordinates q that vanish at the fixed point, q = 0.

The φ_j are the runtime's products of Chebyshev polynomials. `vanishing_order` is the order of the
zero at q = 0: with 1 the value vanishes there, with 2 the slope does too, and with 0 neither.
"""

import functools

import numpy as np
from scipy import linalg

from romgen._numerics.least_squares import triangle_of
from surrogates._internal import chart_basis, graded_powers, n_terms

_DAMPING = 1e-11  # on roughness: enough to bound the polynomials that the points leave free


def vanishing_features(
    q: np.ndarray, centre: np.ndarray, degree: int, vanishing_order: int, along: int | None = None
) -> np.ndarray:
    """The φ_j made to vanish to this order, or their slopes along an axis: (n_points, count)."""
    features = chart_basis(q, centre, degree, along)
    d = len(centre)
    if vanishing_order < 2:
        return features[:, vanishing_order:]
    higher = features[:, 1 + d :]
    if not higher.size:
        return higher
    linear = features[:, 1 : 1 + d]
    return linalg.blas.dgemm(-1.0, linear, _slopes(centre, degree), 1.0, higher, overwrite_c=True)


def _slopes(centre: np.ndarray, degree: int) -> np.ndarray:
    """The slopes at q = 0 of the φ_j of degree two or more: (dimension, count)."""
    return _kept_slopes(tuple(centre.tolist()), degree)


@functools.lru_cache(maxsize=64)
def _kept_slopes(centre: tuple[float, ...], degree: int) -> np.ndarray:
    d = len(centre)
    slopes = [chart_basis(np.zeros((1, d)), np.array(centre), degree, axis) for axis in range(d)]
    return np.vstack(slopes)[:, 1 + d :]


def full_coefficients(
    weights: np.ndarray, centre: np.ndarray, degree: int, vanishing_order: int
) -> np.ndarray:
    """The coefficients of every φ_j, (n_terms, ...), from those of `vanishing_features`."""
    full = np.zeros((n_terms(len(centre), degree), *weights.shape[1:]), dtype=weights.dtype)
    full[len(full) - len(weights) :] = weights
    if vanishing_order == 2:
        full[1 : 1 + len(centre)] = -np.tensordot(_slopes(centre, degree), weights, 1)
    return full


def smoothness_weights(dimension: int, degree: int, count: int) -> np.ndarray:
    """A weight for each of the last `count` φ_j that grows as their second derivative does."""
    degrees = graded_powers(dimension, degree).sum(axis=1)
    return (1.0 + degrees[len(degrees) - count :]) ** 2


class Basis:
    """Polynomials that are orthonormal in the mean over the points q.

    `values` is (n_points, size), and `slopes` is (dimension, n_points, size).
    Polynomials that are tiny on the points but large elsewhere in the box are damped, not scaled
    up, so coefficients stay moderate on a region that fills little of its box.
    """

    def __init__(
        self, q: np.ndarray, centre: np.ndarray, degree: int, vanishing_order: int
    ) -> None:
        self.q = q
        self.centre = centre
        self.degree = degree
        self.vanishing_order = vanishing_order
        features = vanishing_features(q, centre, degree, vanishing_order)
        self.size = features.shape[1]
        roughness = smoothness_weights(len(centre), degree, self.size)
        stacked = np.vstack([features / np.sqrt(len(q)), np.diag(_DAMPING * roughness)])
        self._inverse = linalg.solve_triangular(triangle_of(stacked), np.eye(self.size))
        self.values = features @ self._inverse
        axes = range(len(centre))
        slopes = (vanishing_features(q, centre, degree, vanishing_order, axis) for axis in axes)
        self.slopes = np.array([slope @ self._inverse for slope in slopes])
        self.smoothness_weights = roughness[:, None] * self._inverse

    def rates(self, velocity: np.ndarray) -> np.ndarray:
        """The functions' time derivatives where dq/dt = velocity."""
        return np.einsum("apm,pa->pm", self.slopes, velocity)

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        """The coefficients of the φ_j for weights (size, ...) of these functions."""
        of_features = np.tensordot(self._inverse, weights, 1)
        return full_coefficients(of_features, self.centre, self.degree, self.vanishing_order)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The weights whose function is nearest to these values at the points."""
        return np.tensordot(self.values.T, values, 1) / len(self.q)
