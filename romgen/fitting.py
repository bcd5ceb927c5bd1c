"""From a table to a surrogate."""

from romgen._fit import ChebyshevRegressor

__all__ = ["ChebyshevRegressor"]
