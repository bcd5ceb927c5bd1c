"""Many runs over the same times, in blocks that fill the vector lanes, on all cores."""

import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from surrogates._arguments.arrays import real_number
from surrogates._arguments.band import frequencies_outside
from surrogates._arguments.signals import Signal, input_samples, signal_of_samples
from surrogates._errors import ArgumentError, OutOfRangeError, RomgenError
from surrogates._parts import EDGE_LEVEL, Parts
from surrogates._solver.control import FINISHED
from surrogates._solver.kernel import LANES
from surrogates._solver.runner import Runner
from surrogates._solver.simulation import (
    input_signal,
    run_once,
    warn_outside_band,
    warn_outside_range,
)
from surrogates._solver.tolerance import Tolerance

_SAMPLES_PER_BLOCK = 2**16  # over all its runs: enough to hide NumPy's overhead, in a few megabytes


def thread_count(workers: Any) -> int:
    """How many threads a user's `workers` stands for."""
    count = -1 if workers is None else real_number(workers, "workers")
    if count < -1 or count != int(count):
        raise ArgumentError(
            f"workers is {count:g}. Give a positive whole number, or -1 for all cores."
        )
    return int(count) if count > 0 else os.cpu_count() or 1


class _Batch:
    """Each run's input is samples at `t`, or a `Signal` with knots of its own."""

    def __init__(
        self,
        parts: Parts,
        t: np.ndarray,
        inputs: list[Any] | np.ndarray,
        hold: bool,
        start: np.ndarray,
        tolerance: Tolerance,
    ) -> None:
        self._parts = parts
        self._t = t
        self._inputs = inputs
        self._hold = hold
        self._start = start
        self._tolerance = tolerance
        self._runner = parts.helper(Runner)
        self._native = self._runner.step_code(t, len(inputs))
        self._runner.output_code()  # before the threads would each make it
        self.y = np.empty((len(inputs), len(t), len(parts.output_names)))
        self.states = np.empty((len(inputs), len(t), len(start)))
        self.is_done = np.zeros(len(inputs), dtype=bool)
        self.frequencies = np.full(len(inputs), np.nan)  # the strongest outside the band
        self.extremes = [parts.input_range.T]  # rows of the inputs

    def blocks(self, n_threads: int) -> Iterator[slice]:
        """The sampled runs in groups, and each other run alone."""
        most = min(_SAMPLES_PER_BLOCK / len(self._t), len(self._inputs) / n_threads)
        size = LANES * math.ceil(most / LANES)
        first = 0
        for kind, runs in itertools.groupby(self._inputs, type):
            end = first + len(list(runs))
            count = 1 if kind is Signal else size
            yield from (slice(k, min(k + count, end)) for k in range(first, end, count))
            first = end

    def run_block(self, runs: slice) -> None:
        """Fill in these runs. One that fails is left for `run_alone`, which says why."""
        parts = self._parts
        if isinstance(self._inputs[runs.start], Signal):
            try:
                self.run_alone(runs.start)
            except RomgenError:
                return
            return
        signal = signal_of_samples(self._t, np.asarray(self._inputs[runs]), self._hold)
        u = signal.values.reshape(-1, signal.values.shape[-1])
        self.extremes.append(np.array([(column.min(), column.max()) for column in u.T]).T)
        self.frequencies[runs] = frequencies_outside(signal, parts)
        if parts.region.level(self._start) > EDGE_LEVEL:
            return
        states = self.states[runs]
        states[:, 0] = self._start
        outcomes = self._runner.run(signal, self._tolerance, 1, self._native, states)
        has_finished = outcomes["end"] == FINISHED
        if not has_finished.all():
            states[~has_finished] = 0
        y = self.y[runs]
        self._runner.outputs(states.reshape(len(u), -1), u, out=y.reshape(len(u), -1))
        self.is_done[runs] = has_finished & np.isfinite(y).all(axis=(1, 2))

    def run_alone(self, run: int) -> None:
        """Fill in one run, or raise what `simulate` would."""
        signal = self._inputs[run]
        if not isinstance(signal, Signal):
            signal = signal_of_samples(self._t, signal, self._hold)
        try:
            result = run_once(self._parts, self._t, signal, self._start, self._tolerance)
        except OutOfRangeError as error:
            raise OutOfRangeError(f"Run {run}: {error}", error.time) from None
        except RomgenError as error:
            raise RomgenError(f"Run {run}: {error}") from None
        self.y[run], self.states[run] = result
        self.is_done[run] = True


def run_batch(
    parts: Parts,
    t: np.ndarray,
    inputs: list[Any] | np.ndarray,
    hold: bool,
    start: np.ndarray,
    tolerance: Tolerance,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """`run_once` for each of the `batch_inputs`, with a first axis of runs and the same results."""
    from concurrent.futures import ThreadPoolExecutor

    if isinstance(inputs, list):
        inputs = [
            input_signal(parts, t, u, hold, tolerance)
            if callable(u) and not hold
            else input_samples(t, u, parts.nominal, parts.input_names)
            for u in inputs
        ]
    batch = _Batch(parts, t, inputs, hold, start, tolerance)
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(batch.run_block, batch.blocks(n_threads)))
    warn_outside_range(parts, np.vstack(batch.extremes))
    for frequency in batch.frequencies[np.isfinite(batch.frequencies)][:1]:
        warn_outside_band(parts, frequency)
    for run in np.flatnonzero(~batch.is_done).tolist():
        batch.run_alone(run)
    return batch.y, batch.states
