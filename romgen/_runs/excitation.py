"""Random inputs that fill a range and a band: sines, chirps, sums of sines and staircases."""

import math
from dataclasses import replace

import numpy as np

from romgen._ode import Forcing
from romgen._runs.envelope import InputEnvelope, Range
from romgen._runs.time_scales import TimeScale
from surrogates._internal import Signal, cubic_pieces

_WAVES = 3  # sines in a sum
_FORCED_PART = 0.8  # of each run; the rest is a free decay
_HOLDS = (0.3, 3.0)  # the typical length of a run's stairs, in time constants
_SQUARE_SPREAD = (0.8, 1.2)  # of a square wave's stairs, since a resonance bends
SHORTEST_HOLD = 2.5  # over the top of the band: quicker jumps lie mostly outside it
_SMALLEST_SIZE = 0.05  # of the range
_OVERSHOOT = 1.3  # sizes are drawn up to this and clipped, so that several fill the range
_FIRST_DELAY = (0.02, 0.25)  # of the first sample after a jump, over the top of the band
_DELAY_RATIO = 2.5  # between one sample's delay after a jump and the next one's


def as_signal(forcing: Forcing, nominal: np.ndarray) -> Signal:
    """The same input as cubic pieces, after the nominal value up to its first time."""
    t = forcing.t
    intervals = np.arange(len(t) - 1)[:, None]
    nodes = forcing.at(t[:-1, None] + np.diff(t)[:, None] * np.arange(4) / 3, intervals)
    return Signal(t, cubic_pieces(nodes), np.vstack([nominal, nodes[:, -1]]))


def resampled(forcing: Forcing, t: np.ndarray) -> Forcing:
    """The same input on times that include its own, up to the last of them."""
    interval = np.searchsorted(forcing.t, t[:-1], side="right") - 1
    return Forcing(
        t, forcing.level[interval], forcing.slope[interval], forcing.gate[interval], forcing.waves
    )


def resolving_jumps(forcing: Forcing, top: float, random: np.random.Generator) -> Forcing:
    """The input with more samples after each jump, at delays that grow geometrically.

    They resolve the response up to the frequency `top`. The first delay is random, since a fit that
    saw the fastest response at one delay only would be free to do anything before it.
    """
    t = forcing.t
    changes = np.diff(forcing.controls, axis=0).any(axis=1)
    extra = []
    for k in np.flatnonzero(np.append(True, changes)):
        width = t[k + 1] - t[k]
        delay = np.exp(random.uniform(*np.log(_FIRST_DELAY))) * min(1 / top, 2 * width)
        while delay < 0.6 * width:
            extra.append(t[k] + delay)
            delay *= _DELAY_RATIO
    return resampled(forcing, np.unique([*t, *extra]))


