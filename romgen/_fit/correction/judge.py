"""Scoring candidate equations by their simulations of the runs."""

from dataclasses import dataclass, replace

import numpy as np

from romgen._fit.correction.effort import Effort
from romgen._fit.correction.equation_error import MAX_WEIGHTS
from romgen._fit.correction.output_error import Iterate, typical_error
from romgen._fit.correction.problem import Problem
from romgen._fit.correction.static_gain import SteadyState
from romgen._fit.correction.terms import SparseEquations
from romgen._fit.data import RunSet
from romgen._fit.scoring import LOST, SimulatedRuns, simulate_runs

STURDINESS = 3  # equations that do not run away are worth this many times the error
_TYPICAL_PER_MEAN = 1.5  # a large input's error is about this many times the mean over all inputs
_HARD_QUANTILE = 0.95  # of the training runs' errors. The few validation runs may miss a weakness.
_HARD_SLACK = 2  # times the accuracy, which those runs are allowed
_HELD_OUT_SLACK = 2  # and this many times more, for the worst periodic orbit that was held out
_STEP_TOLERANCE = (1e-6, 2e-4)  # limits on the solver's, which is a twentieth of the accuracy
_RINGING_STEPS = 20  # and this much less at a resonance, which adds up the errors of many steps


@dataclass(frozen=True, eq=False)
class ScoredCorrection:
    """Equations, and their worst output's NRMSE on the validation runs: its mean and largest."""

    problem: Problem
    equations: SparseEquations
    score: float
    worst: float
    rate: float  # the fastest eigenvalue along the runs
    loses_runs: bool  # some of them leave the region
    hard_runs: float = 0.0  # the error on the harder training runs, if that was worth measuring
    typical: float = 2 * LOST  # a mean that one unlucky run cannot rule, as it can the score
    is_fragile: bool = False  # it loses a training run, and its score is charged for that

    @property
    def n_lags(self) -> int:
        """The number of lags."""
        return self.problem.layout.n_lags

    @property
    def standing(self) -> float:
        """What regressions are compared by. With balanced lags a bad run is a sign, not luck."""
        return self.typical if self.problem.layout.has_own_states else self.score

    @property
    def is_crowded(self) -> bool:
        """Whether the weights are so many that a step is dear, and new terms must replace old."""
        equations = self.equations
        return bool(equations.active[: equations.layout.n_states].sum() > MAX_WEIGHTS / 2)

    @property
    def error(self) -> float:
        """What is compared with the accuracy. The worst run would be too much a matter of luck."""
        return max(min(self.worst, _TYPICAL_PER_MEAN * self.score), self.hard_runs / _HARD_SLACK)

    def as_fragile(self) -> "ScoredCorrection":
        """The same, known to lose a training run. It then reaches no accuracy."""
        if self.is_fragile:
            return self
        return replace(self, score=STURDINESS * self.score, hard_runs=LOST, is_fragile=True)


class Judge:
    """Scores equations for one problem. `tolerance` is the solver's."""

    def __init__(self, problem: Problem, accuracy: float, effort: Effort) -> None:
        self._problem = problem
        self._accuracy = accuracy
        self._effort = effort
        self.tolerance = float(np.clip(accuracy / 20, *_STEP_TOLERANCE))
        if problem.training.is_periodic.any():
            self.tolerance /= _RINGING_STEPS

    def _simulated(self, equations: SparseEquations, runs: RunSet, rate: float) -> SimulatedRuns:
        region = self._problem.region
        simulated = simulate_runs(equations.dynamics, region, runs, rate, self.tolerance)
        self._effort.simulating(equations, simulated)
        return simulated

    def _on_validation(self, equations: SparseEquations, rate: float) -> ScoredCorrection:
        problem = self._problem
        if problem.static_gain is not None and SteadyState.of(equations) is None:
            return ScoredCorrection(problem, equations, 2 * LOST, 2 * LOST, rate, loses_runs=True)
        runs = problem.validation
        simulated = self._simulated(equations, runs, rate)
        errors = _worst_outputs(equations, simulated, runs)
        return ScoredCorrection(
            problem,
            equations,
            score=float(errors.mean()),
            worst=float(errors.max()),
            rate=rate,
            loses_runs=not simulated.kept.all(),
            hard_runs=errors[runs.is_periodic].max(initial=0) / _HELD_OUT_SLACK,
            typical=typical_error(errors),
        )

    def _with_training(self, found: ScoredCorrection, simulated: SimulatedRuns) -> ScoredCorrection:
        runs = self._problem.training
        if not simulated.kept.all():
            return found.as_fragile()
        if found.error > self._accuracy:
            return found
        errors = _worst_outputs(found.equations, simulated, runs)
        # The orbits near a resonance's peak are few, and set its folds. None of them is luck.
        steady = _HARD_SLACK * errors[runs.is_periodic].max(initial=0)
        hard = float(np.quantile(errors, _HARD_QUANTILE))
        return replace(found, hard_runs=max(hard, steady, found.hard_runs))

    def scored(self, equations: SparseEquations, rate: float | None = None) -> ScoredCorrection:
        """The training runs are simulated only if the validation runs reach the accuracy.

        `rate` is the equations' fastest, if that is known.
        """
        if rate is None:
            rate = self._problem.fastest_rate(equations.dynamics)
        found = self._on_validation(equations, rate)
        if found.error > self._accuracy:
            return found
        return self._with_training(found, self._simulated(equations, self._problem.training, rate))

    def scored_iterate(self, iterate: Iterate) -> ScoredCorrection:
        """`scored`, for equations whose training runs are at hand."""
        found = self._on_validation(iterate.equations, iterate.rate)
        return self._with_training(found, iterate.simulated)


def _worst_outputs(
    equations: SparseEquations, simulated: SimulatedRuns, runs: RunSet
) -> np.ndarray:
    """The worst output's NRMSE in each run."""
    return np.minimum(simulated.errors(equations.dynamics, runs).max(axis=1), LOST)
