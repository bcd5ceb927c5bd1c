"""Simulating candidate equations on recorded runs, and measuring each output's error."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._fit.data import RunSet
from romgen._fit.periodic_runs import periodic_response, state_jacobians, state_slopes
from romgen._numerics import rms
from romgen._support import local_workers
from surrogates._internal import Dynamics, Region, evaluate_rows, run_dynamics

LOST = 1.0  # the error charged for a run that leaves the region
PATIENCE = 300  # steps for each sample, after which a candidate counts as having run away
_RATE_SAMPLES = 300  # at which the fastest eigenvalue is looked for


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The compiled loops release the interpreter, so threads share the work."""
    if local_workers() == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(local_workers()) as pool:
        return list(pool.map(function, items))


def fastest_rate(dynamics: Dynamics, points: np.ndarray) -> float:
    """The largest eigenvalue of the Jacobian, over some of these rows of (state, w)."""
    points = points[:: max(1, len(points) // _RATE_SAMPLES)]
    jacobians = np.nan_to_num(state_jacobians(dynamics, points), posinf=0, neginf=0)
    return float(np.abs(np.linalg.eigvals(jacobians)).max(initial=0))


@dataclass(frozen=True)
class SimulatedRuns:
    """A candidate's response to recorded inputs. Runs that left the region are not `kept`."""

    points: np.ndarray  # (sample, variable): the state, then the scaled input
    kept: np.ndarray  # (run,)
    reached: np.ndarray  # (sample,): whether the run got there
    evaluations: int  # of the rates
    orbit_samples: np.ndarray  # of each periodic orbit that was solved for

    def errors(self, dynamics: Dynamics, runs: RunSet) -> np.ndarray:
        """The NRMSE of each output in each run: (run, output)."""
        errors = np.full(runs.spreads.shape, LOST)
        for run in np.flatnonzero(self.kept):
            span = runs.spans[run]
            misfit = evaluate_rows(dynamics.readout, self.points[span])
            misfit -= runs.components[span] @ runs.basis
            errors[run] = rms(misfit, runs.time_shares[span]) / runs.spreads[run]
        return errors


def _groups(runs: RunSet) -> list[list[int]]:
    """The runs to step through side by side, in one group for each thread."""
    stepped = np.flatnonzero(~runs.is_periodic).tolist()
    stepped.sort(key=lambda run: -len(runs.times[run]))  # so that the lanes end at about one time
    count = min(local_workers(), len(stepped))
    return [stepped[k::count] for k in range(count)]


def simulate_runs(
    dynamics: Dynamics, region: Region, runs: RunSet, rate: float, tolerance: float
) -> SimulatedRuns:
    """Simulate every run from where it started. `rate` estimates the fastest eigenvalue."""
    rate = max(rate, 1 / min(t[-1] for t in runs.times))
    states = np.empty((len(runs.run_of), dynamics.n_states))
    exits = np.empty(len(runs))

    def step_through(group: list[int]) -> int:
        times = [runs.times[run] for run in group]
        pieces = [runs.pieces[run] for run in group]
        starts = np.array([runs.own_states(runs.spans[run].start) for run in group])
        paths, exits[group], cost = run_dynamics(
            dynamics, region, times, pieces, starts, tolerance, rate, PATIENCE
        )
        for run, path in zip(group, paths, strict=True):
            states[runs.spans[run]] = path
        return cost

    evaluations = sum(in_threads(step_through, _groups(runs)))
    if runs.is_periodic.any():  # orbits hold the interpreter, so threads would only slow them
        slopes = state_slopes(dynamics)
        for run in np.flatnonzero(runs.is_periodic):
            span = runs.spans[run]
            orbit = runs.times[run], runs.w[span], runs.own_states(span)
            states[span], exits[run], cost = periodic_response(
                dynamics.rates, slopes, region, *orbit
            )
            evaluations += cost
    reached = np.concatenate(runs.times) < exits[runs.run_of]
    points = np.hstack([states, runs.w])
    return SimulatedRuns(points, np.isinf(exits), reached, evaluations, runs.orbit_samples)
