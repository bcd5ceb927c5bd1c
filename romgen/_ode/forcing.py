"""An input in the closed form that the compiled solver evaluates: ramps and gated chirps."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Forcing:
    """From t[k] to t[k + 1], u = level[k] + slope[k] t + gate[k] Σ a sin(φ + ωt + rt²)."""

    t: np.ndarray  # (n_times,)
    level: np.ndarray  # (n_times - 1, n_inputs)
    slope: np.ndarray  # (n_times - 1, n_inputs)
    gate: np.ndarray  # (n_times - 1, n_inputs)
    waves: np.ndarray = field(default_factory=lambda: np.zeros((4, 0, 1)))  # (a φ ω r, wave, input)

    @classmethod
    def constant(cls, t: np.ndarray, u: np.ndarray) -> "Forcing":
        """u held throughout."""
        level = np.tile(u, (len(t) - 1, 1))
        return cls(t, level, 0 * level, 0 * level)

    @property
    def controls(self) -> np.ndarray:
        """What changes from one interval to the next: (n_times - 1, 3 n_inputs)."""
        return np.hstack([self.level, self.slope, self.gate])

    def at(self, time: Any, interval: Any) -> np.ndarray:
        """u at one time or an array of times, each in the interval of that index."""
        amplitude, phase, frequency, rate = self.waves
        time = np.asarray(time)[..., None]
        angle = phase + time[..., None] * (frequency + rate * time[..., None])
        wave = (amplitude * np.sin(angle)).sum(axis=-2)
        return self.level[interval] + self.slope[interval] * time + self.gate[interval] * wave

    def split(self, cuts: np.ndarray) -> Iterator["Forcing"]:
        """The parts between the times of these indices, each on a clock that starts at 0."""
        amplitude, phase, frequency, rate = self.waves
        for first, last in pairwise([0, *cuts.tolist(), len(self.t) - 1]):
            origin = self.t[first]
            rows = slice(first, last)
            waves = self.waves
            if waves.size:
                shifted = phase + origin * (frequency + rate * origin)
                waves = np.array([amplitude, shifted, frequency + 2 * rate * origin, rate])
            level = self.level[rows] + self.slope[rows] * origin
            t = self.t[first : last + 1]
            yield Forcing(t - origin, level, self.slope[rows], self.gate[rows], waves)

    def kinks(self) -> np.ndarray:
        """The times, by index, where the formula for u changes."""
        changes = np.diff(self.controls, axis=0).any(axis=1)
        return np.flatnonzero(changes) + 1

    def breaks(self, rtol: float) -> np.ndarray:
        """The times, by index, where a solver with this tolerance must start afresh.

        These are the jumps of u, and the ends of a ramp so steep that the clock's rounding
        shakes it.
        """
        intervals = np.arange(len(self.t) - 1)
        opening = self.at(self.t[:-1], intervals)
        closing = self.at(self.t[1:], intervals)
        rounding = np.finfo(float).eps * np.abs(self.slope * self.t[1:, None])
        allowed = rtol * np.ptp(np.vstack([opening, closing]), axis=0)
        jumps = np.abs(opening[1:] - closing[:-1]) > allowed + 8 * (rounding[1:] + rounding[:-1])
        steep = rounding > allowed
        return np.flatnonzero((jumps | steep[1:] | steep[:-1]).any(axis=1)) + 1
