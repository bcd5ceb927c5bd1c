"""First guesses of linear models, by subspace identification with past outputs as instruments."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from romgen._identify.fitting.equations import LinearModel
from romgen._identify.samples import Samples
from romgen._measurements import even_samples
from romgen._numerics import triangle_of

HORIZON = 16  # steps into the past and into the future
_WINDOWS_PER_COLUMN = 3  # with fewer, the projection would fit the noise
_FASTEST_DECAY = 2.0  # in one step, and the rate of a pole that changes sign in every step


def _windows(samples: Samples, stride: int, length: int) -> np.ndarray:
    """Every window of the averaged signals (w, y), with this stride: (window, step, signal)."""
    signals = np.hstack([samples.w, samples.y])
    found = [np.zeros((0, length, signals.shape[1]))]
    for span in samples.spans:
        even = even_samples(samples.t[span], signals[span], samples.interval)
        even = ndimage.uniform_filter1d(even, stride, axis=0, mode="nearest")
        if len(even) >= stride * length:
            windows = sliding_window_view(even, stride * length, axis=0)
            found.append(windows[:, :, ::stride].swapaxes(1, 2))
    return np.concatenate(found)


class Subspace:
    """The extended observability matrix of some samples, from which each order's A and C follow."""

    def __init__(self, samples: Samples, stride: int) -> None:
        self._samples = samples
        self._step = stride * samples.interval
        m = samples.w.shape[1]
        p = samples.y.shape[1]
        for horizon in range(HORIZON, 1, -1):
            windows = _windows(samples, stride, 2 * horizon)
            if len(windows) >= _WINDOWS_PER_COLUMN * horizon * (2 * m + p):
                break
        count = len(windows)
        known = np.column_stack(
            [np.ones(count), windows[:, horizon:, :m].reshape(count, horizon * m)]
        )
        past = windows[:, :horizon].reshape(count, horizon * (m + p))
        future = windows[:, horizon:, m:].reshape(count, horizon * p)
        triangle = triangle_of(np.hstack([known, past, future]))
        explained = triangle[known.shape[1] : known.shape[1] + past.shape[1], -horizon * p :]
        self._observability = explained.T
        if explained.size:
            self._observability = linalg.svd(explained.T, full_matrices=False)[0]
        self.highest_order = min(self._observability.shape[1], (horizon - 1) * p)

    def model(self, order: int) -> LinearModel:
        """Stable A and C of this order, with no input yet."""
        samples = self._samples
        p = samples.y.shape[1]
        basis = self._observability[:, :order]
        shift = np.linalg.lstsq(basis[:-p], basis[p:])[0]
        multipliers, vectors = np.linalg.eig(shift)
        poles = np.log(multipliers.astype(complex) + 1e-300)
        alternates = (multipliers.imag == 0) & (multipliers.real <= 0)
        poles[alternates] = -_FASTEST_DECAY / (1 + np.arange(alternates.sum()))
        decays = np.clip(np.abs(poles.real), 0.1 * self._step / samples.duration, _FASTEST_DECAY)
        poles = (-decays + 1j * np.clip(poles.imag, -math.pi, math.pi)) / self._step
        matrix = np.zeros((order + p, order + samples.w.shape[1]))
        matrix[:order, :order] = (vectors * poles @ np.linalg.pinv(vectors)).real
        matrix[order:, :order] = basis[:p] * math.sqrt(len(basis) / p) * np.abs(samples.y).max()
        return LinearModel(matrix, np.zeros(p))
