"""The terms and their weights for one choice of lags, judged on runs that were held out."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from romgen._fit.correction.effort import Effort
from romgen._fit.correction.equation_error import MAX_WEIGHTS, EquationErrorFit
from romgen._fit.correction.judge import Judge, ScoredCorrection
from romgen._fit.correction.output_error import Iterate, OutputErrorFit
from romgen._fit.correction.problem import Problem
from romgen._fit.correction.regression_samples import RegressionSamples
from romgen._fit.correction.resizing import Pruning, grown
from romgen._fit.correction.static_gain import with_exact_gain
from romgen._fit.correction.terms import SparseEquations
from romgen._fit.options import FitOptions

NEAR_ACCURACY = 2  # times the accuracy: more terms may yet reach it, and little is lost if not
_WORTHWHILE = 0.85  # more terms must leave no more than this of the score
_PATIENCE = 2  # rounds of regression in a row that may fail to
_ASTRAY_ROUND = 0.5  # what one counts for if its simulations are unstable
_STALLED = 0.92  # a step that leaves this much of the training error ends a refinement
_RAPID = 0.6  # and one that leaves less than this is not counted
_MIN_GROWTH = 6  # terms that are added to an equation at once, or half as many as it has
_SIZE_CHARGE = 0.97  # added terms that leave more than this of the error are taken out again
_CAUTION = 3  # after added terms have made it worse, this many times fewer are tried
_IDLE_RISE = 0.04  # terms that together lower the error by less than this are idle
_VALIDATION_NOISE = 1.2  # the factor by which a score may differ by luck
# Short of the accuracy, halving the operations may add a tenth to the error.
_ERROR_PER_SAVING = 0.15
_MAX_RISE = 2.0  # of the error in one pruning, as the linearised problem holds only so far
_SMALLEST_BATCH = 0.04  # of the terms
_LEAST_SAVING = 0.025  # of the operations: less is not worth a try, or after a failure twice that
_MOSTLY_KNOWN = 0.6  # of the operations: with more in the manifold's terms, pruning saves little
_REPAIR_STEPS = 2  # after a pruning


def _is_astray(found: ScoredCorrection, best: ScoredCorrection) -> bool:
    """Whether more terms simulate unstably, as they may until the last that is needed is there."""
    return found.loses_runs or found.standing > _VALIDATION_NOISE * best.standing


class Refinement:
    """Holds the best equations so far for one problem, and improves them on request.

    `seen` is told of every candidate, and may end the work by raising.
    """

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        effort: Effort,
        seen: Callable[[ScoredCorrection], None],
    ) -> None:
        self._problem = problem
        self._options = options
        self._effort = effort
        self._seen = seen
        self._judge = Judge(problem, options.accuracy, effort)
        self._iterate: Iterate | None = None
        self._failed_growths = 0
        self.misses = 0  # rounds of growth in a row that did not pay
        self.best = self.finished(self._regressed())
        self._least_score = self.best.score

    @property
    def is_accurate(self) -> bool:
        """Whether the best equations reach the accuracy."""
        return self.best.error <= self._options.accuracy

    @property
    def _trusts_regression(self) -> bool:
        """Whether the rates' samples say more of the weights than the outputs' can.

        In the model's own states the regression has no bias. With that many weights, a bold step
        on the output error would trade its rates for the luck of a few sensitive runs.
        """
        return self._problem.layout.has_own_states and self.best.is_crowded

    def _regressed(self) -> ScoredCorrection:
        """The best of the regressions with more and more terms.

        In the model's own states they tend to the true equations, however the first ones simulate.
        """
        patience = np.inf if self._problem.layout.has_own_states else _PATIENCE
        fit = EquationErrorFit(self._problem, self._options.accuracy)
        estimator = self._options.estimator
        best = None
        stalled = 0.0
        for equations in fit.growing():
            self._effort.regressing(equations)
            if estimator is not None:
                equations = fit.by_estimator(equations, estimator)
            found = self._judge.scored(equations)
            self._seen(found)
            if best is None or found.standing < _WORTHWHILE * best.standing:
                best = found
                stalled = 0.0
            else:
                stalled += _ASTRAY_ROUND if _is_astray(found, best) else 1
            if best.error <= self._options.accuracy or stalled >= patience:
                break
        assert best is not None
        return best

    @cached_property
    def _fit(self) -> OutputErrorFit:
        tolerance = self._judge.tolerance
        return OutputErrorFit(self._problem, tolerance, self._effort, self._trusts_regression)

    def _descended(self, iterate: Iterate, steps: int) -> tuple[ScoredCorrection, Iterate] | None:
        """Where some steps on the output error lead. None if the start is too poor to take any."""
        if iterate.loss == np.inf:
            return None
        while steps and (following := self._fit.improved(iterate)) is not None:
            iterate.release()
            left = following.loss / iterate.loss
            iterate = following
            if left > _STALLED or self._effort.is_exhausted:
                break
            if left > _RAPID or iterate.loss < self._options.accuracy:
                steps -= 1
        found = self._judge.scored_iterate(iterate)
        self._seen(found)
        return found, iterate

    def _is_within(self, found: ScoredCorrection, iterate: Iterate, rise: float) -> bool:
        """Whether the error has risen by no more than this factor, from short of the accuracy.

        The validation runs are few, so they may differ a little more, if the training runs agree.
        """
        assert self._iterate is not None
        scores = found.score / max(self.best.score, 1e-300)
        losses = iterate.loss / max(self._iterate.loss, 1e-300)
        has_drifted = found.score > rise * _VALIDATION_NOISE * self._least_score
        return bool(np.sqrt(scores * losses) <= rise and not (has_drifted or self.is_accurate))

    def _try(self, equations: SparseEquations, steps: int, rise: float) -> bool:
        """Refine these equations, and take them if they are accurate or within this rise."""
        result = self._descended(Iterate(self._fit, equations), steps)
        if result is None:
            return False
        found = result[0]
        if found.error <= self._options.accuracy or self._is_within(*result, rise):
            self.best, self._iterate = result
            self._least_score = min(rise * self._least_score, found.score)
            return True
        return False

    def refine(self, steps: int) -> None:
        """Move the weights to lower the error of whole simulations."""
        if self._options.estimator is not None:
            return
        start = Iterate(self._fit, self.best.equations)
        result = self._descended(start, 0 if self.is_accurate else steps)
        if result is None:
            return
        self._iterate = start
        if not start.simulated.kept.all():
            self.best = self.best.as_fragile()
            self._least_score = self.best.score
        if result[0].score < self.best.score or self._is_within(*result, rise=1):
            self.best, self._iterate = result
            self._least_score = self.best.score

    def grow(self, steps: int) -> bool:
        """Add terms and refine. Returns whether that paid."""
        # Exchanging terms is dear, and for a last small gain it seldom beats such a regression.
        is_near = self.best.score < NEAR_ACCURACY * self._options.accuracy
        is_done = is_near and self._trusts_regression
        if self._iterate is None or self.is_accurate or is_done or self._effort.is_exhausted:
            self.misses += 1
            return False
        equations = self.best.equations
        n = equations.layout.n_states
        if self.best.is_crowded:
            self._drop_idle_terms()
        size = int(self.best.equations.active[:n].sum())
        wanted = max(_MIN_GROWTH, size // (2 * n)) // _CAUTION**self._failed_growths
        count = min(wanted, (MAX_WEIGHTS - size) // n)
        if count < 1:
            self.misses += 1
            return False
        before = self.best.score * self._iterate.loss
        self._effort.regressing(equations)
        larger = grown(self._iterate, RegressionSamples(self._problem), count)
        self._iterate.release()
        if not self._try(larger, steps, _SIZE_CHARGE):
            self._failed_growths += 1
        has_paid = self.best.score * self._iterate.loss < _WORTHWHILE**2 * before
        self.misses = 0 if has_paid else self.misses + 1
        return has_paid

    def _drop_idle_terms(self) -> None:
        assert self._iterate is not None
        pruning = Pruning.of(self._iterate)
        count = pruning.removable(_IDLE_RISE)
        if count > 2 * _SMALLEST_BATCH * self.best.equations.n_terms:
            self._try(pruning.without(count), 1, 1 + 2 * _IDLE_RISE)

    def prune(self, until: float) -> list[ScoredCorrection]:
        """Remove terms in batches, until this part of the budget is spent. Returns each stage.

        The error stays within the accuracy if that was reached, and else near what it was.
        """
        accuracy = self._options.accuracy
        stages: list[ScoredCorrection] = []
        known = self._problem.known.operations / self.best.equations.polynomial.operations
        if self.best.is_crowded and known > _MOSTLY_KNOWN:
            return stages
        caution = 1.0
        while self._iterate is not None and caution > 0.2 and self._effort.spent < until:
            best = self.best
            room = max(accuracy / max(best.error, 1e-300), 1)
            pruning = Pruning.of(self._iterate)
            count = int(caution * pruning.removable(min(room, _MAX_RISE) - 1 + _IDLE_RISE))
            if count < max(1, _SMALLEST_BATCH * best.equations.n_terms):
                break
            smaller = pruning.without(count)
            saving = best.equations.dynamics.operations / smaller.dynamics.operations
            if saving < 1 + _LEAST_SAVING / caution:
                break
            if self._try(smaller, _REPAIR_STEPS, saving**_ERROR_PER_SAVING):
                stages.append(self.best)
            else:
                caution /= 2
        return stages

    def finished(self, candidate: ScoredCorrection) -> ScoredCorrection:
        """A candidate for this problem, with its steady gain made exact unless that spoils it."""
        if self._options.estimator is not None:
            return candidate
        equations = with_exact_gain(candidate.equations, self._problem.static_gain)
        exact = self._judge.scored(equations, candidate.rate)
        if candidate.is_fragile:
            exact = exact.as_fragile()
        is_spoilt = exact.score > _MAX_RISE * max(candidate.score, self._options.accuracy)
        is_spoilt |= exact.is_fragile and not candidate.is_fragile
        return candidate if is_spoilt else exact
