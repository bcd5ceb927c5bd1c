"""Choosing the lags, the terms and the ridge by simulating runs that were held out of the fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._fit.data import Records
from romgen._fit.equation_error import EquationErrorFit
from romgen._fit.lags import LagFitter, Lags
from romgen._fit.output_error import output_error_steps
from romgen._fit.scoring import simulate_runs
from romgen._fit.terms import Correction, term_sets
from romgen._support import report_progress
from surrogates._internal import Dynamics, Region

TARGET_NRMSE = 1e-3  # a held-out score at which more terms or lags are not worth their cost
RELAXED_NRMSE = 0.005  # the same, past the usual number of lags
POOR_NRMSE = 0.02
_MANY_SAMPLES = 80_000
IMPROVEMENT_PER_LAG = 1.25  # the factor by which the score must fall for each further lag
_SMALL_SIGNALS = 0.2  # the weight of the linearisation's worst error in the band
_STAGE = "Fitting the correction"


@dataclass(frozen=True)
class ScoredCorrection:
    """A correction and its held-out score."""

    correction: Correction
    score: float


def _by_score(candidate: ScoredCorrection) -> float:
    return candidate.score


def _smallest_good(rungs: list[ScoredCorrection]) -> ScoredCorrection:
    """The first candidate whose score is near the best."""
    return next(rung for rung in rungs if rung.score <= 1.1 * min(map(_by_score, rungs)))


@dataclass(frozen=True)
class Selector:
    """`fitting` runs give the weights, and `choosing` runs decide between candidates."""

    plain: Dynamics
    region: Region
    fitting: Records
    choosing: Records
    metric: np.ndarray
    estimator: Any

    def held_out(self, dynamics: Dynamics) -> float:
        """The score of these equations: their mean NRMSE on the choosing runs."""
        trial = simulate_runs(dynamics, self.region, self.choosing)
        return float(trial.errors(dynamics, self.choosing, self.metric).mean())

    def _judged(self, correction: Correction) -> ScoredCorrection:
        return ScoredCorrection(correction, self.held_out(correction.dynamics))

    def _first_minimum(self, corrections: Iterator[Correction]) -> ScoredCorrection:
        """Go on through the corrections while each is clearly better than the last."""
        best = self._judged(next(corrections))
        for found in map(self._judged, corrections):
            if found.score > 0.9 * best.score:
                return min(best, found, key=_by_score)
            best = found
        return best

    def _regressed(self, lags: Lags) -> list[ScoredCorrection]:
        """Climb the ladder of terms while the held-out score improves, or is poor."""
        regression = EquationErrorFit(self.plain, lags, self.fitting, self.metric)
        rungs: list[ScoredCorrection] = []
        for terms in term_sets(self.plain.flow.centre, lags):
            if self.estimator is None:
                rungs.append(self._first_minimum(regression.ridge_fits(terms)))
            else:
                rungs.append(self._judged(regression.estimator_fit(terms, self.estimator)))
            latest = rungs[-1].score
            before = min(map(_by_score, rungs[:-1]), default=np.inf)
            if latest < TARGET_NRMSE / 3 or (latest > 0.9 * before and before < POOR_NRMSE):
                break
        return rungs

    def _refined(self, best: ScoredCorrection) -> ScoredCorrection:
        if self.estimator is not None or best.score < TARGET_NRMSE / 2:
            return best
        misses = 0
        for correction in output_error_steps(
            best.correction, self.region, self.fitting, self.metric
        ):
            found = self._judged(correction)
            best, misses = (found, 0) if found.score < best.score else (best, misses + 1)
            if misses > 3:
                break
        return best

    def choose(self, fitter: LagFitter, counts: list[int]) -> ScoredCorrection:
        """The best correction, with the fewest of these counts of lags that does the job."""

        def merit(rungs: list[ScoredCorrection]) -> float:
            small_signals = _SMALL_SIGNALS * rungs[0].correction.terms.lags.error
            return max(_smallest_good(rungs).score, small_signals)

        found: dict[int, list[ScoredCorrection]] = {}
        for count in counts:
            report_progress(_STAGE, len(found), len(counts) + 1)
            found[count] = self._regressed(fitter.best(count))
            chosen = min(found, key=lambda n: merit(found[n]) * IMPROVEMENT_PER_LAG**n)
            enough = TARGET_NRMSE if count < 2 + 2 * fitter.n_inputs else RELAXED_NRMSE
            if merit(found[count]) < enough or count - chosen >= 2 + fitter.n_inputs // 2:
                break
        rungs = found[chosen]
        if _smallest_good(rungs).score > 2 * POOR_NRMSE and self.fitting.q.size <= _MANY_SAMPLES:
            # A poor regression says little about which terms will do best once they are refined.
            best = _smallest_good([self._refined(rung) for rung in rungs[-3:]])
        else:
            best = self._refined(_smallest_good(rungs))
        report_progress(_STAGE, 1, 1)
        return best
