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
_PATIENCE = 300  # steps for each sample, after which a candidate counts as having run away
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
    return float(np.abs(np.linalg.eigvals(state_jacobians(dynamics, points))).max(initial=0))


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


def simulate_runs(
    dynamics: Dynamics, region: Region, runs: RunSet, rate: float, tolerance: float
) -> SimulatedRuns:
    """Simulate every run from where it started. `rate` estimates the fastest eigenvalue."""
    slopes = state_slopes(dynamics) if runs.is_periodic.any() else None

    def simulate(run: int) -> tuple[np.ndarray, float, int]:
        t = runs.times[run]
        span = runs.spans[run]
        if slopes is not None and runs.is_periodic[run]:
            guess = runs.own_states(span)
            return periodic_response(dynamics.rates, slopes, region, t, runs.w[span], guess)
        start = runs.own_states(span.start)
        bound = max(rate, 1 / t[-1])
        return run_dynamics(
            dynamics, region, t, runs.pieces[run], start, tolerance, bound, _PATIENCE * len(t)
        )

    states, exits, costs = zip(*in_threads(simulate, range(len(runs))), strict=True)
    reached = np.concatenate([t < end for t, end in zip(runs.times, exits, strict=True)])
    return SimulatedRuns(
        np.hstack([np.concatenate(states), runs.w]),
        np.isinf(exits),
        reached,
        sum(costs),
        runs.orbit_samples,
    )
