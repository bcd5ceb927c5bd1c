"""The slow manifold, its fast fibres and ψ on it.

In: the slow `Modes`, and `Runs` that mark out the region. Out: a `CheckedManifold`.
"""

from romgen._manifold.backward import backward_manifold
from romgen._manifold.backward.march import default_step, march
from romgen._manifold.backward.methods import first_fast_eigenvalue, method_of, series_of
from romgen._manifold.chart import Chart, chart_around, state_scale
from romgen._manifold.eigenfunctions import Eigenfunctions, solve_eigenfunctions
from romgen._manifold.fibres import Fibres, solve_fibres
from romgen._manifold.free_decays import FreeDecays
from romgen._manifold.invariance import ManifoldGraph, solve_manifold
from romgen._manifold.mode_choice import (
    named_modes,
    ranked_modes,
    why_no_modes,
    with_internal_resonances,
)
from romgen._manifold.search import ManifoldSearch
from romgen._manifold.soundness import GOOD_DEFECT, CheckedManifold, Fault

__all__ = [
    "Chart",
    "CheckedManifold",
    "Eigenfunctions",
    "Fault",
    "Fibres",
    "FreeDecays",
    "GOOD_DEFECT",
    "ManifoldGraph",
    "ManifoldSearch",
    "backward_manifold",
    "chart_around",
    "default_step",
    "first_fast_eigenvalue",
    "march",
    "method_of",
    "named_modes",
    "ranked_modes",
    "series_of",
    "solve_eigenfunctions",
    "solve_fibres",
    "solve_manifold",
    "state_scale",
    "why_no_modes",
    "with_internal_resonances",
]
