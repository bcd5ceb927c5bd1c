"""From a table to a surrogate."""

from romgen._fit.regressor import ChebyshevRegressor

__all__ = ["ChebyshevRegressor"]
