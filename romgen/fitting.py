"""The scikit-learn estimator with which `romgen.fit` interpolates a table."""

from romgen._fit import ChebyshevRegressor

__all__ = ["ChebyshevRegressor"]
