"""The slow manifold, its fast fibres and ψ on it.

In: the slow `Modes`, and `Runs` that mark out the region. Out: a `ManifoldSolution`.
"""

from romgen._manifold.backward import backward_manifold
from romgen._manifold.backward.march import default_step, march
from romgen._manifold.backward.methods import first_fast_eigenvalue, method_of, series_of
from romgen._manifold.chart import Chart, chart_around
from romgen._manifold.eigenfunctions import Eigenfunctions, solve_eigenfunctions
from romgen._manifold.fibres import Fibres, solve_fibres
from romgen._manifold.invariance import ManifoldGraph
from romgen._manifold.search import (
    FOLD,
    GOOD_DEFECT,
    ManifoldSolution,
    Runner,
    find_manifold,
    runs_within,
)

__all__ = [
    "Chart",
    "Eigenfunctions",
    "FOLD",
    "Fibres",
    "GOOD_DEFECT",
    "ManifoldGraph",
    "ManifoldSolution",
    "Runner",
    "backward_manifold",
    "chart_around",
    "default_step",
    "find_manifold",
    "first_fast_eigenvalue",
    "march",
    "method_of",
    "runs_within",
    "series_of",
    "solve_eigenfunctions",
    "solve_fibres",
]
