"""The stable fixed point, the conservation laws and the slow modes.

In: `Equations` and an initial state. Out: an `Equilibrium`, and its `Modes`.
"""

from romgen._equilibrium.equilibrium import Equilibrium, find_equilibrium
from romgen._equilibrium.errors import eigenvalue_text
from romgen._equilibrium.modes import (
    CLEAR_GAP,
    MAX_DIMENSIONS,
    MAX_SLOW_DIMENSIONS,
    USABLE_GAP,
    Modes,
    chosen_modes,
    dimensions_by_gap,
    slow_modes,
    spectral_gaps,
)
from romgen._equilibrium.probes import scattered
from romgen._equilibrium.root import newton
from romgen._equilibrium.transient import signs

__all__ = [
    "CLEAR_GAP",
    "Equilibrium",
    "MAX_DIMENSIONS",
    "MAX_SLOW_DIMENSIONS",
    "Modes",
    "USABLE_GAP",
    "chosen_modes",
    "dimensions_by_gap",
    "eigenvalue_text",
    "find_equilibrium",
    "newton",
    "scattered",
    "signs",
    "slow_modes",
    "spectral_gaps",
]
