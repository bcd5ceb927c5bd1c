"""Gauss-Newton on the error of whole simulations.

Regression minimises one-step residuals, which a resonance then amplifies. Here the flow's weights θ
are moved to lower the simulated outputs' error, through the sensitivity S = ∂q/∂θ of

    dS/dt = ∂flow/∂q S + ∂flow/∂θ.

The readout is linear in its weights, so it is solved for at each θ (variable projection).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from romgen._fit.data import Records
from romgen._fit.equation_error import ridge_solver, sample_weights
from romgen._fit.scoring import SimulatedRuns, simulate_runs
from romgen._fit.terms import Correction
from romgen._numerics import leading_rows
from surrogates._internal import ChebyshevExpansion, Region

_MAX_SAMPLES = 6000
_BLOCK = 8000  # samples whose features are held at once
_ITERATIONS = 16


def _score(errors: np.ndarray) -> float:
    """The squared mean root, so that a run that takes another branch does not dominate."""
    return float(np.mean(np.sqrt(errors)) ** 2)


def _state_jacobian(expansion: ChebyshevExpansion, q: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.stack([expansion(q, v, axis) for axis in range(q.shape[1])], axis=-1)


def _sensitivities(
    correction: Correction, trial: SimulatedRuns, t: np.ndarray, stride: int
) -> np.ndarray:
    """S at every `stride`-th time of the kept runs: (run, time, axis, axis · term)."""
    q = trial.q[trial.kept].swapaxes(0, 1)
    v = trial.v[trial.kept].swapaxes(0, 1)
    n_times, n_runs, d = q.shape
    eye = np.eye(d)
    flow = correction.dynamics.flow
    terms = correction.terms
    current = np.zeros((n_runs, d, d * len(terms.free)))
    diagonal = np.einsum("riij->rij", current.reshape(n_runs, d, d, -1))
    sampled = [current.copy()]
    length = max(2, _BLOCK // n_runs)
    for first in range(0, n_times - 1, length):
        block = slice(first, first + length + 1)
        points = q[block].reshape(-1, d), v[block].reshape(-1, v.shape[2])
        a = _state_jacobian(flow, *points).reshape(-1, n_runs, d, d)
        pushes = terms.features(*points).reshape(len(a), n_runs, 1, -1)
        halves = np.diff(t[block]) / 2
        middle = (a[1:] + a[:-1]) * halves[:, None, None, None]
        even = eye + middle @ middle / 12
        propagators = np.linalg.solve(even - middle / 2, even + middle / 2)  # Padé, order 4
        for k, propagator in enumerate(propagators):
            diagonal += halves[k] * pushes[k]
            current[:] = propagator @ current
            diagonal += halves[k] * pushes[k + 1]
            if (first + k + 1) % stride == 0:
                sampled.append(current.copy())
    return np.stack(sampled, axis=1)


class _Problem:
    """The weighted output error of one correction, with its readout made the best possible."""

    def __init__(
        self, correction: Correction, region: Region, runs: Records, metric: np.ndarray
    ) -> None:
        self.trial = simulate_runs(correction.dynamics, region, runs)
        self._runs = runs
        self._metric = metric
        self._stride = max(1, runs.q[..., 0].size // _MAX_SAMPLES) | 1
        self.correction = correction
        self.score = np.inf
        if self.trial.kept.mean() < 0.7:
            return
        # These weights turn least squares into descent on the score.
        errors = self.trial.errors(correction.dynamics, runs, metric)
        spreads = runs.spreads(metric)
        weights = 1 / (spreads + 0.02 * spreads.max()) / (errors + np.median(errors) / 4) ** 0.75
        self._weights = sample_weights(runs, weights)
        q, v, weights, misfit = self._samples(correction, max(1, self._stride // 4))
        features = weights * correction.terms.features(q, v)
        gram = features.T @ features
        factor = ridge_solver(gram, correction.terms.penalties, correction.ridge, len(q))
        moments = features.T @ misfit + gram @ correction.readout
        self.correction = replace(correction, readout=linalg.cho_solve(factor, moments))
        self.score = _score(self.trial.errors(self.correction.dynamics, runs, metric))

    def _samples(self, correction: Correction, stride: int) -> tuple[np.ndarray, ...]:
        """q, v, the weights and the weighted misfit, at every `stride`-th time."""
        kept = self.trial.kept
        q, v, y = (a[kept, ::stride] for a in (self.trial.q, self.trial.v, self._runs.y))
        weights = self._weights[kept, ::stride].reshape(-1, 1)
        q, v, y = (a.reshape(len(weights), -1) for a in (q, v, y))
        return q, v, weights, weights * (y - correction.dynamics.readout(q, v))

    def steps(self) -> Iterator[Correction]:
        """Gauss-Newton steps, ever more damped."""
        correction = self.correction
        terms = self.correction.terms
        q, v, weights, misfit = self._samples(correction, self._stride)
        d = q.shape[1]
        sensitivity = _sensitivities(correction, self.trial, self._runs.t, self._stride)
        sensitivity = sensitivity.reshape(len(q), d, -1)
        slopes = self._metric.T @ _state_jacobian(correction.dynamics.readout, q, v)
        seen = leading_rows(slopes.swapaxes(1, 2).reshape(len(q) * d, -1), d + 1, 1e-2)
        slopes = weights[..., None] * (seen @ slopes)
        misfit = misfit @ self._metric @ seen.T
        features = weights * terms.features(q, v)
        factor = ridge_solver(features.T @ features, terms.penalties, correction.ridge, len(q))
        normal = np.zeros((sensitivity.shape[2],) * 2)
        gradient = np.zeros(sensitivity.shape[2])
        for slope, error in zip(slopes.swapaxes(0, 1), misfit.T, strict=True):
            jacobian = np.einsum("si,sik->sk", slope, sensitivity)
            shared = features.T @ jacobian
            absorbed = linalg.cho_solve(factor, shared)
            normal += jacobian.T @ jacobian - shared.T @ absorbed
            gradient += jacobian.T @ error - absorbed.T @ (features.T @ error)
        penalties = np.tile(terms.penalties, d) ** 2
        typical = np.median(np.abs(np.diag(normal)) / penalties)
        if not typical > 1e-20:  # the flow has no bearing on the outputs
            return
        for damping in (1e-5, 1e-3, 1e-1, 3):
            damped = normal + np.diag(damping * typical * penalties + 1e-9 * np.diag(normal))
            change = np.linalg.solve(damped, gradient).reshape(d, -1).T
            yield replace(correction, flow=correction.flow + change)


def output_error_steps(
    correction: Correction, region: Region, runs: Records, metric: np.ndarray
) -> Iterator[Correction]:
    """Corrections that fit the simulated runs ever better, until the gain is small."""
    current = _Problem(correction, region, runs, metric)
    if current.score == np.inf:
        return
    yield current.correction
    for _ in range(_ITERATIONS):
        candidates = (_Problem(step, region, runs, metric) for step in current.steps())
        better = next((problem for problem in candidates if problem.score < current.score), None)
        if better is None:
            return
        yield better.correction
        if better.score > current.score * np.interp(better.score, [0.005, 0.03], [0.85, 0.99]):
            return
        current = better
