"""Numerical tools that know nothing of models: linear algebra, Chebyshev bases and the NRMSE."""

from romgen._numerics.chebyshev import (
    Basis,
    full_coefficients,
    smoothness_weights,
    vanishing_features,
)
from romgen._numerics.degree_search import Approximation, Stagnation, foreseen_degree, raise_degree
from romgen._numerics.eigenvalues import find_eigenvalues, is_resonant, least_damping_ratio
from romgen._numerics.eigenvectors import Spectrum, find_spectrum, with_modes_near
from romgen._numerics.error_measures import (
    ACCURACY,
    TOLERANCE,
    check_tolerance,
    least_spread,
    nrmse,
    percent,
    rms,
    spread,
    time_shares,
)
from romgen._numerics.factorizations import cholesky_in_place
from romgen._numerics.fourier import at_phases, differentiation_matrix, harmonics, phases
from romgen._numerics.least_squares import LeastSquares, leading_rows, triangle_of
from romgen._numerics.null_space import InverseIteration, NullSpace
from romgen._numerics.sparse import Solve, factorize, groups, largest
from romgen._numerics.subset_selection import backward_elimination, forward_selection, solve_normal

__all__ = [
    "ACCURACY",
    "Approximation",
    "Basis",
    "InverseIteration",
    "NullSpace",
    "Solve",
    "LeastSquares",
    "Spectrum",
    "Stagnation",
    "TOLERANCE",
    "at_phases",
    "backward_elimination",
    "check_tolerance",
    "cholesky_in_place",
    "differentiation_matrix",
    "factorize",
    "find_eigenvalues",
    "find_spectrum",
    "foreseen_degree",
    "forward_selection",
    "full_coefficients",
    "groups",
    "harmonics",
    "is_resonant",
    "largest",
    "leading_rows",
    "least_damping_ratio",
    "least_spread",
    "nrmse",
    "percent",
    "phases",
    "raise_degree",
    "rms",
    "smoothness_weights",
    "solve_normal",
    "spread",
    "time_shares",
    "triangle_of",
    "vanishing_features",
    "with_modes_near",
]
