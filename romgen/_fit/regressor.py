"""The interpolant: a polynomial whose degree is chosen by held-out error."""

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from romgen._numerics import (
    LeastSquares,
    foreseen_degree,
    full_coefficients,
    smoothness_weights,
    vanishing_features,
)
from romgen._support import whole_number
from surrogates._internal import ArgumentError, ChebyshevExpansion, n_terms, real_array

_MAX_TERMS = 1400  # the factorisation costs their square for each sample
_MAX_DEGREE = 72  # the limit in one dimension, where the terms are few at any degree
_SAMPLES_PER_TERM = 2  # with fewer, least squares comes near to interpolation, and is unstable
_HELD_OUT = 8  # one sample in this many: enough to rank the degrees, and few are lost to the fit
_NEAR_BEST = 1.5  # a lower degree is preferred if its error is within this factor of the best
_STAGNANT = 0.7  # a range of degrees that leaves more of the error than this is the last
_TO_SPARE = 1.15  # the factor on a foreseen degree, since the errors fall ever more slowly


class ChebyshevRegressor(RegressorMixin, BaseEstimator):
    """Least squares in Chebyshev polynomials of bounded total degree, on scattered samples.

    This scikit-learn estimator chooses its own degree. It takes the lowest whose rms error on
    held-out samples is within `tolerance` of the targets' rms, or within 1.5 times the best error
    found. `romgen.fit` uses it to interpolate a table.

    Parameters
    ----------
    tolerance : float, default 1e-7
        The relative error to aim for.
    domain : (low, high), optional
        The box on which the polynomials are orthogonal. Each corner is one number, or one for each
        feature. By default it is the samples' bounding box.
    vanishing : {0, 1, 2}, default 0
        With 1, the polynomial is zero at X = 0. With 2, its slope there is zero too.
    damping : float, default 1e-12
        The weight of a penalty on roughness. It keeps the coefficients small where the samples
        leave them free.

    Attributes
    ----------
    degree_ : int
        The total degree that was chosen.
    held_out_error_ : float
        The rms error at that degree, relative to the targets' rms. With fewer than eight samples
        none is held out, the degree is the lowest, and this is 0.
    coefficients_ : ndarray of shape (n_targets, n_terms)
        The coefficients, in order of total degree. Each term is a product of Chebyshev polynomials
        on the domain, one for each feature. A factor that is not constant is taken less its value
        at the domain's centre, or at X = 0 if `vanishing` is 1 or 2.
    n_features_in_ : int
        The number of columns of X.

    Examples
    --------
    >>> import numpy as np
    >>> from romgen.fitting import ChebyshevRegressor
    >>> X = np.linspace(-1, 2, 100)[:, None]
    >>> regressor = ChebyshevRegressor().fit(X, X[:, 0] ** 3 - 1)
    >>> regressor.degree_
    3
    >>> regressor.predict([[0.5]]).round(6)
    array([-0.875])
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
        """Choose the degree, then fit to all the samples.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The points.
        y : array_like of shape (n_samples,) or (n_samples, n_targets)
            The values there. All the targets share one degree, so give them like sizes.

        Returns
        -------
        ChebyshevRegressor
            This estimator, fitted.

        Raises
        ------
        RomgenError
            If a parameter of the estimator is not valid, or the data have masked entries.
        ValueError
            If scikit-learn refuses the data.

        Examples
        --------
        >>> import numpy as np
        >>> from romgen.fitting import ChebyshevRegressor
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> regressor = ChebyshevRegressor(tolerance=1e-6).fit(X, np.exp(X[:, 0]))
        >>> regressor.held_out_error_ < 1e-6
        True
        """
        _require_non_negative(self.tolerance, "tolerance")
        _require_non_negative(self.damping, "damping")
        whole_number(self.vanishing, "vanishing", 0, 2)
        _require_unmasked(X, "X")
        _require_unmasked(y, "y")
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=float)
        low, high = self._corners(X)
        middle = (high + low) / 2
        self._half_width = np.where(high > low, (high - low) / 2, 1.0)
        self._origin = np.zeros_like(middle) if self.vanishing else middle
        self._centre = self._scaled(middle)
        self._flat = y.ndim == 1

        q = self._scaled(X)
        targets = y.reshape(len(y), -1).astype(float)
        held = np.random.default_rng(0).permutation(len(q)) % _HELD_OUT == _HELD_OUT - 1
        problem, errors = self._scored_degrees(q, targets, held)
        enough = max(self.tolerance, _NEAR_BEST * min(errors.values()))
        self.degree_ = next(degree for degree, error in errors.items() if error <= enough)
        self.held_out_error_ = errors[self.degree_]
        features = self._features(q[held], self.degree_)
        weights = problem.leading(features.shape[1]).with_rows(features, targets[held]).solution()
        coefficients = full_coefficients(weights, self._centre, self.degree_, self.vanishing)
        self.coefficients_ = coefficients.T.copy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Evaluate the polynomial.

        Parameters
        ----------
        X : array_like of shape (n_points, n_features)
            The points. Beyond the samples the polynomial soon loses its accuracy.

        Returns
        -------
        ndarray of shape (n_points,) or (n_points, n_targets)
            The values, with as many axes as `y` had.

        Raises
        ------
        RomgenError
            If X has masked entries.
        ValueError
            If the estimator is not fitted, or scikit-learn refuses X.

        Examples
        --------
        >>> import numpy as np
        >>> from romgen.fitting import ChebyshevRegressor
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> ChebyshevRegressor().fit(X, np.exp(X[:, 0])).predict([[1.0]]).round(4)
        array([2.7183])
        """
        check_is_fitted(self)
        _require_unmasked(X, "X")
        X = validate_data(self, X, reset=False, dtype=float)
        polynomial = ChebyshevExpansion(self._centre, self.degree_, self.coefficients_)
        values = polynomial(self._scaled(X))
        return values[:, 0] if self._flat else values

    def _scaled(self, X: np.ndarray) -> np.ndarray:
        """Coordinates in which the domain is two wide along each axis."""
        return (X - self._origin) / self._half_width

    def _corners(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner of the domain."""
        if self.domain is None:
            return X.min(axis=0), X.max(axis=0)
        refusal = ArgumentError(
            f"domain is {self.domain!r}. Give (low, high) with low ≤ high, each one number or "
            f"one for each of the {X.shape[1]} features."
        )
        try:
            low, high = (np.broadcast_to(real_array(c, "domain"), X.shape[1]) for c in self.domain)
        except (TypeError, ValueError):
            raise refusal from None
        if (low > high).any():
            raise refusal
        return low, high

    def _features(self, q: np.ndarray, degree: int) -> np.ndarray:
        return vanishing_features(q, self._centre, degree, self.vanishing)

    def _problem(self, q: np.ndarray, targets: np.ndarray, degree: int) -> LeastSquares:
        """The fit at this degree. Its leading parts are those at the lower degrees."""
        features = self._features(q, degree)
        roughness = smoothness_weights(q.shape[1], degree, features.shape[1])
        return LeastSquares.damped(features, targets, self.damping * np.sqrt(len(q)) * roughness)

    def _misfits(
        self, problem: LeastSquares, q: np.ndarray, targets: np.ndarray, degrees: range
    ) -> dict[int, float]:
        """The rms error on other samples at each degree, up to the problem's own."""
        d = q.shape[1]
        features = self._features(q, degrees[-1])
        orthonormal = linalg.solve_triangular(problem.triangle, features.T, trans="T").T
        n_omitted = n_terms(d, degrees[-1]) - features.shape[1]  # the terms that do not vanish
        misfit = targets.copy()
        errors = {}
        start = 0
        for degree in degrees:
            stop = n_terms(d, degree) - n_omitted
            misfit -= orthonormal[:, start:stop] @ problem.projected[start:stop]
            errors[degree] = _rms(misfit)
            start = stop
        return errors

    def _scored_degrees(
        self, q: np.ndarray, targets: np.ndarray, held: np.ndarray
    ) -> tuple[LeastSquares, dict[int, float]]:
        """The fit to the samples that are not `held`, and each degree's relative error on those.

        Three ever wider ranges of degrees are scored, and between them any that promises to do.
        """
        lowest = max(self.vanishing, 1)
        size = _rms(targets)
        fitted = q[~held], targets[~held]
        if not held.any() or size == 0:
            return self._problem(*fitted, lowest), {lowest: 0.0}
        max_terms = min(_MAX_TERMS, (~held).sum() / _SAMPLES_PER_TERM)
        highest = max(
            (n for n in range(_MAX_DEGREE + 1) if n_terms(q.shape[1], n) <= max_terms), default=0
        )
        ceilings = {max(lowest, n) for n in (highest // 4, (3 * highest) // 5, highest)}
        best = np.inf
        foreseen = np.inf

        def scored(ceiling: int) -> tuple[LeastSquares, dict[int, float]]:
            problem = self._problem(*fitted, ceiling)
            misfits = self._misfits(problem, q[held], targets[held], range(lowest, ceiling + 1))
            return problem, {degree: misfit / size for degree, misfit in misfits.items()}

        for ceiling in sorted(ceilings):
            if _TO_SPARE**2 * foreseen < ceiling:
                problem, errors = scored(math.ceil(_TO_SPARE * foreseen))
                if min(errors.values()) <= self.tolerance:
                    break
            problem, errors = scored(ceiling)
            previous_best = best
            best = min(errors.values())
            if best <= self.tolerance or best > _STAGNANT * previous_best:
                break
            ends = {degree: errors[degree] for degree in ((lowest + ceiling) // 2, ceiling)}
            foreseen = foreseen_degree(ends, self.tolerance) if len(ends) > 1 else np.inf
        return problem, errors


def _rms(values: np.ndarray) -> float:
    return float(np.linalg.norm(values) / np.sqrt(values.size))


def _require_non_negative(value: Any, what: str) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not 0 <= float(value) < np.inf:
        raise ArgumentError(f"{what} is {value!r}. Give one finite number, zero or more.")


def _require_unmasked(values: Any, what: str) -> None:
    """scikit-learn would read the numbers under the mask."""
    if np.ma.is_masked(values):
        raise ArgumentError(f"{what} has masked entries. Fill them in, or leave those rows out.")
