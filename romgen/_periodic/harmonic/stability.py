"""Which orbits from harmonic balance are stable, by their Floquet multipliers."""

import contextlib

import numpy as np

from romgen._periodic.continuation.monodromy import DENSE_UP_TO, SolveFailed
from romgen._periodic.continuation.orbits import MULTIPLIER_NOISE
from romgen._periodic.harmonic.balance import RESOLVED, Balance
from romgen._periodic.harmonic.samples import SIZE, Harmonic
from romgen._periodic.harmonic.sweep_problem import BalancedProblem
from surrogates import RomgenError

_STRIDE = 4  # of a large model's orbits: those between two that agree are taken to agree too


def _is_stable(balance: Balance, orbit: Harmonic) -> bool:
    size = float(orbit.p[SIZE])
    problem = BalancedProblem(
        balance.system, "amplitude", 0.0, size, orbit.frequency, RESOLVED, balance.offset
    )
    return bool(np.abs(problem.multipliers(orbit, size)).max() <= 1 + MULTIPLIER_NOISE)


def stabilities_along(balance: Balance, orbits: list[Harmonic]) -> list[bool | None]:
    """Whether each is stable. None from the first whose multipliers cannot be computed."""
    stride = 1 if len(balance.system.equilibrium) <= DENSE_UP_TO else _STRIDE
    found: list[bool | None] = [None] * len(orbits)
    with contextlib.suppress(SolveFailed, RomgenError):  # too many modes outlast a period
        found[0] = _is_stable(balance, orbits[0])
        for first in range(0, len(orbits) - 1, stride):
            last = min(first + stride, len(orbits) - 1)
            found[last] = _is_stable(balance, orbits[last])
            for k in range(first + 1, last):
                agree = found[first] == found[last]
                found[k] = found[last] if agree else _is_stable(balance, orbits[k])
    return found
