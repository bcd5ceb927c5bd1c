"""The time scales in a band. Each gets runs of its own, so that no run has to span them all."""

import math
from dataclasses import dataclass, replace

import numpy as np

from romgen._runs.envelope import Range
from romgen._runs.linear_response import TIME_CONSTANTS, LinearResponse, corner_band

VISIBLE_SHARE = 0.03  # a mode with a smaller share of every output's response does not matter
_SPACING = 6  # the largest ratio of neighbouring rates: one scale's inputs span about that much
_SAME_SCALE = 3  # resonances whose frequencies differ by more get runs of their own
_TOP_OVER_RATE = 4  # inputs on a time scale reach this many times its rate
_SAMPLES_PER_PERIOD = 12
_SAMPLES_PER_TIME_CONSTANT = 10
_TIME_CONSTANTS = (TIME_CONSTANTS, 18)  # the duration of a dear run, and of a cheap one
_CHEAP_SAMPLES = 1500  # a run is dear beyond this many samples
_CHEAP_VALUES = 1_000_000  # or beyond this many samples times states
_MIN_PERIODS = 4  # of the top frequency, in one run
_MAX_SAMPLES = 40_000
_JITTER = 0.15  # of a step, so that the samples do not lock on to a period


@dataclass(frozen=True)
class TimeScale:
    """Inputs in `band`, aimed at `poles`, with the slowest first. A pole may stand for a delay."""

    poles: np.ndarray
    band: Range
    is_cut_short: bool = False  # a resonance rings for longer than the runs last

    @property
    def rate(self) -> float:
        """One over the longest time constant."""
        return float(-self.poles[0].real)

    @property
    def rings(self) -> bool:
        """Whether there is a resonance."""
        return bool((self.poles.imag > -self.poles.real).any())

    @property
    def main_frequency(self) -> float:
        """Where in the band the slowest resonance lies, or else the slowest pole's corner."""
        low, high = self.band
        options = [*self.poles.imag[self.poles.imag > -self.poles.real], abs(self.poles[0])]
        return float(next((value for value in options if low < value < high), (low + high) / 2))

    def times(self, n_states: int) -> np.ndarray:
        """Times that resolve the band and the poles, over many time constants of the slowest."""
        top = max(self.band[1], float(self.poles.imag.max()))
        step = min(math.tau / top / _SAMPLES_PER_PERIOD, 1 / self.rate / _SAMPLES_PER_TIME_CONSTANT)
        cheap = min(_CHEAP_SAMPLES, _CHEAP_VALUES // n_states) * step
        duration = np.clip(
            0 if self.is_cut_short else cheap, *np.divide(_TIME_CONSTANTS, self.rate)
        )
        periods = min(_MIN_PERIODS * math.tau / self.band[1], 2 * _CHEAP_SAMPLES * step)
        count = min(math.ceil(max(duration, periods) / step), _MAX_SAMPLES)
        jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, count)
        return step * np.append(0, np.arange(1, count + 1) + jitter)


def _real_scale(rate: float, top: float) -> TimeScale:
    return TimeScale(np.array([complex(-rate, 0)]), (0.0, min(top, _TOP_OVER_RATE * rate)))


def _slowest_first(poles: np.ndarray) -> np.ndarray:
    return poles[np.argsort(-poles.real, kind="stable")]


def _clusters(ringing: np.ndarray) -> list[np.ndarray]:
    """Resonances in groups of like frequency, each with the slowest to decay first."""
    ordered = ringing[np.argsort(ringing.imag)]
    breaks = np.flatnonzero(ordered.imag[1:] > _SAME_SCALE * ordered.imag[:-1]) + 1
    return [_slowest_first(group) for group in np.split(ordered, breaks) if group.size]


def time_scales(response: LinearResponse, band: Range) -> list[TimeScale]:
    """The scales that cover the band. The first is the one on which the outputs settle."""
    own = response.spectrum.eigenvalues
    eigenvalues = 1j * own.imag - response.settling_rates
    outlasts = eigenvalues != own
    low, top = band
    visible = (response.shares(band) >= VISIBLE_SHARE) & (eigenvalues.imag >= 0)
    ringing = eigenvalues[visible & (eigenvalues.imag > -eigenvalues.real)]
    ringing = ringing[ringing.imag <= 1.2 * top]
    slow_rate = response.slow_rate
    if low:  # there are no steps, and every run must last until its transient has died
        in_band = ringing[ringing.imag >= low / 1.2]
        poles = _slowest_first(in_band) if in_band.size else np.array([complex(-slow_rate, 0)])
        return [TimeScale(poles, band, bool((visible & outlasts).any()))]

    fast_rate = top / _TOP_OVER_RATE
    steps = max(0, math.ceil(math.log(fast_rate / slow_rate / 1.5, _SPACING)))
    scales = [_real_scale(rate, top) for rate in np.geomspace(slow_rate, fast_rate, steps + 1)]
    for poles in _clusters(ringing):
        is_cut_short = bool(np.isin(poles, eigenvalues[outlasts]).any())
        resonant = TimeScale(poles, (0.0, min(top, corner_band(poles)[1])), is_cut_short)
        covered = [
            scale
            for scale in scales
            if not scale.rings
            and resonant.rate / 2 <= scale.rate
            and scale.band[1] <= 1.5 * resonant.band[1]
        ]
        scales = [resonant, *(scale for scale in scales if not any(scale is c for c in covered))]
    fastest = max(range(len(scales)), key=lambda k: scales[k].band[1])
    scales[fastest] = replace(scales[fastest], band=band)
    scales.sort(key=lambda scale: scale.rate)
    # A slower mode that the outputs hide may still be driven, and seen, through nonlinear terms.
    slowest = response.settling_rates.min()
    if 0 < _TOP_OVER_RATE * slowest < scales[0].rate:
        scales.append(_real_scale(max(slowest, scales[0].rate / _SPACING**2), top))
    return scales
