"""The starting state that best explains measured outputs.

With N samples, and noise of an unknown variance on each output j, the likeliest state minimises

    N Σ_j log(variance_j) + |state|²,        variance_j = mean (y_j − simulated y_j)²,

over the region. The logarithm makes the outputs' units irrelevant. The last term says that states
are of order one, and matters only in directions that the samples hardly show.

A long record has a local minimum for each cycle that the simulation can slip. So Gauss-Newton
starts on a few samples and takes in more by stages, and tries other starts while the misfit is
more than noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from surrogates._arguments.signals import Signal, output_samples
from surrogates._errors import BUILD_WIDER, ArgumentError, OutOfRangeError, warn_caller
from surrogates._parts import INNER_LEVEL, Parts, Region
from surrogates._solver.simulation import input_signal, outputs_unless_runaway
from surrogates._solver.tolerance import Tolerance

_TRIAL_TOLERANCE = Tolerance(1e-10)  # the simulations' error must not show in a difference
_STATE_DIFFERENCE = 1e-5  # for the Jacobian
_LEAST_NOISE = 1e-6  # of an output's spread: well above the error of a long simulation
_UNBOUNDED_SIZE = 1e4  # what "of order one" becomes for a state that the region does not bound
_FACE_STIFFNESS = 1e3  # of the Jacobian's norm: the weight that holds a step to a face
_N_STARTS = 32  # points of the region that are simulated, to find other starts
_NEAR_MANIFOLD = 0.25  # of the lags' range, where those starts are: runs stay near the manifold
_N_REFINED = 3  # the best of those at a stage, and the minima that go on to the next
_STAGE_GROWTH = 3  # in samples: the last stage's estimate then slips far less than a cycle
_MAX_ITERATIONS = 40
_MAX_HALVINGS = 8
_SETTLED_COST = 1e-2  # a fall of 1 is one standard deviation of the estimate
_SAME_MINIMUM = 1e-2  # between two states
_FORGOTTEN = 1e-4  # of the outputs' largest sensitivity: later samples say nothing more
_POOR_MISFIT = 0.2  # of an output's spread over the region, not counting noise


class _Estimate(NamedTuple):
    cost: float
    state: np.ndarray
    misfit: np.ndarray  # (n_samples, n_moving_outputs), in units of the outputs' spreads


def _systematic_part(misfit: np.ndarray) -> np.ndarray:
    """Each output's RMS misfit that white noise does not explain, from its autocovariance."""
    covariance = np.sum(misfit[1:] * misfit[:-1], axis=0) / len(misfit)
    by_chance = 2 * np.mean(misfit**2, axis=0) / math.sqrt(len(misfit))
    return np.sqrt(np.maximum(covariance - by_chance, 0))


