"""Staircases that the full model never ran, on which overfitted equations run away.

The validation runs are few, so they can miss an instability that one kind of step sets off. Running
away needs no reference to be seen, so candidates can be put through many more steps.
"""

from functools import cached_property

import numpy as np
import xarray

from romgen._fit.correction.judge import STURDINESS, ScoredCorrection
from romgen._fit.data import RunSet, input_scale
from romgen._fit.scoring import stepped_runs

_DRAWS = 2  # on the times of each training run
_STAIRS = 8
_PAST_ENDS = 0.2  # of the range: levels are drawn this far beyond it and clipped
_TOLERANCE = 1e-4  # of a step
_FRAGILE = 0.05  # of the staircases: equations that lose more are worth some accuracy to replace
_STURDIER = 0.5  # of those losses


class Stress:
    """Random staircases over a table's whole range, as long as its training runs."""

    def __init__(self, table: xarray.Dataset, runs: RunSet) -> None:
        offsets = table.input_range.values.T - table.nominal_input.values
        self._low, self._high = offsets / input_scale(table)
        stepped = np.flatnonzero(~runs.is_periodic)
        self._times = [runs.times[run] for run in stepped] * _DRAWS

    @cached_property
    def _pieces(self) -> list[np.ndarray]:
        random = np.random.default_rng(0)
        pieces = []
        for t in self._times:
            shares = random.uniform(-_PAST_ENDS, 1 + _PAST_ENDS, (_STAIRS, len(self._low)))
            levels = self._low + shares.clip(0, 1) * (self._high - self._low)
            held = levels[(_STAIRS * t[:-1] / t[-1]).astype(int)]
            pieces.append(np.stack([held, np.zeros_like(held)], axis=1))
        return pieces

    def lost(self, candidate: ScoredCorrection) -> float:
        """The part of the staircases under which these equations leave their region."""
        dynamics = candidate.equations.dynamics
        inputs = list(zip(self._times, self._pieces, strict=True))
        starts = np.zeros((len(inputs), dynamics.n_states))
        region = candidate.problem.region
        exit_times = stepped_runs(dynamics, region, inputs, starts, candidate.rate, _TOLERANCE)[1]
        return float(np.isfinite(exit_times).mean())

    def sturdy(self, chosen: ScoredCorrection, others: list[ScoredCorrection]) -> ScoredCorrection:
        """The chosen one, unless it is fragile and a far sturdier one is nearly as accurate."""
        lost = self.lost(chosen)
        if lost <= _FRAGILE:
            return chosen
        close = [other for other in others if other.score <= STURDINESS * chosen.score]
        close.sort(key=lambda other: other.score)
        return next((other for other in close if self.lost(other) < _STURDIER * lost), chosen)
