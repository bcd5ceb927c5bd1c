"""Choosing the lags, the terms and the ridge by simulating runs that were held out of the fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._fit.data import Records
from romgen._fit.equation_error import Regression
from romgen._fit.lags import LagFitter, Lags
from romgen._fit.output_error import refinements
from romgen._fit.scoring import try_out
from romgen._fit.terms import Correction, term_ladder
from romgen._support.progress import report_progress
from surrogates._parts import Dynamics, Region

_GOOD_ENOUGH = 1e-3  # a held-out score at which more terms or lags are not worth their cost
_FAIR = 0.005  # the same, past the usual number of lags
_POOR = 0.02
_MANY_SAMPLES = 80_000
_WORTH_A_LAG = 1.25  # the factor by which the score must fall for each further lag
_SMALL_SIGNALS = 0.2  # the weight of the linearisation's worst error in the band
_STAGE = "Fitting the correction"


@dataclass(frozen=True)
class Candidate:
    """A correction and its held-out score."""

    correction: Correction
    score: float


def _by_score(candidate: Candidate) -> float:
    return candidate.score


def _smallest_good(rungs: list[Candidate]) -> Candidate:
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
        trial = try_out(dynamics, self.region, self.choosing)
        return float(trial.errors(dynamics, self.choosing, self.metric).mean())

    def _judged(self, correction: Correction) -> Candidate:
        return Candidate(correction, self.held_out(correction.dynamics))

    def _first_minimum(self, corrections: Iterator[Correction]) -> Candidate:
        """Go on through the corrections while each is clearly better than the last."""
        best = self._judged(next(corrections))
        for found in map(self._judged, corrections):
            if found.score > 0.9 * best.score:
                return min(best, found, key=_by_score)
            best = found
        return best

    def _regressed(self, lags: Lags) -> list[Candidate]:
        """Climb the ladder of terms while the held-out score improves, or is poor."""
        regression = Regression(self.plain, lags, self.fitting, self.metric)
        rungs: list[Candidate] = []
        for terms in term_ladder(self.plain.flow.centre, lags):
            if self.estimator is None:
                rungs.append(self._first_minimum(regression.ridge_fits(terms)))
            else:
                rungs.append(self._judged(regression.estimator_fit(terms, self.estimator)))
            latest, before = rungs[-1].score, min(map(_by_score, rungs[:-1]), default=np.inf)
            if latest < _GOOD_ENOUGH / 3 or (latest > 0.9 * before and before < _POOR):
                break
        return rungs

    def _refined(self, best: Candidate) -> Candidate:
        if self.estimator is not None or best.score < _GOOD_ENOUGH / 2:
            return best
        misses = 0
        for correction in refinements(best.correction, self.region, self.fitting, self.metric):
            found = self._judged(correction)
            best, misses = (found, 0) if found.score < best.score else (best, misses + 1)
            if misses > 3:
                break
        return best

    def choose(self, fitter: LagFitter, counts: list[int]) -> Candidate:
        """The best correction, with the fewest of these counts of lags that does the job."""

        def merit(rungs: list[Candidate]) -> float:
            small_signals = _SMALL_SIGNALS * rungs[0].correction.terms.lags.error
            return max(_smallest_good(rungs).score, small_signals)

        found: dict[int, list[Candidate]] = {}
        for count in counts:
            report_progress(_STAGE, len(found), len(counts) + 1)
            found[count] = self._regressed(fitter.best(count))
            chosen = min(found, key=lambda n: merit(found[n]) * _WORTH_A_LAG**n)
            enough = _GOOD_ENOUGH if count < 2 + 2 * fitter.n_inputs else _FAIR
            if merit(found[count]) < enough or count - chosen >= 2 + fitter.n_inputs // 2:
                break
        rungs = found[chosen]
        if _smallest_good(rungs).score > 2 * _POOR and self.fitting.q.size <= _MANY_SAMPLES:
            # A poor regression says little about which terms will do best once they are refined.
            best = _smallest_good([self._refined(rung) for rung in rungs[-3:]])
        else:
            best = self._refined(_smallest_good(rungs))
        report_progress(_STAGE, 1, 1)
        return best
