"""Interpolants of the manifold, and the correction for the fast modes.

In: a table. Out: a `Surrogate`.
"""

from romgen._fit.fitted import Fitted
from romgen._fit.options import FitOptions
from romgen._fit.regressor import ChebyshevRegressor
from romgen._fit.table_fit import TableFit, fit

__all__ = ["ChebyshevRegressor", "FitOptions", "Fitted", "TableFit", "fit"]
