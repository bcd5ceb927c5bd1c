"""What the runs cover: the band of their inputs, and the region of their states."""

import math

import numpy as np

from romgen._identify.samples import Samples
from romgen._measurements import power_spectrum
from surrogates._internal import Region

MARGIN = 0.2  # around the states of the runs, relative to their extent
_LAG_ROOM = 0.3  # more on each side of a lag, in units of its largest value
_TAIL = 0.02  # of an input's variance, which may lie beyond each end of the band
_WIDE = 30  # a band whose ends are further apart than this factor starts at zero
_RESOLVED = 4  # frequency steps of the longest run: a band that starts below does so at zero
_AROUND_RESONANCE = 0.4  # of a mode's frequency, on each side of it


def forced_band(samples: Samples) -> np.ndarray:
    """From the lowest to the highest frequency at which some run has a fair part of its input."""
    nyquist = math.pi / samples.interval
    ends = []
    for span in samples.spans:
        frequencies, power = power_spectrum(samples.t[span], samples.w[span])
        for column in power.T[np.ptp(samples.w[span], axis=0) > 0]:
            shares = np.cumsum(column) / column.sum()
            ends.append(frequencies[np.searchsorted(shares, [_TAIL, 1 - _TAIL])])
    low = min((low for low, _ in ends), default=0.0)
    # The outputs count too: after a step, they show faster motion than the input's variance does.
    top = min(max([*(high for _, high in ends), samples.frequencies_below(0.5).max()]), nyquist)
    starts_at_zero = low < max(top / _WIDE, _RESOLVED * math.pi / samples.duration)
    return np.array([0.0 if starts_at_zero else low, top])


def free_band(poles: np.ndarray) -> np.ndarray:
    """The frequencies near the modes of free decays."""
    return np.array([poles.imag[poles.imag >= 0].min(), np.abs(poles).max()]) * (
        1 + _AROUND_RESONANCE * np.array([-1, 1])
    )


def box_around(states: np.ndarray, first: int = 0) -> Region:
    """Bounds on each state from this one on, with room to spare."""
    extremes = np.column_stack([states.min(axis=0, initial=0), states.max(axis=0, initial=0)])
    room = np.maximum(np.abs(extremes).max(axis=1, keepdims=True), 1e-6) * [-1, 1]
    bounds = ((1 + MARGIN) * extremes + _LAG_ROOM * room)[first:]
    eye = np.eye(len(extremes))[first:]
    return Region(np.vstack([eye / bounds[:, [0]], eye / bounds[:, [1]]]))
