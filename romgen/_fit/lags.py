"""The lag states, dz/dt = A z + B w, fitted to the frequency response of the fast modes.

Every lag has unit gain at zero frequency, and the linear readout D w + C z is constrained to the
full model's steady-state gain.
"""

from dataclasses import dataclass

import numpy as np
import xarray
from scipy import linalg, optimize

from romgen._fit.data import Outputs

_BEYOND_BAND = 0.03  # the weight of frequencies that only a jump in the input excites
_BEYOND_STATIC_BAND = 0.2  # the same where the band starts at zero, and steps are expected


@dataclass(frozen=True)
class Section:
    """One real pole, or a pair with a damping ratio, driven by a mix of the inputs."""

    rate: float
    damping: float | None
    mix: np.ndarray

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        drive = self.rate * self.mix / np.abs(self.mix).sum()
        if self.damping is None:
            return np.array([[-self.rate]]), drive[None]
        return self.rate * np.array([[0, 1], [-1, -2 * self.damping]]), np.array([0 * drive, drive])


@dataclass(frozen=True)
class Lags:
    """A and B; the readout's coefficients of (w, z) at rest; and the error that remains."""

    sections: tuple[Section, ...]
    matrix: np.ndarray
    input: np.ndarray
    readout: np.ndarray  # (component, input + lag)
    error: float  # the worst relative error of the small-signal response in the band


