"""Sparse regression of the rates and the outputs on the states that the runs recorded."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from sklearn.base import clone

from romgen._fit.correction.problem import Problem
from romgen._fit.correction.regression_samples import RegressionSamples
from romgen._fit.correction.terms import DEGREE_DISCOUNT, SparseEquations, degrees
from romgen._numerics import backward_elimination, forward_selection, solve_normal
from surrogates import RomgenError
from surrogates._internal import evaluate_rows

TERM_COUNTS = (0, 4, 8, 14, 24, 40, 64, 110, 180)  # for each equation beyond the required
MAX_WEIGHTS = 700  # in the state equations: the cost of refining them grows as their square
_OVERSHOOT = 1.4  # more terms are taken than are kept, since an early choice may prove needless
_OWN_SPARE = 60  # and this many more in the model's own states, where a few terms may be exact
_RIDGE = 1e-4  # times the squared relative residual and the squared degree: it tames extrapolation
_EXACT = 1e-6  # an rms residual this small, against the rate's or the output's, needs no more terms
_EXACT_OUTPUT = 0.03  # of the accuracy: the same for an output, where nothing amplifies it
_NOISE = 2e-5  # and the recorded rates may themselves be off by this much
_LEAST_GAIN = 0.002  # of the squared residual: a term that explains less fits noise
_LEAST_GAIN_IN_NOISE = 0.1  # the same, where the residual is no more than the rates' own error
_SETTLED = 0.9  # a round that leaves this much of every squared residual is the last


class _Block(NamedTuple):
    """Least squares on some of the candidates, and the squared residual that it leaves."""

    taken: np.ndarray
    gram: np.ndarray
    optimum: np.ndarray
    left: float


class EquationErrorFit:
    """Least squares on what the known terms leave unexplained, at samples of the training runs."""

    def __init__(self, problem: Problem, accuracy: float) -> None:
        runs = problem.training
        self._problem = problem
        self._samples = RegressionSamples(problem, many=problem.layout.has_own_states)
        rows = self._samples.rows
        self._points = np.hstack([runs.states[rows] @ problem.coordinates, runs.w[rows]])
        values = np.hstack([runs.rates[rows] @ problem.coordinates, runs.y[rows]])
        self._targets = values - evaluate_rows(problem.known, self._points)
        self._totals = self._samples.squares(self._targets) + 1e-300
        self._exact = _EXACT**2 * self._samples.squares(values)
        self._noise = _NOISE**2 * self._samples.squares(values)
        self._exact[problem.layout.n_states :] *= max(_EXACT_OUTPUT * accuracy / _EXACT, 1) ** 2

    def _block(self, row: int, gram: np.ndarray, moments: np.ndarray, taken: np.ndarray) -> _Block:
        own = gram[np.ix_(taken, taken)]
        optimum = solve_normal(own, moments[taken])
        left = max(self._totals[row] - optimum @ moments[taken], 0)
        return _Block(taken, own, optimum, left)

    def _one_equation(
        self,
        row: int,
        powers: np.ndarray,
        gram: np.ndarray,
        moments: np.ndarray,
        ridge: np.ndarray,
        count: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the best terms, and how much each lowers the residual, relatively.

        If a few terms give the equation exactly, it keeps just those, and needs no ridge.
        """
        layout = self._problem.layout
        required = layout.required(powers)[row]
        preference = layout.allowed(powers)[row] * DEGREE_DISCOUNT ** degrees(powers)
        first = np.flatnonzero(required)
        spare = _OWN_SPARE if count and layout.has_own_states else 0
        most = len(first) + int(_OVERSHOOT * count) + spare
        bare = gram.diagonal().copy()
        np.fill_diagonal(gram, bare + ridge * bare)
        taken = forward_selection(gram, moments, preference, first, most, self._exact[row])
        tamed = self._block(row, gram, moments, taken)
        np.fill_diagonal(gram, bare)
        if spare and (free := self._block(row, gram, moments, taken)).left < self._noise[row]:
            weights, importance = self._eliminated(row, free, moments, np.zeros_like(required))
            if np.count_nonzero(weights) <= len(first) + count:
                return weights, importance
        return self._eliminated(row, tamed, moments, required, count)

    def _eliminated(
        self,
        row: int,
        block: _Block,
        moments: np.ndarray,
        required: np.ndarray,
        count: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_one_equation`, from the required terms and up to `count` others of the block's."""
        taken = block.taken
        order, costs = backward_elimination(block.gram, block.optimum, required[taken])
        left = block.left + self._exact[row] + 1e-300
        least_gain = _LEAST_GAIN if left > self._noise[row] else _LEAST_GAIN_IN_NOISE
        needless = np.sum(costs < max(self._exact[row], least_gain * left))
        surplus = 0 if count is None else len(order) - count
        kept = np.delete(np.arange(len(taken)), order[: max(needless, surplus)])
        weights, importance = np.zeros((2, len(moments)))
        weights[taken[kept]] = solve_normal(block.gram[np.ix_(kept, kept)], moments[taken[kept]])
        importance[taken[order]] = costs / left
        return weights, importance

    def _stabilise(self, powers: np.ndarray, weights: np.ndarray) -> None:
        """Reflect the lags' unstable poles, which gives the refinement somewhere to start."""
        layout = self._problem.layout
        lags = np.arange(layout.dimension, layout.n_dynamic)
        is_linear = degrees(powers) == 1
        block = np.ix_(lags, [np.argmax(is_linear & (powers[:, lag] == 1)) for lag in lags])
        if not lags.size:
            return
        triangle, turn = linalg.schur(weights[block])
        growth = np.diag(triangle)  # the poles' real parts
        if (growth >= 0).any():
            least = 1 / max(t[-1] for t in self._problem.training.times)
            weights[block] -= (turn * np.where(growth > -least, 2 * growth + 3 * least, 0)) @ turn.T

    def growing(self) -> Iterator[SparseEquations]:
        """Equations with ever more terms, each round choosing among the last one's neighbours."""
        layout = self._problem.layout
        powers = layout.first_terms()
        before = np.full(layout.n_rows, np.inf)
        residuals = self._totals
        for count in TERM_COUNTS:
            is_unsettled = residuals > self._noise
            if count * is_unsettled[: layout.n_states].sum() > MAX_WEIGHTS:
                return
            features = layout.features(powers, self._points)
            moments = (self._samples.weights * self._targets).T @ features
            penalties = _RIDGE * np.maximum(degrees(powers) - 1, 0) ** 2
            weights, importance = np.zeros((2, layout.n_rows, len(powers)))
            for row, gram in enumerate(self._samples.grams(features)):
                ridge = penalties * residuals[row] / self._totals[row]
                weights[row], importance[row] = self._one_equation(
                    row, powers, gram, moments[row], ridge, count
                )
            residuals = self._samples.squares(self._targets - features @ weights.T)
            self._stabilise(powers, weights)
            active = weights != 0
            equations = SparseEquations(layout, self._problem.known, powers, active, weights)
            yield equations.keeping(active, weights)
            if (residuals > _SETTLED * before - self._exact).all():
                return
            before = residuals
            used = active.any(axis=0)
            powers = layout.next_terms(powers[used], importance.max(axis=0)[used])

    def by_estimator(self, equations: SparseEquations, estimator: Any) -> SparseEquations:
        """The same terms with weights from a user's regressor, cloned for each equation.

        Its predictions are written in the terms by least squares, which is exact for a linear
        model. Its prediction where every term is zero is taken away.
        """
        features = equations.layout.features(equations.powers, self._points)
        weights = np.zeros_like(equations.weights)
        for row in np.flatnonzero(equations.active.any(axis=1)):
            active = equations.active[row]
            weighted = np.column_stack([features[:, active], self._targets[:, row]])
            weighted *= np.sqrt(self._samples.weights[:, [row]])
            scales = np.sqrt(np.mean(weighted**2, axis=0)) + 1e-300
            columns, target = np.hsplit(weighted / scales, [-1])
            try:
                fitted = clone(estimator).fit(columns, target[:, 0])
                predictions = fitted.predict(np.vstack([0 * columns[0], columns]))
                solution = linalg.lstsq(columns, predictions[1:] - predictions[0], cond=1e-10)[0]
            except (TypeError, ValueError, AttributeError, MemoryError) as error:
                raise RomgenError(
                    f"The estimator {estimator!r} failed: {error} Give an instance of a "
                    "scikit-learn regressor, such as Ridge(alpha=1e-6)."
                ) from error
            weights[row, active] = solution * scales[-1] / scales[:-1]
        return equations.keeping(equations.active, weights)
