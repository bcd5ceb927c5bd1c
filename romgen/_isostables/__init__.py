"""The isostable coordinates ψ and their gradients I, at any state and as power series.

In: an `Equilibrium` and its `Modes`. Out: `IsostableValues` or a `PowerSeries`.
"""

from romgen._isostables.ensemble import Ensemble, surviving
from romgen._isostables.forward_limit import isostables
from romgen._isostables.series.inverse import local_expansion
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
    "MAX_SAMPLED_ORDER",
    "Monomials",
    "PowerSeries",
    "Resonance",
    "Variables",
    "equilibrium_tape",
    "isostables",
    "local_expansion",
    "surviving",
]
