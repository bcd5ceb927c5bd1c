"""Levenberg-Marquardt on the simulation error, in the weights and the segments' initial states.

The loss is that of a Bayesian fit. To the weighted squares it adds, in units of their noise, a
prior on each nonlinear term and on each initial state, and barriers that keep the poles stable and
within what the sampling can show. So the fewer independent samples there are, the more those count.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, stats

from romgen._fit import LevenbergMarquardt, degrees
from romgen._identify.fitting.equations import PEAK, pole_slopes
from romgen._identify.fitting.shooting import Shot
from romgen._measurements import correlation_length
from romgen._numerics import solve_normal
from surrogates._internal import evaluate_rows

_STEPS = LevenbergMarquardt(damping=1e-4, least=1e-10, most=1e3, fall=6, rise=8, most_kept=10.0)
_SHARED_DAMPING = 0.01  # of a typical weight's, for one that the outputs do not yet feel
_LEAST_ERROR = 1e-7  # of an output: below it, the solver's own error would steer the weights
_FOLDS = (8, 32)  # the fewest and the most
_FOLD_SIZE = 8  # independent samples, so that a block is not foretold by its neighbours
_TRIMMED = 0.13  # of the folds, at each end
_OUTDATED = 0.5  # of the error at which an objective was set
_GAUGE = 1e-9  # of the metric: a change of coordinates has no effect, and this keeps it out
_STALLED = 0.004  # two steps that together lower the loss by less than this part end a descent


@dataclass(frozen=True)
class Objective:
    """What one descent keeps fixed."""

    output_weights: np.ndarray  # under which least squares descends on the mean NRMSE
    noise: float  # the rise in the squares that is not significant
    row_sizes: np.ndarray  # the largest value of each equation
    fits_weights: bool  # if not, only the initial states move

    @classmethod
    def at(cls, shot: Shot, fits_weights: bool = True) -> "Objective":
        """The objective that suits these residuals."""
        errors = np.maximum(shot.errors, max(_LEAST_ERROR, 0.01 * shot.error))
        weights = np.sqrt(errors.mean() / errors)
        weighted = shot.residuals * weights
        noise = max(np.mean(weighted**2), _LEAST_ERROR**2) * correlation_length(weighted)
        sizes = np.abs(evaluate_rows(shot.equations.polynomial, shot.points)).max(axis=0)
        return cls(weights, float(noise), sizes + 1e-300, fits_weights)

    def term_sizes(self, shot: Shot, powers: np.ndarray) -> np.ndarray:
        """Each term's largest value, over that of each equation: (row, term)."""
        extremes = np.concatenate([shot.points.argmax(axis=0), shot.points.argmin(axis=0)])
        rows = np.append(extremes, np.arange(0, len(shot.points), len(shot.points) // 500 + 1))
        values = shot.equations.layout.features(powers, shot.points[rows])
        return np.abs(values).max(axis=0) / self.row_sizes[:, None]


class Iterate:
    """A shot, with its loss and the normal equations of a step from it."""

    def __init__(self, shot: Shot, objective: Objective, sizes: np.ndarray | None = None) -> None:
        equations = shot.equations
        self.shot = shot
        self.objective = objective
        self.free = equations.active & objective.fits_weights
        if sizes is None:
            sizes = objective.term_sizes(shot, equations.powers)
        self._sizes = sizes
        self.ridge = (objective.noise * sizes**2 * (degrees(equations.powers) > 1))[self.free]
        self.loss = np.inf
        if shot.states is not None:
            priors = np.sum(shot.starts**2) / PEAK**2 + np.sum(self._barriers(shot.poles) ** 2)
            penalty = self.ridge @ equations.weights[self.free] ** 2 + objective.noise * priors
            self.loss = float(self.misfit @ self.misfit + penalty)

    @classmethod
    def at(cls, shot: Shot, fits_weights: bool = True) -> "Iterate":
        """A shot that does not run away, under the objective that suits it."""
        return cls(shot, Objective.at(shot, fits_weights))

    def _barriers(self, poles: np.ndarray) -> np.ndarray:
        """Of order one for a decay as long as the record, and for a pole at Nyquist's frequency."""
        samples = self.shot.samples
        slow = np.abs(poles.real * samples.duration) ** -0.5 * self.shot.is_held_stable
        fast = (np.abs(poles) * samples.interval / math.pi) ** 2
        return np.append(slow, fast)

    @cached_property
    def misfit(self) -> np.ndarray:
        """The weighted residuals, sample by sample."""
        return (self.shot.residuals * self.objective.output_weights).ravel()

    @property
    def n_independent(self) -> float:
        """How many independent samples the residuals amount to."""
        return max(1.0, float(self.misfit @ self.misfit / self.objective.noise))

    def weighted(self, derivatives: np.ndarray) -> np.ndarray:
        """Derivatives of the outputs as a matrix, with a row for each entry of `misfit`."""
        if derivatives.shape[1] > 1:
            derivatives *= self.objective.output_weights[:, None]
        return derivatives.reshape(len(self.misfit), derivatives.shape[2])

    @cached_property
    def _by_start(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The Jacobian by all the initial states, and each segment's normal matrix."""
        samples = self.shot.samples
        dense = self.weighted(self.shot.by_initial_state())
        n = dense.shape[1]
        columns = n * np.repeat(samples.stretch_of, samples.y.shape[1])[:, None] + np.arange(n)
        jacobian = sparse.csr_array((dense.ravel(), columns.ravel(), n * np.arange(len(dense) + 1)))
        normal = (jacobian.T @ dense).reshape(-1, n, n)
        return jacobian, normal + self.objective.noise / PEAK**2 * np.eye(n)

    def _coupling(self, columns: np.ndarray) -> np.ndarray:
        """The products of these columns with those of the initial states: (segment, state, …)."""
        return (self._by_start[0].T @ columns).reshape(*self.shot.starts.shape, columns.shape[1])

    def beyond_starts(self, columns: np.ndarray) -> np.ndarray:
        """These columns, less what a change of the initial states could do as well."""
        jacobian, normal = self._by_start
        absorbed = np.linalg.inv(normal) @ self._coupling(columns)
        return columns - jacobian @ absorbed.reshape(jacobian.shape[1], -1)

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self.weighted(self.shot.by_weights(self.shot.equations.powers, self.free))

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """What the ridge and the barriers add to the two sides of the normal equations."""
        equations = self.shot.equations
        if not self.objective.fits_weights:
            return np.zeros((0, 0)), np.zeros(0)
        poles, slopes = pole_slopes(equations)
        values = self._barriers(poles)
        of_logarithms = [-slopes.real / poles.real[:, None] / 2, 2 * (slopes / poles[:, None]).real]
        jacobian = values[:, None] * np.vstack(of_logarithms)
        noise = self.objective.noise
        normal = np.diag(self.ridge) + noise * jacobian.T @ jacobian
        return normal, -self.ridge * equations.weights[self.free] - noise * values @ jacobian

    @cached_property
    def _normal_equations(self) -> tuple[np.ndarray, ...]:
        """For the weights: both sides. For the initial states: the coupling and the right side."""
        jacobian = self._jacobian
        pull = self._coupling(self.misfit[:, None])
        pull -= self.objective.noise / PEAK**2 * self.shot.starts[..., None]
        normal = jacobian.T @ jacobian + self._prior[0]
        return normal, self.misfit @ jacobian + self._prior[1], self._coupling(jacobian), pull

    @cached_property
    def _metric(self) -> np.ndarray:
        """The size of a step in each weight."""
        diagonal = np.diag(self._normal_equations[0])
        squares = self._sizes[self.free] ** 2 + 1e-300
        shared = np.mean(diagonal / squares) if len(diagonal) else 0.0
        return np.diag(diagonal + _SHARED_DAMPING * shared * squares)

    def stepped(self, damping: float) -> "Iterate":
        """After one damped Gauss-Newton step. The initial states are eliminated first."""
        normal, gradient, coupling, pull = self._normal_equations
        of_starts = self._by_start[1]
        inverse = np.linalg.inv(of_starts * (1 + damping * np.eye(of_starts.shape[1])))
        flat = coupling.reshape(self.shot.starts.size, len(gradient))
        absorbed = (inverse @ coupling).reshape(flat.shape)
        equations = self.shot.equations
        change = np.zeros(0)
        if len(gradient):
            reduced = normal - flat.T @ absorbed + damping * self._metric
            change = solve_normal(reduced, gradient - pull.ravel() @ absorbed)
            weights = equations.weights.copy()
            weights[self.free] += np.nan_to_num(change)
            equations = replace(equations, weights=weights)
        moves = (inverse @ pull).ravel() - absorbed @ change
        starts = self.shot.starts + moves.reshape(self.shot.starts.shape)
        shot = replace(self.shot, equations=equations, starts=starts)
        return Iterate(shot, self.objective, self._sizes)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """By the weights, with the initial states following."""
        return self.beyond_starts(self._jacobian)

    @cached_property
    def normal_matrix(self) -> np.ndarray:
        """Of the weights, with the initial states following."""
        return self.jacobian.T @ self.jacobian + self._prior[0] + _GAUGE * self._metric

    @cached_property
    def folds(self) -> tuple[np.ndarray, np.ndarray]:
        """Leave out each block of samples in turn, and take one Gauss-Newton step on the others.

        That gives the change of the weights, (fold, weight), and each output's held-out NRMSE.
        This is the fit's own times a trimmed geometric mean of its rises. In a plain mean,
        the block with the largest excursion, which can only be extrapolated to, would decide.
        """
        shape = self.shot.residuals.shape
        count = int(np.clip(self.n_independent / shape[1] / _FOLD_SIZE, *_FOLDS))
        ends = shape[1] * np.linspace(0, shape[0], count + 1).astype(int)
        changes = []
        rises = []
        for block in map(slice, ends[:-1], ends[1:]):
            own = self.jacobian[block]
            misfit = self.misfit[block]
            changes.append(-solve_normal(self.normal_matrix - own.T @ own, misfit @ own))
            both = np.stack([misfit, misfit - own @ changes[-1]]).reshape(2, -1, shape[1])
            fitted, held_out = np.sum(both**2, axis=1) + 1e-300
            rises.append(np.log(held_out / fitted))
        return np.array(changes), self.shot.errors * np.exp(stats.trim_mean(rises, _TRIMMED) / 2)


def descended(shot: Shot, steps: int, fits_weights: bool = True) -> Shot:
    """The shot after at most this many steps. One that runs away is returned as it is."""
    if shot.states is None:
        return shot
    stepper = replace(_STEPS)
    iterate = Iterate.at(shot, fits_weights)
    losses = [math.inf, iterate.loss]
    for _ in range(steps):
        following = stepper.step(iterate.loss, iterate.stepped)
        if following is None:
            break
        iterate = following
        losses.append(iterate.loss)
        if iterate.shot.error < _OUTDATED * shot.error:  # the priors were set for far more noise
            shot = iterate.shot
            iterate = Iterate.at(shot, fits_weights)
            losses = [math.inf, iterate.loss]
        elif losses[-1] > (1 - _STALLED) * losses[-3]:
            break
    return iterate.shot
