"""A count of the work that a fit has done, which bounds it without reading a clock.

So the same table gives the same surrogate on any machine. The unit is about a nanosecond of one
core, and the costs are rough fits to profiles.
"""

import numpy as np

from romgen._fit.correction.terms import SparseEquations
from romgen._fit.data import RunSet
from romgen._fit.scoring import SimulatedRuns

BUDGET = 1.4e10  # about a quarter of a minute
_CUBES_PER_UNIT = 12  # of a periodic orbit's unknowns, in the dense solves that it takes
_LIMIT = 2.0  # times the budget, after which no refinement is begun or continued


class Effort:
    """The work so far."""

    def __init__(self) -> None:
        self._work = 0.0

    @property
    def spent(self) -> float:
        """As a part of the budget."""
        return self._work / BUDGET

    @property
    def is_exhausted(self) -> bool:
        """Whether the fit must make do with what it has."""
        return self.spent > _LIMIT

    def simulating(self, equations: SparseEquations, simulated: SimulatedRuns) -> None:
        """Count one simulation of some runs, and the measuring of its errors."""
        n = equations.layout.n_states
        each_evaluation = 0.1 * equations.dynamics.rates.operations + 20 * n
        self._work += simulated.evaluations * each_evaluation + 200 * len(simulated.points)
        self._work += np.sum((n * simulated.orbit_samples) ** 3) / _CUBES_PER_UNIT

    def linearising(self, equations: SparseEquations, runs: RunSet, n_residuals: int) -> None:
        """Count the sensitivities and the normal equations of one step."""
        n = equations.layout.n_states
        n_weights = int(equations.active[:n].sum())
        each_sample = equations.dynamics.rates.operations / 3 + n**2 * (40 + n_weights / 12) + 500
        self._work += np.sum((n * runs.orbit_samples) ** 3) / _CUBES_PER_UNIT
        self._work += len(runs.run_of) * each_sample + n_residuals * n_weights * (
            n_weights / 50 + 5
        )

    def regressing(self, equations: SparseEquations) -> None:
        """Count one choice of terms among the candidates."""
        self._work += 1.2e7 * min(equations.layout.n_variables, 10) + 1.5e5 * equations.n_terms