class _Window:
    """The least-squares problem on the first samples of a record."""

    def __init__(
        self, parts: Parts, t: np.ndarray, signal: Signal, y: np.ndarray, spread: np.ndarray
    ) -> None:
        self._parts = parts
        self._t = t
        self._signal = signal.until(t[-1])
        self._y = y
        self._spread = spread
        self._prior = np.diag(np.where(parts.region.bounded, 1, 1 / _UNBOUNDED_SIZE))

    def estimate_at(self, state: np.ndarray) -> _Estimate:
        """The cost of a state, which is infinite if the run from it runs away."""
        y = outputs_unless_runaway(self._parts, self._t, self._signal, state, _TRIAL_TOLERANCE)
        moving = self._spread > 0
        with np.errstate(all="ignore"):
            misfit = (y - self._y)[:, moving] / self._spread[moving]
            cost = len(y) * np.log(self._variance(misfit)).sum()
        cost += np.sum((self._prior @ state) ** 2)
        return _Estimate(float(cost) if np.isfinite(cost) else math.inf, state, misfit)

    def _variance(self, misfit: np.ndarray) -> np.ndarray:
        """Each output's noise; pooled if the samples are so few that one could fit exactly."""
        variance = np.mean(misfit**2, axis=0)
        if len(misfit) <= 2 * len(self._prior):
            variance[:] = variance.mean()
        return variance + _LEAST_NOISE**2

    def sensitivity(self, estimate: _Estimate) -> np.ndarray:
        """∂misfit/∂state: (n_samples, n_moving_outputs, n_states)."""
        state = estimate.state
        steps = -np.copysign(_STATE_DIFFERENCE, state) * np.maximum(1, np.abs(state))
        moved = [self.estimate_at(state + step).misfit for step in np.diag(steps)]
        slopes = (np.stack(moved, axis=-1) - estimate.misfit[..., None]) / steps
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _newton_step(self, estimate: _Estimate) -> tuple[np.ndarray, float]:
        """The Gauss-Newton step within the region, and the fall in cost that it promises."""
        noise = np.sqrt(self._variance(estimate.misfit))
        slopes = self.sensitivity(estimate) / noise[:, None]
        matrix = np.vstack([slopes.reshape(-1, len(self._prior)), self._prior])
        target = -np.append(estimate.misfit / noise, self._prior @ estimate.state)
        orthogonal, triangle = np.linalg.qr(matrix)
        target = orthogonal.T @ target
        step = _step_within(self._parts.region, estimate.state, triangle, target)
        return step, float(target @ target - np.sum((triangle @ step - target) ** 2))

    def refined(self, estimate: _Estimate) -> _Estimate:
        """The local minimum that an estimate leads to."""
        for _ in range(_MAX_ITERATIONS):
            step, promise = self._newton_step(estimate)
            if promise < _SETTLED_COST:
                break
            for halvings in range(_MAX_HALVINGS):
                state = estimate.state + step / 2**halvings
                trial = self.estimate_at(self._parts.region.pulled_within(state, INNER_LEVEL))
                if trial.cost < estimate.cost:
                    break
            fall = estimate.cost - trial.cost
            estimate = trial if fall > 0 else estimate
            if fall < _SETTLED_COST:
                break
        return estimate

    def minima(self, starts: Any) -> list[_Estimate]:
        """The minima that the most promising of these states lead to."""
        estimates = sorted(map(self.estimate_at, starts), key=lambda estimate: estimate.cost)
        return [self.refined(each) for each in estimates[:_N_REFINED] if each.cost < math.inf]

    def has_forgotten(self, estimate: _Estimate) -> bool:
        """Whether the last half of the samples no longer depends on the start."""
        size = np.abs(self.sensitivity(estimate)).max(axis=(1, 2))
        return bool(size[len(size) // 2 :].max() < _FORGOTTEN * size.max())


def _step_within(
    region: Region, state: np.ndarray, matrix: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Solve matrix · step ≈ target, holding the step to each face that it would cross."""
    room = INNER_LEVEL - region.normals @ state
    weight = _FACE_STIFFNESS * np.linalg.norm(matrix)
    is_held = np.zeros(len(room), dtype=bool)
    for _ in range(1 + 3 * len(state)):
        rows = np.vstack([weight * region.normals[is_held], matrix])
        step = np.linalg.lstsq(rows, np.append(weight * room[is_held], target), rcond=0)[0]
        excess = region.normals @ step - room
        is_held &= excess > 0  # a face that pulls the step outwards lets go
        crossing = np.where(is_held, 0, excess)
        if crossing.max(initial=0) <= 0:
            break
        is_held[np.argmax(crossing)] = True
    return step


def _best_distinct(estimates: list[_Estimate]) -> list[_Estimate]:
    kept: list[_Estimate] = []
    for estimate in sorted(estimates, key=lambda estimate: estimate.cost):
        if all(np.abs(estimate.state - other.state).max() > _SAME_MINIMUM for other in kept):
            kept.append(estimate)
    return kept[:_N_REFINED]


def _stage_lengths(least: int, n_samples: int) -> list[int]:
    lengths = [n_samples]
    while lengths[0] // _STAGE_GROWTH > least:
        lengths.insert(0, lengths[0] // _STAGE_GROWTH)
    return lengths


def _least_samples(parts: Parts, spread: np.ndarray, n_samples: int) -> int:
    """How many samples hold one number for each state. Fewer are refused."""
    n_states = parts.dynamics.n_states
    n_moving = np.count_nonzero(spread)
    if not n_moving:
        raise ArgumentError(
            "The surrogate's outputs are constant, so they say nothing of its state. "
            "Build it with an output that the inputs move."
        )
    least = math.ceil(n_states / n_moving)
    if n_samples < least:
        raise ArgumentError(
            f"{n_samples} sample(s) of {n_moving} output(s) are too few to fix {n_states} states. "
            f"Give at least {least}, and many more if they are noisy."
        )
    return least


def _warn_of_poor_fit(parts: Parts, spread: np.ndarray, best: _Estimate) -> None:
    misfit = _systematic_part(best.misfit)
    worst = int(np.argmax(misfit))
    if misfit[worst] > _POOR_MISFIT + parts.accuracy.worst:
        output = np.flatnonzero(spread)[worst]
        warn_caller(
            "No state in the surrogate's region explains these samples: the best leaves an RMS "
            f"misfit of {misfit[worst] * spread[output]:.3g} in {parts.output_names[output]!r}. "
            "Check that u and y are actual values, in the model's units and order."
        )


def estimated_state(parts: Parts, t: np.ndarray, u: Any, y: Any, hold: bool) -> np.ndarray:
    """The state at t[0], for a user's input and outputs."""
    y = output_samples(t, y, parts.output_names)
    n = parts.dynamics.n_states
    points = parts.spread_points(_N_STARTS)
    points[:, parts.dimension or n : n] *= _NEAR_MANIFOLD
    spread = parts.dynamics.readout(points).std(axis=0)
    spread[spread <= np.spacing(np.abs(parts.rest_output))] = 0
    least = _least_samples(parts, spread, len(t))
    signal = input_signal(parts, t, u, hold, _TRIAL_TOLERANCE)

    kept: list[_Estimate] = []
    for count in _stage_lengths(least, len(t)):
        window = _Window(parts, t[:count], signal, y[:count], spread)
        found = _best_distinct(window.minima(estimate.state for estimate in kept))
        if not found or _systematic_part(found[0].misfit).max() > _LEAST_NOISE:
            found = _best_distinct(found + window.minima(points[:, :n]))
        if not found:
            raise OutOfRangeError(
                f"Under this input the surrogate runs away before t = {t[count - 1]:g}, from every "
                f"state that was tried. Give fewer samples or a smaller input, or {BUILD_WIDER}."
            )
        kept = found
        if count < len(t) and window.has_forgotten(kept[0]):
            break
    _warn_of_poor_fit(parts, spread, kept[0])
    return kept[0].state.copy()
