"""The linearised equations with ∂F/∂x at its mean over the period: GMRES's preconditioner.

That couples no harmonics, so it takes one sparse factorisation of the model's size for each.
What it leaves out changes only the few modes that the nonlinear terms act on.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from romgen._numerics import Solve, factorize
from romgen._ode import elimination_for
from romgen._periodic.system import ForcedSystem

_LARGE = 300  # states, from which the factorisations without pivoting repay loading their code
_ACCURATE = 1e-7  # such a factorisation's error, which must be far below GMRES's tolerance
_ELIMINATIONS: WeakKeyDictionary[ForcedSystem, Any] = WeakKeyDictionary()


def _with_pivoting(n: int, places: np.ndarray, entries: np.ndarray) -> Solve:
    """For a matrix with each row of entries, and a right side in each column."""
    count = len(entries)
    rows, columns = (count * places[:, :, None] + np.arange(count)).reshape(2, -1)
    matrix = sparse.coo_array((entries.T.ravel(), (rows, columns)), shape=(count * n,) * 2)
    solve = factorize(matrix)
    return lambda sides: solve(sides.ravel()).reshape(n, count)


def _factorized(
    system: ForcedSystem, places: np.ndarray, entries: np.ndarray, sizes: np.ndarray
) -> Solve:
    """The same, but a large matrix is pivoted only if it must be, as a structure's first must."""
    n = len(sizes)
    if n < _LARGE:
        return _with_pivoting(n, places, entries)
    if system not in _ELIMINATIONS:
        _ELIMINATIONS[system] = elimination_for(n, *places)
    plan = _ELIMINATIONS[system]
    factors, errors = plan.factorize(entries, sizes)
    failed = np.flatnonzero(~(errors < _ACCURATE))
    pivoted = _with_pivoting(n, places, entries[failed]) if failed.size else None

    def solve(sides: np.ndarray) -> np.ndarray:
        solutions = plan.solve(factors, sides)
        if pivoted is not None:
            solutions[:, failed] = pivoted(sides[:, failed])
        return solutions

    return solve


class MeanEquations:
    """For `count` samples of an orbit whose phase has this rate, and whose states these sizes."""

    def __init__(
        self, system: ForcedSystem, entries: np.ndarray, rate: float, count: int, sizes: np.ndarray
    ) -> None:
        self.entries = entries
        self.rate = rate
        orders = np.arange(count // 2 + 1)
        # Each harmonic's real and imaginary parts lie side by side, as in a complex array.
        self._to_harmonics = np.fft.rfft(np.eye(count)).view(float)
        self._to_samples = self._to_harmonics * np.where(2 * orders % count, 2, 1).repeat(2) / count
        slopes = np.where(2 * orders == count, 0, 1j * rate * orders)  # the samples miss that one
        mass = system.mass.tocoo()
        each = np.hstack([np.outer(slopes, mass.data), np.tile(-entries, (len(orders), 1))])
        places = np.append([mass.row, mass.col], [system.rows, system.columns], axis=1)
        self._solve = _factorized(system, places, each, sizes)

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """The states at the samples, under these forces."""
        coefficients = self._solve((forces.T @ self._to_harmonics).view(complex))
        return self._to_samples @ coefficients.view(float).T
