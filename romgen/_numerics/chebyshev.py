"""Polynomials on the chart that vanish at the fixed point, orthonormal on given points."""

import numpy as np
from scipy import linalg

from romgen._numerics.least_squares import triangle_of
from surrogates._internal import chart_basis, graded_powers, n_terms


def vanishing_features(
    q: np.ndarray, centre: np.ndarray, degree: int, order: int, along: int | None = None
) -> np.ndarray:
    """The φ_j that vanish at q = 0 to this order (0, 1 or 2), or their slopes along an axis."""
    features = chart_basis(q, centre, degree, along)
    d = len(centre)
    if order < 2:
        return features[:, order:]
    return features[:, 1 + d :] - features[:, 1 : 1 + d] @ _slopes(centre, degree)


def _slopes(centre: np.ndarray, degree: int) -> np.ndarray:
    """The slopes at q = 0 of the φ_j of degree two or more: (dimension, count)."""
    origin = np.zeros((1, len(centre)))
    d = len(centre)
    return np.array([chart_basis(origin, centre, degree, axis)[0, 1 + d :] for axis in range(d)])


def full_coefficients(
    weights: np.ndarray, centre: np.ndarray, degree: int, order: int
) -> np.ndarray:
    """The coefficients of every φ_j, (n_terms, ...), from those of `vanishing_features`."""
    full = np.zeros((n_terms(len(centre), degree), *weights.shape[1:]), dtype=weights.dtype)
    full[len(full) - len(weights) :] = weights
    if order == 2:
        full[1 : 1 + len(centre)] = -np.tensordot(_slopes(centre, degree), weights, 1)
    return full


def smoothness_weights(dimension: int, degree: int, count: int) -> np.ndarray:
    """A weight for each of the last `count` φ_j that grows as their second derivative does."""
    degrees = graded_powers(dimension, degree).sum(axis=1)
    return (1.0 + degrees[len(degrees) - count :]) ** 2


class Basis:
    """`values` (n_points, size) has orthonormal columns in the mean, with `slopes` along each axis.

    Polynomials that are tiny on the points but large elsewhere in the box are damped, not scaled
    up, so coefficients stay moderate on a region that fills little of its box.
    """

    def __init__(self, q: np.ndarray, centre: np.ndarray, degree: int, order: int) -> None:
        self.q = q
        self.centre = centre
        self.degree = degree
        self.order = order
        features = vanishing_features(q, centre, degree, order)
        self.size = features.shape[1]
        rough = smoothness_weights(len(centre), degree, self.size)
        stacked = np.vstack([features / np.sqrt(len(q)), np.diag(1e-11 * rough)])
        self._inverse = linalg.solve_triangular(triangle_of(stacked), np.eye(self.size))
        self.values = features @ self._inverse
        self.slopes = np.array(
            [
                vanishing_features(q, centre, degree, order, axis) @ self._inverse
                for axis in range(len(centre))
            ]
        )
        self.smoothness_weights = rough[:, None] * self._inverse

    def rates(self, velocity: np.ndarray) -> np.ndarray:
        """The functions' time derivatives where dq/dt = velocity."""
        return np.einsum("apm,pa->pm", self.slopes, velocity)

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        """The coefficients of the φ_j for weights (size, ...) of these functions."""
        plain = np.tensordot(self._inverse, weights, 1)
        return full_coefficients(plain, self.centre, self.degree, self.order)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The weights whose function is nearest to these values at the points."""
        return np.tensordot(self.values.T, values, 1) / len(self.q)
