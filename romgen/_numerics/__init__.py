"""Numerical tools that know nothing of models: linear algebra, Chebyshev bases and the NRMSE."""

from romgen._numerics.chebyshev import (
    Basis,
    full_coefficients,
    smoothness_weights,
    vanishing_features,
)
from romgen._numerics.degree_search import Approximation, Stagnation, raise_degree
from romgen._numerics.eigenvalues import find_eigenvalues
from romgen._numerics.eigenvectors import Spectrum, find_spectrum
from romgen._numerics.error_measures import TOLERANCE, check_tolerance, nrmse, percent
from romgen._numerics.least_squares import leading_rows, reduced_problem, triangle_of
from romgen._numerics.sparse import Solve, factorize, groups, largest

__all__ = [
    "Approximation",
    "Basis",
    "Solve",
    "Spectrum",
    "Stagnation",
    "TOLERANCE",
    "check_tolerance",
    "factorize",
    "find_eigenvalues",
    "find_spectrum",
    "full_coefficients",
    "groups",
    "largest",
    "leading_rows",
    "nrmse",
    "percent",
    "raise_degree",
    "reduced_problem",
    "smoothness_weights",
    "triangle_of",
    "vanishing_features",
]