class LagFitter:
    """Finds the best lags of each count, each from the best of the counts below it."""

    def __init__(
        self,
        table: xarray.Dataset,
        outputs: Outputs,
        input_scale: np.ndarray,
        slow_response: np.ndarray,
    ) -> None:
        """`slow_response` is the plain surrogate's, as (frequency, component, input)."""
        self._s = 1j * table.frequency.values
        self.n_inputs = len(input_scale)
        fast = (table.fast_output_re.values + 1j * table.fast_output_im.values) * input_scale
        self._fast = outputs.dual.T @ fast
        self._metric = outputs.balanced.T
        sizes = np.linalg.norm(self._metric @ (self._fast + slow_response), axis=(1, 2))
        self._sizes = np.maximum(sizes, 0.02 * sizes.max()) if sizes.any() else sizes + 1
        low, high = table.band.values
        self._inside = table.frequency.values <= high * (1 + 1e-9)
        self._weights = np.where(self._inside, 1, _BEYOND_BAND if low else _BEYOND_STATIC_BAND)
        # Fast states that no output shows still act on the slow ones, away from the fixed point.
        hidden = (table.fast_state_re.values + 1j * table.fast_state_im.values) * input_scale
        self._shape = np.concatenate(
            [self._metric @ self._fast, 0.1 * sizes.max() * hidden], axis=1
        )
        self._poles = table.fast_eigenvalue_re.values + 1j * table.fast_eigenvalue_im.values
        decay = -table.eigenvalue_re.values[0]
        self._bounds = float(np.log(decay)), float(np.log(30 * max(high, decay)))
        self._found = {0: self._lags(())}

    def best(self, count: int) -> Lags:
        """The best lags with this many states."""
        if count not in self._found:
            mixes = [row + 0.01 for row in np.eye(self.n_inputs)]
            natural = self._poles[self._poles.imag >= 0][:3]
            rates = [*np.abs(natural), *np.exp(np.linspace(*self._bounds, 6)[1:-1])]
            starts = [
                (*self.best(count - 1).sections, Section(rate, None, mix))
                for rate in rates
                for mix in mixes
            ]
            if count > 1:
                pairs = [(abs(pole), -pole.real / abs(pole)) for pole in natural if pole.imag]
                starts += [
                    (*self.best(count - 2).sections, Section(*pair, mix))
                    for pair in [*pairs, *((rate, 0.7) for rate in rates)]
                    for mix in mixes
                ]
            ranked = sorted(starts, key=self._cost)[:3]
            self._found[count] = self._lags(min(map(self._polished, ranked), key=self._cost))
        return self._found[count]

    def _matrices(self, sections: tuple[Section, ...]) -> tuple[np.ndarray, np.ndarray]:
        parts = [
            (np.zeros((0, 0)), np.zeros((0, self.n_inputs))),
            *(s.matrices() for s in sections),
        ]
        return linalg.block_diag(*(a for a, _ in parts)), np.vstack([b for _, b in parts])

    def _project(
        self, sections: tuple[Section, ...], response: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The real readout (D, C) that best gives `response`, and the relative misfit."""
        a, b = self._matrices(sections)
        lagged = np.linalg.solve(self._s[:, None, None] * np.eye(len(a)) - a, b)
        weights = (self._weights / self._sizes)[:, None, None]

        def stacked(values: np.ndarray) -> np.ndarray:
            columns = (weights * (values - values[0])).swapaxes(1, 2)
            return np.concatenate([columns.real, columns.imag]).reshape(
                2 * len(values) * self.n_inputs, -1
            )

        features = stacked(lagged)
        targets = stacked(response)
        # A little ridge keeps two nearly equal poles from cancelling with huge coefficients.
        ridge = 1e-4 / self._sizes.max() * np.eye(len(a))
        features = np.vstack([features, ridge])
        targets = np.vstack([targets, np.zeros((len(a), targets.shape[1]))])
        c = np.linalg.lstsq(features, targets)[0].T
        return np.hstack([response[0].real - c @ lagged[0].real, c]), features @ c.T - targets

    def _cost(self, sections: tuple[Section, ...]) -> float:
        """Rounded, so that where the linear response decides nothing, a fast eigenvalue wins."""
        return round(float(np.linalg.norm(self._project(sections, self._shape)[1])), 7)

    def _polished(self, sections: tuple[Section, ...]) -> tuple[Section, ...]:
        mixed = self.n_inputs if self.n_inputs > 1 else 0
        start = []
        low = []
        high = []
        for section in sections:
            start += [np.log(section.rate), section.damping or 1.0, *section.mix[:mixed]]
            low += [self._bounds[0], 0.002, *[-2] * mixed]
            high += [self._bounds[1], 3.0, *[2] * mixed]
        first = np.clip(start, np.add(low, 1e-9), np.subtract(high, 1e-9))

        def unpack(values: np.ndarray) -> tuple[Section, ...]:
            return tuple(
                Section(np.exp(row[0]), old.damping and row[1], row[2:] if mixed else old.mix)
                for row, old in zip(values.reshape(len(sections), -1), sections, strict=True)
            )

        def misfit(values: np.ndarray) -> np.ndarray:
            errors = self._project(unpack(values), self._shape)[1].ravel()
            return np.append(errors, 1e-6 * (values - first))

        return unpack(optimize.least_squares(misfit, first, bounds=(low, high), max_nfev=25).x)

    def _lags(self, sections: tuple[Section, ...]) -> Lags:
        (a, b) = self._matrices(sections)
        readout = self._project(sections, self._fast)[0]
        lagged = np.linalg.solve(self._s[:, None, None] * np.eye(len(a)) - a, b)
        misfit = readout[:, : self.n_inputs] + readout[:, self.n_inputs :] @ lagged - self._fast
        errors = np.linalg.norm(self._metric @ misfit, axis=(1, 2)) / self._sizes
        return Lags(sections, a, b, readout, float(errors[self._inside].max()))


def lag_histories(lags: Lags, t: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """z in every run, exactly, for cubic pieces between the times: (run, time, lag)."""
    n, m = lags.input.shape
    z = np.zeros((len(pieces), len(t), n))
    widths = np.diff(t)[:, None, None]
    if n:
        system = np.zeros((len(widths), n + 4 * m, n + 4 * m))
        system[:, :n, : n + m] = widths * np.hstack([lags.matrix, lags.input])
        system[:, n:, n:] = np.kron(np.diag([1.0, 2.0, 3.0], 1), np.eye(m))
        for k, propagator in enumerate(linalg.expm(system)[:, :n]):
            z[:, k + 1] = np.hstack([z[:, k], pieces[:, k].reshape(len(z), -1)]) @ propagator.T
    return z
