"""Maxima of sampled waveforms, refined between the samples."""

import numpy as np


def _crests(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each inner sample that is a local maximum, the top of its parabola; −∞ for the others."""
    steps = np.diff(t)[:, None]
    slopes = np.diff(y, axis=0) / steps
    rising = slopes[:-1]
    falling = slopes[1:]
    curvature = (falling - rising) / (steps[:-1] + steps[1:])
    slope = rising + curvature * steps[:-1]
    rise = np.divide(slope**2, -4 * curvature, out=np.zeros_like(slope), where=curvature < 0)
    return np.where((rising >= 0) & (falling <= 0), y[1:-1] + rise, -np.inf)


def periodic_crests(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The local maxima of each column of y, sampled over one period with both of its ends."""
    return _crests(np.append(t[0] + t[-2] - t[-1], t), np.vstack([y[-2], y[:-1], y[0]]))


def cycle_peaks(t: np.ndarray, y: np.ndarray, cycles: int, periodic: bool) -> np.ndarray:
    """The highest local maximum in each forcing cycle: (cycles, n_outputs).

    `t` counts cycles from 0. Each output's cycles are cut where it is lowest on average, so that
    a peak does not fall on a cut. Unless y is periodic, it must cover one cycle more.
    """
    crests = periodic_crests(t, y) if periodic else _crests(t, y)
    inner = slice(0 if periodic else 1, -1)
    phases = np.arange(32) / 32
    samples = np.searchsorted(t, phases + np.arange(cycles)[:, None])
    cut = phases[y[samples].mean(axis=0).argmin(axis=0)]
    cycle = np.floor(t[inner, None] - cut).astype(int)
    cycle = cycle % cycles if periodic else cycle
    peaks = np.array([np.where(cycle == k, crests, -np.inf).max(axis=0) for k in range(cycles)])
    return np.where(np.isfinite(peaks), peaks, np.nan)
