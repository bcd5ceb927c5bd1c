"""From a table to a surrogate."""

from romgen.fitting._regressor import ChebyshevRegressor

__all__ = ["ChebyshevRegressor"]
