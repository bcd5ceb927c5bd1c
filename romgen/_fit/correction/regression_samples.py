"""Samples of the training runs, weighted so that a regression's residual stands for its effect.

A residual in a state's rate moves that state for as long as the residual lasts, or until the state
forgets it. So a slow state's equation heeds the slow runs most, and a fast state's heeds all alike.
Samples are grouped by time scale, and each equation has its own weight for each group.
"""

from collections.abc import Iterator

import numpy as np

from romgen._fit.correction.problem import Problem
from romgen._fit.data import RESOLVED_STEP, SMALL_RUN
from romgen._support import on_spare_cores

_SAMPLES = 5000
_MANY_SAMPLES = 12_000  # for a regression that has no bias, and so can use many more terms
_SCALE_RATIO = 5  # between the sampling intervals of one group and the next
_LASTING = 5  # sampling intervals, for which a residual keeps its sign


class RegressionSamples:
    """`rows` of the training runs, and `weights` of shape (sample, equation) for their squares."""

    def __init__(self, problem: Problem, many: bool = False) -> None:
        runs = problem.training
        self._layout = problem.layout
        rows, shares = runs.thinned(runs.sample_shares, _MANY_SAMPLES if many else _SAMPLES)
        longest = runs.intervals.max()
        intervals = np.maximum(runs.intervals[rows], min(longest, RESOLVED_STEP / runs.top))
        group_of = np.floor(np.log(longest / intervals) / np.log(_SCALE_RATIO))
        order = np.argsort(group_of, kind="stable")
        groups, starts, counts = np.unique(group_of[order], return_index=True, return_counts=True)
        self.rows = rows[order]
        self._groups = list(map(slice, starts, starts + counts))

        weights = shares[order] / (runs.sizes[runs.run_of[self.rows]] + SMALL_RUN) ** 2
        self._common = weights / weights.sum()
        lasting = _LASTING * longest / _SCALE_RATIO ** (groups + 0.5)
        effects = 1 / (problem.rates[:, None] + 1 / lasting)
        effects = np.vstack([effects, np.ones((runs.y.shape[1], len(groups)))])
        self._of_groups = (effects / effects.max(axis=1, keepdims=True)) ** 2
        self.weights = self._common[:, None] * np.repeat(self._of_groups, counts, axis=1).T

    def squares(self, values: np.ndarray) -> np.ndarray:
        """The weighted sum of squares of each equation's column."""
        return np.sum(self.weights * values**2, axis=0)

    def grams(self, features: np.ndarray) -> Iterator[np.ndarray]:
        """The weighted Gram matrix of these columns, for each equation in turn."""

        def of_group(group: slice) -> np.ndarray:
            weighted = np.sqrt(self._common[group])[:, None] * features[group]
            return weighted.T @ weighted

        grams = np.array(on_spare_cores(of_group, self._groups))
        for of_groups in self._of_groups:
            yield np.tensordot(of_groups, grams, 1)
