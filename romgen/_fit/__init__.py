"""Interpolants of the manifold, and the correction for the fast modes.

In: a table. Out: a `Surrogate`.
"""

from romgen._fit.regressor import ChebyshevRegressor
from romgen._fit.table_fit import fit, lag_counts

__all__ = ["ChebyshevRegressor", "fit", "lag_counts"]
