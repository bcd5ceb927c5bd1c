"""The interpolant: a polynomial whose degree is chosen by held-out error."""

from typing import Any

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from romgen._numerics import (
    full_coefficients,
    reduced_problem,
    smoothness_weights,
    vanishing_features,
)
from surrogates._internal import ChebyshevExpansion, n_terms

_MAX_TERMS = 1400
_MAX_DEGREE = 72
_HELD_OUT = 8  # one sample in this many


class ChebyshevRegressor(RegressorMixin, BaseEstimator):
    """Least squares in Chebyshev polynomials of bounded total degree, on scattered samples.

    The degree is the lowest whose rms error on held-out samples is within `tolerance` of the
    targets' rms, or within 1.5 times the best error found. `domain` is (low, high), by default the
    samples' bounding box. With `vanishing` 1 or 2, the polynomial is zero at X = 0, and with 2 its
    slope is too. `damping` keeps the coefficients small where the samples leave them free. After
    `fit`, `degree_` and `held_out_error_` hold the outcome.
    """

    def __init__(
        self,
        tolerance: float = 1e-7,
        domain: Any = None,
        vanishing: int = 0,
        damping: float = 1e-12,
    ) -> None:
        self.tolerance = tolerance
        self.domain = domain
        self.vanishing = vanishing
        self.damping = damping

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any) -> "ChebyshevRegressor":
        """Choose the degree, then fit to all the samples."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=float)
        low, high = (X.min(axis=0), X.max(axis=0)) if self.domain is None else self.domain
        middle = (np.asarray(high) + low) / 2
        self._half = np.where(np.greater(high, low), (np.asarray(high) - low) / 2, 1.0)
        self._origin = 0 * middle if self.vanishing else middle
        centre = (middle - self._origin) / self._half
        q = (X - self._origin) / self._half
        targets = y.reshape(len(y), -1).astype(float)
        self._flat = y.ndim == 1
        self.degree_, self.held_out_error_ = self._choose(q, centre, targets)
        weights = linalg.solve_triangular(*self._factor(q, centre, targets, self.degree_))
        coefficients = full_coefficients(weights, centre, self.degree_, self.vanishing)
        self.expansion_ = ChebyshevExpansion.of_chart(centre, self.degree_, coefficients.T.copy())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The polynomial at each row."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=float)
        values = self.expansion_((X - self._origin) / self._half)
        return values[:, 0] if self._flat else values

    def _factor(
        self, q: np.ndarray, centre: np.ndarray, targets: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """R and Qᵀ targets. Their leading rows solve the problem at every lower degree too."""
        features = vanishing_features(q, centre, degree, self.vanishing)
        damping = (
            self.damping
            * np.sqrt(len(q))
            * smoothness_weights(len(centre), degree, features.shape[1])
        )
        return reduced_problem(features, targets, damping)

    def _choose(self, q: np.ndarray, centre: np.ndarray, targets: np.ndarray) -> tuple[int, float]:
        d = len(centre)
        lowest = max(self.vanishing, 1)
        held = np.random.default_rng(0).permutation(len(q)) % _HELD_OUT == _HELD_OUT - 1
        size = np.sqrt(np.mean(targets**2))
        if not held.any() or size == 0:
            return lowest, 0.0
        room = min(_MAX_TERMS, (~held).sum() / 2)
        top = max([lowest, *(n for n in range(_MAX_DEGREE + 1) if n_terms(d, n) <= room)])
        errors: dict[int, float] = {}
        for ceiling in sorted({max(lowest, top // 4), max(lowest, (3 * top) // 5), top}):
            before = min(errors.values(), default=np.inf)
            triangle, projected = self._factor(q[~held], centre, targets[~held], ceiling)
            features = vanishing_features(q[held], centre, ceiling, self.vanishing)
            orthonormal = linalg.solve_triangular(triangle, features.T, trans="T").T
            misfit = targets[held]
            used = 0
            for degree in range(lowest, ceiling + 1):
                count = len(triangle) - n_terms(d, ceiling) + n_terms(d, degree)
                misfit = misfit - orthonormal[:, used:count] @ projected[used:count]
                errors[degree] = float(np.sqrt(np.mean(misfit**2)) / size)
                used = count
            if min(errors.values()) <= self.tolerance or min(errors.values()) > 0.7 * before:
                break
        enough = max(self.tolerance, 1.5 * min(errors.values()))
        return next((degree, error) for degree, error in errors.items() if error <= enough)
