"""The correction by regression, on the velocities and outputs that the runs recorded."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg
from sklearn.base import clone

from romgen._fit.data import Records
from romgen._fit.lags import Lags, lag_histories
from romgen._fit.terms import Correction, Terms
from surrogates import RomgenError
from surrogates._internal import Dynamics

_MAX_SAMPLES = 16_000
_RIDGES = (3e-4, 3e-6, 3e-8)


def sample_weights(runs: Records, run_weights: np.ndarray) -> np.ndarray:
    """Weights (run, time) of about one, under which least squares integrates over time."""
    return np.outer(run_weights / np.median(run_weights), np.sqrt(len(runs.t) * runs.shares))


def ridge_solver(gram: np.ndarray, penalties: np.ndarray, ridge: float, rows: int) -> Any:
    """The Cholesky factor of a Gram matrix of `rows` samples under a ridge."""
    damped = gram + np.diag(rows * (ridge * penalties) ** 2 + 1e-13 * np.diag(gram))
    return linalg.cho_factor(damped, overwrite_a=True)


class EquationErrorFit:
    """What the plain surrogate and the linear terms leave unexplained, at samples of the runs."""

    def __init__(self, plain: Dynamics, lags: Lags, runs: Records, metric: np.ndarray) -> None:
        v = np.concatenate([runs.w, lag_histories(lags, runs.t, runs.pieces)], axis=2)
        # Samples are thinned, least where v changes fast: the moments after a jump are rare.
        change = np.abs(np.diff(v, axis=1, prepend=0)).max(axis=2)
        interest = (change + change.mean()) * (np.abs(v).max(axis=2) > 1e-6)
        chance = np.minimum(1, _MAX_SAMPLES * interest / interest.sum())
        self._plain = plain
        self._runs = runs
        self._rows = np.nonzero(np.random.default_rng(0).random(chance.shape) < chance)
        self._q = runs.q[self._rows]
        self._v = v[self._rows]
        spreads = runs.spreads(metric)  # as in the NRMSE, small runs count nearly as much as large
        weights = sample_weights(runs, 1 / (spreads + 0.1 * spreads.max()))
        self._weights = (weights[self._rows] * np.sqrt(chance.mean() / chance[self._rows]))[:, None]
        self._targets: np.ndarray | None = None

    def _problem(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """The weighted features, and the targets of the flow and the readout side by side."""
        runs = self._runs
        q = self._q
        v = self._v
        if self._targets is None:
            zeros = np.zeros((len(terms.free), q.shape[1] + runs.y.shape[2]))
            linear = self._correction(terms, zeros).dynamics
            flow = runs.velocity[self._rows] - linear.flow(q, v)
            self._targets = np.hstack([flow, runs.y[self._rows] - linear.readout(q, v)])
        return self._weights * terms.features(q, v), self._weights * self._targets

    def _correction(self, terms: Terms, weights: np.ndarray, ridge: float = 0.0) -> Correction:
        flow, readout = np.hsplit(weights, [self._q.shape[1]])
        return Correction(self._plain, terms, flow, readout, ridge)

    def ridge_fits(self, terms: Terms) -> Iterator[Correction]:
        """One correction for each ridge, from strong to weak."""
        features, targets = self._problem(terms)
        gram = features.T @ features
        moments = features.T @ targets
        for ridge in _RIDGES:
            factor = ridge_solver(gram, terms.penalties, ridge, len(features))
            yield self._correction(terms, linalg.cho_solve(factor, moments), ridge)

    def estimator_fit(self, terms: Terms, estimator: Any) -> Correction:
        """The correction from a user's regressor, cloned for each target.

        Its predictions are written in the terms by least squares, which is exact for a linear
        model. Its prediction without input is taken away.
        """
        features, targets = self._problem(terms)
        scales = np.sqrt(np.mean(features**2, axis=0)) + 1e-300
        sizes = np.sqrt(np.mean(targets**2, axis=0)) + 1e-300
        features, probe = features / scales, np.vstack([0 * scales, features / scales])
        try:
            fitted = [clone(estimator).fit(features, column) for column in (targets / sizes).T]
            predictions = np.column_stack([model.predict(probe) for model in fitted])
            weights = linalg.lstsq(features, predictions[1:] - predictions[0], cond=1e-10)[0]
        except (TypeError, ValueError, AttributeError, MemoryError) as error:
            raise RomgenError(
                f"The estimator {estimator!r} failed: {error} Give an instance of a scikit-learn "
                "regressor, such as Ridge(alpha=1e-6)."
            ) from error
        return self._correction(terms, weights * sizes / scales[:, None])
