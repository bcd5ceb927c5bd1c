"""Maxima of sampled waveforms, refined between the samples."""

import numpy as np

_CUT_CHOICES = 32  # phases at which the cycles may be cut


def _maxima(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each inner sample that is a local maximum, the top of its parabola; −∞ for the others."""
    steps = np.diff(t)[:, None]
    slopes = np.diff(y, axis=0) / steps
    rising = slopes[:-1]
    falling = slopes[1:]
    curvature = (falling - rising) / (steps[:-1] + steps[1:])
    slope = rising + curvature * steps[:-1]
    rise = np.divide(slope**2, -4 * curvature, out=np.zeros_like(slope), where=curvature < 0)
    return np.where((rising >= 0) & (falling <= 0), y[1:-1] + rise, -np.inf)


def periodic_maxima(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The local maxima of each column of y, sampled over one period with both of its ends."""
    wrapped_t = np.append(t[0] + t[-2] - t[-1], t)
    wrapped_y = np.vstack([y[-2], y[:-1], y[0]])
    return _maxima(wrapped_t, wrapped_y)


def cycle_peaks(t: np.ndarray, y: np.ndarray, cycles: int, periodic: bool) -> np.ndarray:
    """The highest local maximum in each forcing cycle: (cycles, n_outputs).

    `t` counts cycles from 0. Each output's cycles are cut where it is lowest on average, so that
    a peak does not fall on a cut. Unless y is periodic, it must cover one cycle more.
    """
    maxima = periodic_maxima(t, y) if periodic else _maxima(t, y)
    inner = slice(0 if periodic else 1, -1)
    phases = np.arange(_CUT_CHOICES) / _CUT_CHOICES
    samples = np.searchsorted(t, phases + np.arange(cycles)[:, None])
    cut = phases[y[samples].mean(axis=0).argmin(axis=0)]
    cycle = np.floor(t[inner, None] - cut).astype(int)
    if periodic:
        cycle %= cycles
    peaks = np.array([np.where(cycle == k, maxima, -np.inf).max(axis=0) for k in range(cycles)])
    return np.where(np.isfinite(peaks), peaks, np.nan)
