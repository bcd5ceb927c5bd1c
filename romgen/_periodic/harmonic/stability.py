"""Which orbits from harmonic balance are stable, by their Floquet multipliers."""

import contextlib

import numpy as np

from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import MULTIPLIER_NOISE
from romgen._periodic.harmonic.balance import RESOLVED, Balance
from romgen._periodic.harmonic.samples import SIZE, Harmonic
from romgen._periodic.harmonic.sweep_problem import BalancedProblem
from surrogates import RomgenError


def _is_stable(balance: Balance, orbit: Harmonic) -> bool:
    size = float(orbit.p[SIZE])
    problem = BalancedProblem(
        balance.system, "amplitude", 0.0, size, orbit.frequency, RESOLVED, balance.offset
    )
    return bool(np.abs(problem.multipliers(orbit, size)).max() <= 1 + MULTIPLIER_NOISE)


def stabilities_along(balance: Balance, orbits: list[Harmonic]) -> list[bool | None]:
    """Whether each is stable. None from the first whose multipliers cannot be computed."""
    found: list[bool | None] = [None] * len(orbits)
    with contextlib.suppress(SolveFailed, RomgenError):  # too many modes outlast a period
        for k, orbit in enumerate(orbits):
            found[k] = _is_stable(balance, orbit)
    return found
