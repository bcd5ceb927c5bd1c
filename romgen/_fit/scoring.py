"""Simulating candidate equations on recorded runs, and measuring each output's error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romgen._fit.data import RunSet
from romgen._fit.periodic_runs import periodic_response, state_jacobians, state_slopes
from romgen._numerics import rms
from romgen._support import local_workers, on_spare_cores
from surrogates._internal import Dynamics, Region, evaluate_rows, run_dynamics

LOST = 1.0  # the error charged for a run that leaves the region
_PATIENCE = 300  # steps for each sample, after which a candidate counts as having run away
_RATE_SAMPLES = 300  # at which the fastest eigenvalue is looked for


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


def stepped_runs(
    dynamics: Dynamics,
    region: Region,
    inputs: Sequence[tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    rate: float,
    tolerance: float,
) -> tuple[dict[int, np.ndarray], np.ndarray, int]:
    """Each run's states, when each left the region or infinity, and the evaluations of them all.

    An input is its times and its pieces. `rate` estimates the fastest eigenvalue.
    """
    paths: dict[int, np.ndarray] = {}
    exits = np.empty(len(inputs))
    rate = max(rate, 1 / min((t[-1] for t, _ in inputs), default=np.inf))

    def step_through(group: list[int]) -> int:
        times, pieces = zip(*(inputs[run] for run in group), strict=True)
        states, exits[group], cost = run_dynamics(
            dynamics, region, times, pieces, starts[group], tolerance, rate, _PATIENCE
        )
        paths.update(zip(group, states, strict=True))
        return cost

    # The longest go first, so that the lanes end at about one time.
    order = sorted(range(len(inputs)), key=lambda run: -len(inputs[run][0]))
    count = min(local_workers(), len(order))
    return paths, exits, sum(on_spare_cores(step_through, [order[k::count] for k in range(count)]))


def simulate_runs(
    dynamics: Dynamics, region: Region, runs: RunSet, rate: float, tolerance: float
) -> SimulatedRuns:
    """Simulate every run from where it started. `rate` estimates the fastest eigenvalue."""
    states = np.empty((len(runs.run_of), dynamics.n_states))
    exits = np.empty(len(runs))
    stepped = np.flatnonzero(~runs.is_periodic)
    inputs = [(runs.times[run], runs.pieces[run]) for run in stepped]
    starts = runs.own_states([runs.spans[run].start for run in stepped])
    paths, exits[stepped], evaluations = stepped_runs(
        dynamics, region, inputs, starts, rate, tolerance
    )
    for k, path in paths.items():
        states[runs.spans[stepped[k]]] = path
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