class ExcitationDesign:
    """Draws inputs on one time scale. Each starts from the nominal value and ends there."""

    def __init__(self, envelope: InputEnvelope, scale: TimeScale, t: np.ndarray, seed: int) -> None:
        self._envelope = envelope
        self._scale = scale
        self._t = t
        self._random = np.random.default_rng(seed)
        self._static = scale.band[0] == 0
        # A jump sets every mode ringing, which a run that is cut short would show and little else.
        self._is_smooth = scale.is_cut_short and not self._static
        self._release = self._interval_after((1 if self._is_smooth else _FORCED_PART) * t[-1])
        self._n_inputs = len(envelope.nominal)

    def hardest(self, n_corners: int) -> list[Forcing]:
        """The inputs that push farthest: holds at the corners of the range, swings and sweeps."""
        if self._is_smooth:  # periodic orbits go far beyond any such run
            return []
        if not self._static:
            waves = ("up", "down", "up", "down", "resonant", "sine")
            return [self._forcing([kind] * self._n_inputs) for kind in waves]
        corners = self._corners(n_corners)
        holds = [["high" if high else "low" for high in corner] for corner in corners]
        swings = [["fall" if high else "rise" for high in corner] for corner in corners]
        ringing = ["staircase", "up", "down", "resonant", "square"]
        kinds = ringing if self._scale.rings else ["swings"]
        others = [[kind] * self._n_inputs for kind in kinds]
        return [self._forcing(kinds) for kinds in [*holds, *swings, *others]]

    def holds(self, n_corners: int) -> list[Forcing]:
        """Inputs that stay at a corner of the range."""
        corners = self._corners(n_corners)
        return [self._forcing(["high" if high else "low" for high in corner]) for corner in corners]

    def random(self, count: int, skew: float = 0.8) -> list[Forcing]:
        """Inputs of every kind, with sizes from a twentieth of the range to all of it.

        The larger `skew` is, the more of them are small.
        """
        kinds = ["sine", "chirp", "sine", "sum", "sine"]
        if self._static:
            kinds = [
                "staircase",
                "sine",
                "swings",
                "chirp",
                "staircase",
                "sine",
                "staircase",
                "sum",
            ]
        spread = np.minimum(1, _SMALLEST_SIZE + _OVERSHOOT * np.linspace(0, 1, count) ** skew)
        sizes = self._random.permutation(spread)
        forcings = []
        for run, size in enumerate(sizes):
            others = self._random.choice(kinds, self._n_inputs - 1)
            # Several inputs share a run's size, or no run would be small; some are smaller still.
            factors = np.minimum(1, self._random.uniform(0.1, 2, self._n_inputs))
            run_sizes = size * factors / factors.max()
            forcings.append(self._forcing([kinds[run % len(kinds)], *others], run_sizes))
        return forcings

    def after_lead_in(self, forcing: Forcing, longest: float) -> Forcing:
        """The input with its beginning replaced by a hold at a corner, for up to this long."""
        duration = self._random.uniform(0.3, 1) * longest
        return self._led_in(forcing, self._random.random(self._n_inputs) >= 0.5, duration)

    def reversals(self, count: int, longest: float) -> list[Forcing]:
        """Holds at a corner for up to this long, each followed by one at the opposite corner."""
        corners = np.resize(self._corners(count), (count, self._n_inputs))
        shares = (np.arange(count) + self._random.random(count)) / count
        forcings = []
        for corner, share in zip(corners, shares, strict=True):
            back = self._forcing(["low" if high else "high" for high in corner])
            turned = self._led_in(back, corner, share * longest)
            forcings.append(resolving_jumps(turned, self._envelope.band[1], self._random))
        return forcings

    def _led_in(self, forcing: Forcing, corner: np.ndarray, duration: float) -> Forcing:
        """`corner` says which inputs are high."""
        end = min(self._release, self._interval_after(duration))
        level = forcing.level.copy()
        gate = forcing.gate.copy()
        level[:end] = np.where(corner, self._envelope.high, self._envelope.low)
        gate[:end] = 0
        return replace(forcing, level=level, gate=gate)

    def _corners(self, count: int) -> np.ndarray:
        """Which inputs are high at each corner: all corners, or random ones in opposite pairs."""
        if 2**self._n_inputs <= count:
            return np.arange(2**self._n_inputs)[:, None] >> np.arange(self._n_inputs) & 1 == 1
        half = self._random.random((count // 2, self._n_inputs)) < 0.5
        return np.vstack([half, ~half])

    def _interval_after(self, time: float) -> int:
        """The first interval that begins after this time, or the number of intervals."""
        return min(int(np.searchsorted(self._t, time, side="right")), len(self._t) - 1)

    def _frequency(self) -> float:
        """Anywhere in the band half the time, and otherwise where a pole responds most."""
        low, high = self._scale.band
        pole = self._random.choice(self._scale.poles)
        width = -pole.real * (2 if pole.imag else 0.7)
        near = abs(pole.imag + width * self._random.standard_cauchy())
        anywhere = self._random.uniform(low, high)
        return near if self._random.random() < 0.5 and low <= near <= high else anywhere

    def _resonant_span(self) -> Range:
        """Part of the band, around a resonance if there is one, so that a chirp rides its peak."""
        low, high = self._scale.band
        pole = self._random.choice(self._scale.poles)
        reach = -pole.real * np.exp(self._random.uniform(math.log(3), math.log(40)))
        if not low < pole.imag < high:
            return low, high
        return max(low, pole.imag - reach), min(high, pole.imag + reach)

    def _stairs(self, hold: float, spread: Range) -> np.ndarray:
        """The number of the stair that each interval is on."""
        shortest = SHORTEST_HOLD / self._envelope.band[1]
        stair = np.zeros(len(self._t) - 1, dtype=int)
        start = 0
        while start < len(stair):
            length = max(shortest, hold * self._random.uniform(*spread))
            start = self._interval_after(self._t[start] + length)
            stair[start:] += 1
        return stair

    def _staircase(self) -> np.ndarray:
        """Random levels, as fractions of the range. A third of them are at its ends."""
        hold = np.exp(self._random.uniform(*np.log(_HOLDS))) / self._scale.rate
        stair = self._stairs(hold, (0.3, 1.5))
        return np.clip(self._random.uniform(-0.25, 1.25, stair[-1] + 1), 0, 1)[stair]

    def _swings(self) -> np.ndarray:
        """Jumps between the ends of the range, some quick and some slow: the largest transients."""
        hold = self._random.choice([0.4, 3.5, 3.5]) / self._scale.rate
        stair = self._stairs(hold, (0.3, 1))
        inset = np.maximum(0, self._random.uniform(-0.05, 0.25, stair[-1] + 1))[stair]
        upper = (stair + self._random.integers(2)) % 2 == 1
        return np.where(upper, 1 - inset, inset)

    def _square_wave(self) -> np.ndarray:
        """Jumps between the ends of the range in time with the resonance: more than any sine."""
        return self._stairs(math.pi / self._scale.main_frequency, _SQUARE_SPREAD) % 2

    def _levels(self, kind: str) -> np.ndarray | None:
        """A piecewise constant input, as a fraction of its range. None for the other kinds."""
        late = np.arange(len(self._t) - 1) >= self._interval_after(0.5 * self._t[-1])
        if kind == "staircase":
            return self._staircase()
        if kind == "swings":
            return self._swings()
        if kind == "square":
            return self._square_wave()
        before_and_after = {"low": (0, 0), "high": (1, 1), "rise": (0, 1), "fall": (1, 0)}
        if kind in before_and_after:
            before, after = before_and_after[kind]
            return np.where(late, after, before)
        return None

    def _waves(self, kind: str, amplitude: float) -> np.ndarray:
        """The amplitudes, phases, frequencies and chirp rates: (4, _WAVES)."""
        random = self._random
        waves = np.zeros((4, _WAVES))
        parts = random.dirichlet([2] * _WAVES) if kind == "sum" else np.eye(_WAVES)[0]
        waves[0] = amplitude * parts
        waves[1] = random.uniform(0, math.tau, _WAVES)
        if self._is_smooth:
            waves[1] = np.pi * (waves[1] > np.pi)
        waves[2] = [self._frequency() for _ in range(_WAVES)]
        if kind == "resonant":
            detuning = 0.5 * self._scale.rate * random.standard_normal()
            waves[2, 0] = np.clip(self._scale.main_frequency + detuning, *self._scale.band)
        if kind in ("up", "down", "chirp"):
            first, last = self._frequency(), self._frequency()
            if kind != "chirp":
                first, last = sorted(self._resonant_span(), reverse=kind == "down")
            waves[2, 0] = first
            waves[3, 0] = (last - first) / (2 * self._t[self._release])
        return waves

    def _one_input(self, index: int, kind: str, size: float) -> tuple[np.ndarray, np.ndarray]:
        """The level in each interval, and the waves."""
        low = self._envelope.low[index]
        high = self._envelope.high[index]
        nominal = self._envelope.nominal[index]
        fractions = self._levels(kind)
        if fractions is not None:
            levels = low + (high - low) * fractions
            return nominal + size * (levels - nominal), np.zeros((4, _WAVES))
        amplitude = size * (high - low) / 2
        level = np.clip(nominal, low + amplitude, high - amplitude)
        if self._static and size > 0.15 and self._random.random() < 0.5:
            level = self._random.uniform(low + amplitude, max(low + amplitude, high - amplitude))
        return np.full(len(self._t) - 1, level), self._waves(kind, amplitude)

    def _forcing(self, kinds: list[str], sizes: np.ndarray | None = None) -> Forcing:
        sizes = np.ones(self._n_inputs) if sizes is None else sizes
        draws = [self._one_input(k, kind, sizes[k]) for k, kind in enumerate(kinds)]
        level, waves = (np.stack(part, axis=-1) for part in zip(*draws, strict=True))
        gate = np.tile(waves[0].any(axis=0), (len(level), 1)).astype(float)
        level[self._release :] = self._envelope.nominal
        gate[self._release :] = 0
        forcing = Forcing(self._t, level, 0 * level, gate, waves)
        if self._is_smooth:
            return forcing
        return resolving_jumps(forcing, self._envelope.band[1], self._random)
