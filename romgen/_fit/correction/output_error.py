"""Levenberg-Marquardt on the error of whole simulations, and pruning by the same measure.

Regression minimises the residuals of single samples, which a resonance or a slow mode then adds
up. Here the state equations' weights move to lower the error of the simulated outputs. The outputs
are linear in their own weights, so those are solved for at each step (variable projection).
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from romgen._fit.correction.effort import Effort
from romgen._fit.correction.levenberg_marquardt import LevenbergMarquardt
from romgen._fit.correction.problem import Problem
from romgen._fit.correction.sensitivity import LinearisedRun
from romgen._fit.correction.static_gain import SteadyState
from romgen._fit.correction.terms import SparseEquations
from romgen._fit.periodic_runs import LinearisedOrbit, state_jacobians
from romgen._fit.scoring import LOST, simulate_runs
from romgen._numerics import solve_normal
from romgen._support import on_spare_cores
from surrogates._internal import evaluate_rows, stacked_values

_SAMPLES = 6000  # of the training runs, at which the error is measured
_TRANSIENT_WEIGHT = 0.15  # of the samples' own shares, beside their shares of the time
_STEERING_OUTPUTS = 6  # the worst ones, which set each step's direction; all of them judge it
_MIN_KEPT = 0.2  # of the samples: with fewer in the region there is too little to go on
# The loss is this power mean of the runs' errors. Below 1, a few runs that have gone astray, where
# the linearisation fails, do not steer the steps.
_POWER = 0.5
_LEVELLING = 0.15  # of the typical error: below this, a smaller error earns no more weight
_NEAR_EXIT = 0.5  # a level of the region
_STATIC_WEIGHT = 100.0  # of the steady gain's misfit against a run's, so that it is all but exact
_READOUT_RIDGE = 1e-9  # relative to each term's own length
# The damping of a step is in units of the metric.
_STEPS = LevenbergMarquardt(damping=3e-3, least=3e-5, most=30.0, fall=8, rise=30, most_kept=0.3)
_CAUTIOUS_DAMPING = 1.0  # of the first step, where the start is known to be good
_PRUNING_DAMPING = 3e-4  # keeps the weights that make up for a removed term moderate
_OWN_DAMPING = 1e-3  # of each weight by itself, for terms that nearly repeat one another
_OVERFLOWING = 1e200  # a sum of squared sensitivities
_NEGLIGIBLE = 1e-3  # of the worst output's squared error


def typical_error(errors: np.ndarray) -> float:
    """The power mean of some runs' errors."""
    return float(np.mean(errors**_POWER) ** (1 / _POWER))


class OutputErrorFit:
    """Steps on the error at samples of the training runs. `tolerance` is the solver's."""

    def __init__(
        self, problem: Problem, tolerance: float, effort: Effort, is_cautious: bool = False
    ) -> None:
        runs = problem.training
        self.problem = problem
        self.tolerance = tolerance
        self.effort = effort
        self._steps = replace(_STEPS, damping=_CAUTIOUS_DAMPING if is_cautious else _STEPS.damping)
        shares = (1 - _TRANSIENT_WEIGHT) * runs.time_shares + _TRANSIENT_WEIGHT * runs.sample_shares
        self.samples = runs.thinned(shares, _SAMPLES)

    def improved(self, current: "Iterate") -> "Iterate | None":
        """One step that lowers the error, with as little damping as that allows."""
        if not current.normal_equations[1].any():
            return None
        return self._steps.step(
            current.loss, lambda damping: Iterate(self, current.stepped(damping))
        )


