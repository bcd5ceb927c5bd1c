"""What a sampled signal, or the residual of a fit, says about noise, memory and frequency."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

_NOISE_ORDER = 4  # of the differences, which leave little of anything but the highest frequencies
_MAX_OVERSAMPLING = 4  # an even grid has at most this many times as many points as the record


def white_noise(residuals: Sequence[np.ndarray]) -> np.ndarray:
    """The standard deviation of the part of each column that is new in every sample."""
    differences = np.vstack([np.diff(run, _NOISE_ORDER, axis=0) for run in residuals])
    gain = math.comb(2 * _NOISE_ORDER, _NOISE_ORDER)
    whole = np.mean(np.vstack(residuals) ** 2, axis=0)
    return np.sqrt(np.minimum(np.mean(differences**2, axis=0) / gain, whole))


def correlation_length(residuals: np.ndarray) -> float:
    """How many samples count as one independent sample: 1 + 2 Σ ρ, until ρ first turns negative."""
    size = fft.next_fast_len(2 * len(residuals), real=True)
    power = np.sum(np.abs(fft.rfft(residuals, size, axis=0)) ** 2, axis=1)
    covariance = fft.irfft(power, size)[: len(residuals)]
    if covariance[0] <= 0:
        return 1.0
    end = np.argmax(np.append(covariance, 0) <= 0)
    return float(2 * covariance[:end].sum() / covariance[0] - 1)


def trend_share(times: Sequence[np.ndarray], residuals: Sequence[np.ndarray]) -> np.ndarray:
    """The part of each column's squares that a slope in time, one for each run, accounts for."""
    explained = 0.0
    for t, run in zip(times, residuals, strict=True):
        centred = t - t.mean()
        explained += (centred @ run) ** 2 / (centred @ centred)
    return explained / (np.sum(np.vstack(residuals) ** 2, axis=0) + 1e-300)


def even_samples(t: np.ndarray, values: np.ndarray, interval: float) -> np.ndarray:
    """The columns, interpolated on a grid with this spacing."""
    grid = t[0] + interval * np.arange(round((t[-1] - t[0]) / interval) + 1)
    return np.column_stack([np.interp(grid, t, column) for column in values.T])


def power_spectrum(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angular frequencies above zero, and each column's variance split over them.

    The split is into cosines, so that a record's two ends need not meet.
    """
    intervals = np.diff(t)
    interval = max(np.median(intervals), intervals.mean() / _MAX_OVERSAMPLING)
    even = even_samples(t, values, interval)
    power = fft.dct(even, axis=0, norm="ortho")[1:] ** 2 / len(even)
    return np.pi * np.arange(1, len(even)) / (len(even) * interval), power
