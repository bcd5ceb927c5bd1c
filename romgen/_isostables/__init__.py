"""The isostable coordinates ψ and their gradients I, at any state and as power series.

In: an `Equilibrium` and its `Modes`. Out: `IsostableValues` or a `PowerSeries`.
"""

from romgen._isostables.ensemble import Ensemble, isolate_failures
from romgen._isostables.forward_limit import IsostableValues, isostables
from romgen._isostables.series.inverse import Projection, local_series
from romgen._isostables.series.monomials import Monomials
from romgen._isostables.series.parameterisation import (
    MAX_SAMPLED_ORDER,
    PowerSeries,
    Variables,
    equilibrium_tape,
)
from romgen._isostables.series.resonance import Resonance

__all__ = [
    "Ensemble",
    "IsostableValues",
    "MAX_SAMPLED_ORDER",
    "Monomials",
    "PowerSeries",
    "Projection",
    "Resonance",
    "Variables",
    "equilibrium_tape",
    "isolate_failures",
    "isostables",
    "local_series",
]
