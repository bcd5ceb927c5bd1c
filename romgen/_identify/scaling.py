"""From measured runs to scaled samples: the operating point, the ranges, and the test samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._identify.samples import Samples
from romgen._measurements import Measurements
from surrogates._internal import ArgumentError, labelled_array, sampled_signal

_NEAR_MEAN = 0.75  # standard deviations, within which zero is taken as the operating point
_BLOCKS = 7  # into which a run is divided, of which one is kept for the test
_MIN_STRETCH = 6  # samples in a block: a short run has fewer blocks


def _default_nominal(measurements: Measurements, u: np.ndarray) -> np.ndarray:
    """Zero if there are free decays or the input varies about it, and otherwise its mean."""
    if any(run.u is None for run in measurements.runs):
        return np.zeros(u.shape[1])
    mean = u.mean(axis=0)
    return np.where(np.abs(mean) <= _NEAR_MEAN * u.std(axis=0), 0.0, mean)


@dataclass(frozen=True)
class Scaling:
    """w = (u − nominal) / input_scale, and the scaled outputs are (y − mean) / spread."""

    nominal: np.ndarray
    input_range: np.ndarray  # (input, 2)
    mean: np.ndarray
    spread: np.ndarray  # about each run's own mean: the denominator of the NRMSE

    @classmethod
    def of(cls, measurements: Measurements, nominal: Any) -> "Scaling":
        """`nominal` is the user's, or None. Free decays alone have no input to scale."""
        outputs = [run.y for run in measurements.runs]
        mean = np.vstack(outputs).mean(axis=0)
        spread = np.vstack([y - y.mean(axis=0) for y in outputs]).std(axis=0)
        inputs = [run.u for run in measurements.runs if run.u is not None]
        if not inputs:
            return cls(np.zeros(0), np.zeros((0, 2)), mean, spread)
        u = np.vstack(inputs)
        if nominal is None:
            nominal = _default_nominal(measurements, u)
        names = measurements.input_names
        nominal = np.atleast_1d(labelled_array(nominal, names, "nominal"))
        if nominal.shape != (len(names),):
            raise ArgumentError(
                f"nominal has shape {nominal.shape}. Give a value for each of {names}."
            )
        if len(inputs) < len(outputs):
            u = np.vstack([u, nominal])
        ranges = np.column_stack([u.min(axis=0), u.max(axis=0)])
        for name, value, (low, high) in zip(names, nominal, ranges, strict=True):
            if not low <= value <= high:
                raise ArgumentError(
                    f"The nominal value of {name!r} is {value:g}, but the runs cover only {low:g} "
                    f"to {high:g}. Give a value in that range, or record a run there."
                )
        return cls(nominal, ranges, mean, spread)

    @property
    def input_scale(self) -> np.ndarray:
        """Each input's largest offset from its nominal value."""
        return np.abs(self.input_range - self.nominal[:, None]).max(axis=1)

    def samples(self, measurements: Measurements) -> Samples:
        """One stretch for each run."""
        parts: list[Samples] = []
        names = measurements.input_names[: len(self.nominal)]
        for run in measurements.runs:
            w = None if run.u is None else (run.u - self.nominal) / self.input_scale
            signal = sampled_signal(run.t, w, 0 * self.nominal, measurements.hold, names)
            pieces = np.pad(signal.pieces, ((1, 0), (0, 0), (0, 0)))
            y = (run.y - self.mean) / self.spread
            numbers = sum(map(len, parts)) + np.arange(len(y))
            parts.append(Samples.unbroken(run.t - run.t[0], pieces, signal.values, y, numbers))
        return Samples.joined(parts)


@dataclass(frozen=True)
class TestRun:
    """The start of a run, up to the end of its test block."""

    samples: Samples
    n_known: int  # the samples before the block


def _test_block(run: Samples, number: int, extremes: np.ndarray) -> slice:
    """The first run gives up the block with the most typical spread, the second the next most, …

    So what one run loses, the others still show. The block is never the run's first. Nor, if that
    can be helped, does it hold one of the outputs' `extremes`: it would test an extrapolation.
    """
    ends = np.linspace(0, len(run), min(_BLOCKS, max(2, len(run) // _MIN_STRETCH)) + 1).astype(int)
    deviations = np.sum((run.y - run.y.mean(axis=0)) ** 2, axis=1)
    blocks = list(map(slice, ends[1:-1], ends[2:]))
    blocks.sort(key=lambda block: abs(deviations[block].mean() - deviations.mean()))
    blocks = [block for block in blocks if not (run.y[block, None] == extremes).any()] or blocks
    return blocks[number % len(blocks)]


def training_and_test(samples: Samples) -> tuple[Samples, list[TestRun]]:
    """The samples without a block of each run, and the runs in which those blocks are scored."""
    training = []
    tests = []
    extremes = np.array([samples.y.min(axis=0), samples.y.max(axis=0)])
    for number, span in enumerate(samples.spans):
        run = samples.stretch(span)
        block = _test_block(run, number, extremes)
        if number % max(1, round(_BLOCKS * (block.stop - block.start) / len(run))):
            training.append(run)  # short runs give up more than their share, so only some do
            continue
        training.append(run.stretch(slice(block.start)))
        if block.stop < len(run):
            training.append(run.stretch(slice(block.stop, None)))
        tests.append(TestRun(run.stretch(slice(block.stop)), block.start))
    return Samples.joined(training), tests
