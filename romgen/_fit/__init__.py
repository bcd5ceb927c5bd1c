"""Interpolants of the manifold, and the correction for the fast modes.

In: a table. Out: a `Surrogate`.
"""

from romgen._fit.correction.levenberg_marquardt import LevenbergMarquardt
from romgen._fit.correction.resizing import Pruning
from romgen._fit.correction.sensitivity import LinearisedSegments
from romgen._fit.correction.terms import DEGREE_DISCOUNT, Layout, SparseEquations, degrees
from romgen._fit.fitted import Fitted
from romgen._fit.options import FitOptions
from romgen._fit.regressor import ChebyshevRegressor
from romgen._fit.scoring import fastest_rate
from romgen._fit.table_fit import TableFit, fit

__all__ = [
    "ChebyshevRegressor",
    "DEGREE_DISCOUNT",
    "FitOptions",
    "Fitted",
    "Layout",
    "LevenbergMarquardt",
    "LinearisedSegments",
    "Pruning",
    "SparseEquations",
    "TableFit",
    "degrees",
    "fastest_rate",
    "fit",
]
