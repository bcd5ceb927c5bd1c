"""Simulating a candidate on recorded runs."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._fit.data import Records
from romgen._support import local_workers
from surrogates._internal import Dynamics, Region, expand_quickly, run_dynamics

LOST = 1.0  # the error charged for a run that leaves the region


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The compiled loops release the interpreter, so threads share the work."""
    with ThreadPoolExecutor(local_workers()) as pool:
        return list(pool.map(function, items))


@dataclass(frozen=True)
class SimulatedRuns:
    """A candidate's runs. Those that left the region are not `kept`."""

    q: np.ndarray  # (run, time, axis)
    v: np.ndarray  # (run, time, input + lag)
    kept: np.ndarray  # (run,)

    def errors(self, dynamics: Dynamics, runs: Records, metric: np.ndarray) -> np.ndarray:
        """The NRMSE of each run."""
        errors = np.full(len(self.q), LOST)
        spreads = runs.spreads(metric)
        kept = np.flatnonzero(self.kept)
        outputs = _in_threads(
            lambda k: expand_quickly(dynamics.readout, self.q[k], self.v[k]), kept
        )
        for run, y in zip(kept, outputs, strict=True):
            misfit = runs.rms((y - runs.y[run]) @ metric)
            errors[run] = misfit / max(spreads[run], 1e-6 * spreads.max())
        return errors


def simulate_runs(dynamics: Dynamics, region: Region, runs: Records) -> SimulatedRuns:
    """Simulate every run from rest."""
    d = runs.q.shape[2]
    start = np.zeros(d + len(dynamics.lag_matrix))
    results = _in_threads(
        lambda pieces: run_dynamics(
            dynamics, region, runs.t, pieces, start, 1e-5, runs.t[-1] / 50, patience=100
        ),
        runs.pieces,
    )
    states = np.array([states for states, _ in results])
    kept = np.array([left == np.inf for _, left in results])
    return SimulatedRuns(states[..., :d], np.concatenate([runs.w, states[..., d:]], axis=2), kept)
