"""Choosing the size of the equations.

1. Scout: for more and more lags, regress, refine and add terms, all briefly.
2. Take the fewest lags that reach the accuracy, or after which more gain little, and go on adding
   terms while that pays.
3. Prune the terms while the error stays within the accuracy, or near the best that was reached.
4. If the result runs away under many new staircases, take a sturdier candidate.

Each stage also ends when its part of the budget of work is spent.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from romgen._fit.correction.effort import Effort
from romgen._fit.correction.judge import ScoredCorrection
from romgen._fit.correction.problem import Problem, Problems
from romgen._fit.correction.refinement import NEAR_ACCURACY, Refinement
from romgen._fit.correction.stress import Stress
from romgen._fit.options import FitOptions
from romgen._numerics import ACCURACY
from romgen._support import OutOfTimeError, report_progress

_LAG_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11, 16)
IMPROVEMENT_PER_LAG = 1.2  # the factor by which the score must fall, unless it is poor
POOR_NRMSE = 0.005  # a score above this is worth more lags and more work
_HOPELESS = 30  # times the best score so far: no refinement would make up for that
_SCOUTING_STEPS = 2  # of refinement, for each set of terms
_SCOUTING_ROUNDS = 2  # of adding terms
_FINAL_STEPS = 4  # of refinement for each set of terms, once the lags are chosen
# The parts of the budget after which scouting and growing end, and by which pruning may go on.
_SCOUTING_ENDS = 0.55
_GROWING_ENDS = 0.9
_PRUNING_LASTS = 0.3
_POOR_OVERTIME = 1.7  # times the budget, while the score is poor
_STAGE = "Fitting the correction"


def _merit(candidate: ScoredCorrection) -> float:
    """The score, with a charge for each lag that is the smaller the poorer the score is."""
    charge = (IMPROVEMENT_PER_LAG - 1) * POOR_NRMSE / max(candidate.score, POOR_NRMSE)
    return candidate.score * (1 + charge) ** candidate.n_lags


class Selector:
    """Searches the sizes. `candidates` keeps the best at each size, for the report.

    `rival` is the score of a fit that is already at hand. Little is spent on scouts far above it.
    """

    def __init__(self, problems: Problems, options: FitOptions, rival: float = np.inf) -> None:
        self._rival = rival
        self._problems = problems
        self._options = options
        self._effort = Effort()
        self._best_seen: ScoredCorrection | None = None
        self._scouts: list[Refinement] = []
        self.candidates: list[ScoredCorrection] = []
        self.timed_out = False

    def _lag_counts(self) -> tuple[list[int], bool]:
        """The numbers of balanced lags to try, and whether to try the model's own states."""
        problems = self._problems
        lags = self._options.lags
        n_independent = int(problems.table.attrs["n_independent"])
        room = self._options.most_lags(n_independent, problems.dimension, problems.n_integrators)
        most = min(room, problems.n_balanced)
        least = 0 if problems.dimension or not most else 1
        counts = {min(count, most) for count in _LAG_COUNTS if count >= least}
        if lags is not None:
            counts = {min(lags, most)}
        has_own = 0 < problems.n_own <= room and lags in (None, problems.n_own)
        return sorted(count for count in counts if not has_own or count < problems.n_own), has_own

    def _seen(self, candidate: ScoredCorrection) -> None:
        """Keep the best so far, for when the time runs out."""
        if self._best_seen is None or candidate.score < self._best_seen.score:
            self._best_seen = candidate
        report_progress(_STAGE, min(99, int(100 * self._effort.spent)), 100)

    def _may_go_on(self, part: float, score: float) -> bool:
        return self._effort.spent < part * (_POOR_OVERTIME if score > POOR_NRMSE else 1)

    @property
    def _least_score(self) -> float:
        return min([self._rival, *(scout.best.score for scout in self._scouts)])

    def _is_promising(self, scout: Refinement) -> bool:
        return scout.best.score < _HOPELESS * max(self._least_score, self._options.accuracy)

    def _begun(self, problems: list[Problem]) -> Refinement:
        """Whichever of these problems regresses best, briefly refined."""
        regressed = [Refinement(p, self._options, self._effort, self._seen) for p in problems]
        scout = min(regressed, key=lambda refinement: refinement.best.score)
        if self._is_promising(scout):
            scout.refine(_SCOUTING_STEPS)
        self._scouts.append(scout)
        return scout

    def _grow_briefly(self, scout: Refinement) -> None:
        for _ in range(_SCOUTING_ROUNDS):
            if not (self._is_promising(scout) and scout.grow(_SCOUTING_STEPS)):
                break
        self._close_in(scout)
        self.candidates.append(scout.best)

    def _close_in(self, scout: Refinement) -> None:
        """Near the accuracy, a little more work may spare the next size's lags."""
        accuracy = self._options.accuracy
        is_due = False  # one more round at the last one's pace would reach it
        while accuracy < (before := scout.best.error) < NEAR_ACCURACY * accuracy:
            patience = min(_SCOUTING_ROUNDS, self._patience(scout.best))
            if scout.misses >= patience and not is_due:
                return
            scout.grow(_FINAL_STEPS)
            is_due = scout.best.error**2 / before <= accuracy

    @cached_property
    def _scouted(self) -> Refinement:
        """The most promising choice of lags.

        The model's own states come first, so that no lack of time can leave them untried. They
        get more terms only if fewer lags will not do.
        """
        counts, has_own = self._lag_counts()
        own = self._begun([self._problems.own()]) if has_own else None
        allowance = _SCOUTING_ENDS + self._effort.spent / 2
        best_balanced = np.inf
        misses = 0
        for count in counts:
            least = self._least_score
            if self._scouts and not self._may_go_on(allowance, least):
                break
            scout = self._begun(self._problems.balanced(count))
            self._grow_briefly(scout)
            if scout.is_accurate:
                self.candidates += [] if own is None else [own.best]
                return scout
            merit = _merit(scout.best)
            misses = 0 if merit < best_balanced else misses + 1
            best_balanced = min(best_balanced, merit)
            if misses >= 2 and least < POOR_NRMSE:
                break
        if own is not None:
            self._grow_briefly(own)
        return min(self._scouts, key=lambda scout: (not scout.is_accurate, _merit(scout.best)))

    def _patience(self, best: ScoredCorrection) -> int:
        """How many rounds of growth in a row may gain little."""
        if best.score > POOR_NRMSE:
            return 4
        return 1 if best.error < NEAR_ACCURACY * ACCURACY else 2

    def _completed(self, chosen: Refinement) -> ScoredCorrection:
        while not chosen.is_accurate and self._may_go_on(_GROWING_ENDS, chosen.best.score):
            if chosen.misses >= self._patience(chosen.best):
                break
            chosen.grow(_FINAL_STEPS)
        self.candidates.append(chosen.best)
        self.candidates += chosen.prune(until=self._effort.spent + _PRUNING_LASTS)
        best = self._sturdy(chosen.best)
        owner = next(scout for scout in self._scouts if scout.best.problem is best.problem)
        return owner.finished(best)

    def _sturdy(self, best: ScoredCorrection) -> ScoredCorrection:
        """Steps are in a band from zero, and are safe to repeat if no state accumulates."""
        problem = best.problem
        table = self._problems.table
        if table.band.values[0] or problem.static_gain is None or self._problems.n_integrators:
            return best
        return Stress(table, problem.training).sturdy(best, self.candidates)

    def _within_time(self, stage: Callable[[], ScoredCorrection]) -> ScoredCorrection:
        try:
            if not self.timed_out:
                return stage()
        except OutOfTimeError:
            self.timed_out = True
        assert self._best_seen is not None, "the deadline is checked once there is a candidate"
        return self._best_seen

    def scout(self) -> ScoredCorrection:
        """The best brief fit, which shows about how good the complete one will be."""
        return self._within_time(lambda: self._scouted.best)

    def choose(self) -> ScoredCorrection:
        """The smallest equations that reach the accuracy, or else the best for their size."""
        chosen = self._within_time(lambda: self._completed(self._scouted))
        report_progress(_STAGE, 1, 1)
        return chosen