class Iterate:
    """State equations, simulated, with the output weights that suit them best."""

    def __init__(self, fit: OutputErrorFit, equations: SparseEquations) -> None:
        problem = fit.problem
        runs = problem.training
        self._fit = fit
        self._n = problem.layout.n_states
        self.equations = equations
        self.loss = np.inf
        self._steady = None if problem.static_gain is None else SteadyState.of(equations)
        if problem.static_gain is not None and self._steady is None:
            return
        self.rate = problem.fastest_rate(equations.dynamics)
        self.simulated = simulate_runs(
            equations.dynamics, problem.region, runs, self.rate, fit.tolerance
        )
        fit.effort.simulating(equations, self.simulated)
        rows, shares = fit.samples
        kept = self.simulated.reached[rows] & ~self._is_running_away()[rows]
        if kept.mean() < _MIN_KEPT:
            return
        # What a run does not reach counts as lost, in proportion to its share of the run.
        self._lost = np.bincount(runs.run_of[rows], shares * ~kept, minlength=len(runs))
        self._rows = rows[kept]
        self._run_of = runs.run_of[self._rows]
        self._scales = np.sqrt(shares[kept])[:, None] / runs.spreads[self._run_of]
        self._points = self.simulated.points[self._rows]
        self._misfit = self._output_misfit()
        errors = self._errors()
        of_run = errors.mean(axis=1, keepdims=True)
        # Under these weights, least squares descends on the loss.
        run_weights = (of_run + _LEVELLING * np.median(of_run) + 1e-12) ** (_POWER - 1)
        weights = np.sqrt(
            run_weights / (errors + _LEVELLING * (of_run + np.median(of_run)) + 1e-12)
        )
        self._weights = self._scales * (weights / np.median(weights))[self._run_of]
        self._solve_outputs()
        self.loss = typical_error(self._errors().mean(axis=1))

    def features(self, terms: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These of the equations' terms at the samples: (sample, term)."""
        return self.equations.layout.features(self.equations.powers[terms], self._points)

    def _output_misfit(self) -> np.ndarray:
        y = self._fit.problem.training.y[self._rows]
        return y - evaluate_rows(self.equations.dynamics.readout, self._points)

    def _is_running_away(self) -> np.ndarray:
        """The last samples before a run leaves the region, where it is far from linear in θ."""
        runs = self._fit.problem.training
        is_far = self._fit.problem.region.level(self.simulated.points[:, : self._n]) > _NEAR_EXIT
        return is_far & ~self.simulated.kept[runs.run_of]

    def _errors(self) -> np.ndarray:
        """Each output's NRMSE in each run: (run, output)."""
        squares = np.tile(self._lost[:, None] * LOST**2, self._misfit.shape[1])
        np.add.at(squares, self._run_of, (self._scales * self._misfit) ** 2)
        return np.sqrt(squares)

    def _static_weight(self, output: int) -> float:
        gain = self._fit.problem.static_gain
        if gain is None or self.equations.layout.accumulating_outputs[output]:
            return 0.0
        return _STATIC_WEIGHT / max(1.0, np.abs(gain[output]).max())

    def _output_problem(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """One output's weighted terms and misfit: at the samples, then in the steady states."""
        active = self.equations.active[self._n + output]
        count = len(self._rows)
        features = np.empty((count + self._n_steady, active.sum()))
        np.multiply(self._weights[:, [output]], self.features(active), out=features[:count])
        misfit = self._weights[:, output] * self._misfit[:, output]
        gain = self._fit.problem.static_gain
        if self._steady is None or gain is None:
            return features, misfit
        weight = self._static_weight(output)
        features[count:] = weight * self._steady.features(self.equations.powers[active])
        return features, np.append(misfit, weight * (gain[output] - self._steady.gain[output]))

    @property
    def _n_steady(self) -> int:
        return 0 if self._steady is None else self.equations.layout.n_inputs

    def _solve_outputs(self) -> None:
        weights = self.equations.weights.copy()
        self._output_grams = []
        for output, active in enumerate(self.equations.active[self._n :]):
            features, misfit = self._output_problem(output)
            gram = features.T @ features
            gram[np.diag_indices_from(gram)] *= 1 + _READOUT_RIDGE
            weights[self._n + output, active] += solve_normal(gram, features.T @ misfit)
            self._output_grams.append(gram)
        self.equations = replace(self.equations, weights=weights)
        self._misfit = self._output_misfit()
        if self._steady is not None:
            self._steady = SteadyState.of(self.equations)

    def _for_each_run(self, function: Callable[[int], Any], runs: Iterable[int]) -> list[Any]:
        """In threads, unless some are periodic orbits, which are too short to gain from them."""
        if self._fit.problem.training.is_periodic.any():
            return list(map(function, runs))
        return on_spare_cores(function, runs)

    @cached_property
    def _linearised(self) -> dict[int, LinearisedRun | LinearisedOrbit]:
        """For each run that stayed in the region."""
        runs = self._fit.problem.training
        jacobians = state_jacobians(self.equations.dynamics, self.simulated.points)
        kept = np.unique(self._run_of).tolist()

        def linearised(run: int) -> LinearisedRun | LinearisedOrbit:
            kind = LinearisedOrbit if runs.is_periodic[run] else LinearisedRun
            return kind(runs.times[run], jacobians[runs.spans[run]])

        return dict(zip(kept, self._for_each_run(linearised, kept), strict=True))

    def _output_slopes(self, outputs: np.ndarray) -> np.ndarray:
        """∂y/∂state at the samples: (sample, output, state)."""
        slopes = stacked_values(self.equations.dynamics.readout.rows(outputs).gradient[: self._n])
        values = evaluate_rows(slopes, self._points)
        return values.reshape(len(values), self._n, -1).swapaxes(1, 2)

    def _output_sensitivities(self, outputs: np.ndarray) -> np.ndarray:
        """∂y/∂θ at the samples, then in the steady states: (output, sample, weight)."""
        equations = self.equations
        runs = self._fit.problem.training
        state_of, term_of = np.nonzero(equations.active[: self._n])
        used, columns = np.unique(term_of, return_inverse=True)
        by_state = self._weights[:, outputs, None] * self._output_slopes(outputs)
        linearised = self._linearised
        result = np.zeros((len(outputs), len(self._rows) + self._n_steady, len(state_of)))

        def fill(run: int) -> None:
            span = runs.spans[run]
            own = slice(*np.searchsorted(self._run_of, [run, run + 1]))
            terms = equations.layout.features(equations.powers[used], self.simulated.points[span])
            states = linearised[run].forward(terms, columns, state_of, self._rows[own] - span.start)
            if np.vdot(states, states) < _OVERFLOWING:  # else the run has no say in the step
                np.matmul(by_state[own], states, out=result[:, own].swapaxes(0, 1))

        self._for_each_run(fill, linearised)
        if self._steady is not None:
            steady = self._steady
            pushes = steady.features(equations.powers)[:, term_of]
            effects = steady.output_slopes[outputs, : self._n] @ steady.compliance[:, state_of]
            weights = np.array([self._static_weight(output) for output in outputs])
            result[:, len(self._rows) :] = (weights[:, None] * effects)[:, None] * pushes
        return result

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr for the state equations' weights, less what the outputs' weights absorb.

        Then the diagonal of JᵀJ over the runs alone, which scales the damping.
        """
        if not self.equations.active[: self._n].any():
            return np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        squares = np.sum((self._weights * self._misfit) ** 2, axis=0)
        outputs = np.argsort(-squares, kind="stable")[:_STEERING_OUTPUTS]
        self._fit.effort.linearising(
            self.equations, self._fit.problem.training, len(outputs) * len(self._rows)
        )
        with np.errstate(all="ignore"):
            jacobians = self._output_sensitivities(outputs)
        count = len(self._rows)

        def of_output(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            jacobian = jacobians[k]
            features, misfit = self._output_problem(outputs[k])
            sampled = jacobian[:count].T @ jacobian[:count]
            shared = features.T @ jacobian
            absorbed = solve_normal(self._output_grams[outputs[k]], shared)
            own = sampled + jacobian[count:].T @ jacobian[count:] - shared.T @ absorbed
            return own, misfit @ jacobian - misfit @ features @ absorbed, np.diag(sampled)

        parts = zip(*on_spare_cores(of_output, range(len(outputs))), strict=True)
        normal, gradient, diagonal = (np.sum(part, axis=0) for part in parts)
        return normal, gradient, diagonal + 1e-12 * diagonal.max() + 1e-300

    @cached_property
    def _metric(self) -> np.ndarray:
        """The size of a step: how much it changes the rates along the runs, in units of JᵀJ.

        A change that happens to cancel in the training runs would not cancel in others.
        """
        diagonal = self.normal_equations[2]
        weights = np.linalg.norm(self._weights, axis=1, keepdims=True)
        state_of = np.nonzero(self.equations.active[: self._n])[0]
        metric = np.diag(_OWN_DAMPING * diagonal)
        for state in np.unique(state_of):
            own = slice(*np.searchsorted(state_of, [state, state + 1]))
            weighted = weights * self.features(self.equations.active[state])
            block = weighted.T @ weighted
            metric[own, own] += np.median(diagonal[own] / (np.diag(block) + 1e-300)) * block
        return metric

    def _damped(self, damping: float) -> np.ndarray:
        return self.normal_equations[0] + damping * self._metric

    def release(self) -> None:
        """Free the large arrays. They are computed again if they are needed."""
        vars(self).pop("_linearised", None)

    def stepped(self, damping: float) -> SparseEquations:
        """The equations after one damped Gauss-Newton step."""
        weights = self.equations.weights.copy()
        change = solve_normal(self._damped(damping), self.normal_equations[1])
        weights[: self._n][self.equations.active[: self._n]] += change
        return replace(self.equations, weights=weights)

    def normal_matrices(self) -> list[np.ndarray]:
        """That of the state equations' weights, and then that of each output's."""
        return [self._damped(_PRUNING_DAMPING), *self._output_grams]

    @property
    def squares(self) -> float:
        """The sum of squares that the normal equations are of."""
        return float(np.sum((self._weights * self._misfit) ** 2))

    def is_exact(self, output: int) -> bool:
        """Whether an output's error is too small beside the others' to be worth a term."""
        squares = np.sum((self._weights * self._misfit) ** 2, axis=0)
        return bool(squares[output] < _NEGLIGIBLE * squares.max())

    def pulls(self) -> np.ndarray:
        """How fast the squares fall with each equation's value at each sample: (sample, row)."""
        runs = self._fit.problem.training
        pulls = np.zeros((len(runs.run_of), self.equations.layout.n_rows))
        pulls[self._rows, self._n :] = self._weights**2 * self._misfit
        by_state = self._output_slopes(np.arange(self._misfit.shape[1]))
        pulls[self._rows, : self._n] = np.einsum(
            "sj,sji->si", pulls[self._rows, self._n :], by_state
        )
        for run, linearised in self._linearised.items():
            span = runs.spans[run]
            pulls[span, : self._n] = linearised.backward(pulls[span, : self._n].copy())
        return np.nan_to_num(pulls, posinf=0, neginf=0)
