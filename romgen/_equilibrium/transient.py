"""The unforced motion of a model, followed in stretches of any length."""

import contextlib
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium.probes import scattered, sizes_of
from romgen._ode import Equations, IntegrationError, UnforcedSolver

_SMALL = 300
_RETURNS = 9  # a period may take up to this many crossings of a section, less one


def signs(equations: Equations, start: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states that cannot become negative, and those for which that would give NaN."""
    n = len(start)
    positive = start >= 0
    guarded = np.zeros(n, dtype=bool)
    if n > _SMALL:
        return guarded, guarded
    points = scattered(start[None], u)[0]
    own = np.eye(n, dtype=bool)
    for point in points:
        positive &= ~(np.diag(equations.rhs(np.where(own, 0, point), u)) < 0)
    undefined = np.isnan(equations.rhs(np.where(own, -1e-30 * np.abs(points[0]), points[0]), u))
    guarded = positive & (undefined & ~np.isnan(equations.rhs_at(points[0], u))).any(axis=1)
    # The argument fails for a state that is fed by one of either sign.
    for point in points[:3]:
        for _ in range(n):
            flipped = np.where(own, 0, np.where(positive, point, -point))
            if not (lost := positive & (np.diag(equations.rhs(flipped, u)) < 0)).any():
                break
            positive &= ~lost
    return positive, guarded


@dataclass(frozen=True)
class Cycle:
    """The motion repeats after `period`, to within `mismatch` of its amplitude."""

    period: float
    mismatch: float


class Transient:
    """The latest stretch of a trajectory, sampled evenly in `window`, and what came before."""

    def __init__(
        self, equations: Equations, start: np.ndarray, u: np.ndarray, dynamic: np.ndarray
    ) -> None:
        self.equations = equations
        self.u = u
        self.dynamic = dynamic
        self.positive, guarded = signs(equations, start, u)
        self.window = start[None]
        self.time = 0.0
        self.span = 0.0
        self.peak = np.abs(start)
        self.ends = [start]
        self._flow = UnforcedSolver(equations, u, guarded, 513 if len(start) <= _SMALL else 65)
        self._strict = True

    @property
    def x(self) -> np.ndarray:
        """The latest state."""
        return self.window[-1]

    def run(self, x: np.ndarray, span: float) -> np.ndarray:
        """The states at even steps over `span` from x."""
        size = np.abs(sizes_of(self.peak))
        if len(x) > _SMALL:  # a front that enters an empty region need not be resolved
            return self._flow.run(x, span, np.maximum(size, np.median(size)), 1e-7)
        # A population may dip by many decades and recover, so its error is kept relative.
        if self._strict:
            with contextlib.suppress(IntegrationError):
                return self._flow.run(x, span, size * np.where(self.positive, 1e-16, 1e-2), 1e-10)
        self._strict = False
        return self._flow.run(x, span, size, 1e-8)

    def advance(self, span: float) -> None:
        """Follow the motion for `span` longer."""
        window = self.run(self.x, span)
        self.window = np.where(self.positive, np.abs(window), window)
        self.time = self.time + span
        self.span = span
        self.peak = np.maximum(self.peak, np.abs(self.window).max(axis=0))
        self.ends.append(self.x.copy())

    @property
    def swing(self) -> np.ndarray:
        """The range of each watched state over the window."""
        return np.ptp(self.window, axis=0) * self.dynamic

    def _rises(self) -> np.ndarray:
        """Where each state that moves appreciably rises through the middle of its range."""
        above = self.window > self.window.min(axis=0) + self.swing / 2
        return above[1:] & ~above[:-1] & (self.swing > 1e-6 * self.peak)

    @property
    def crowding(self) -> float:
        """The most oscillations of any state, for each sample of the window."""
        return self._rises().sum(axis=0).max() / len(self.window)

    def _crossing(
        self, x: np.ndarray, span: float, state: int, level: float
    ) -> tuple[float, np.ndarray]:
        """When and where a state rises through a level, within `span` from x."""
        time = 0.0
        for _ in range(3):  # a spike needs a closer look than a smooth wave
            fine = self.run(x, span)
            span = span * self._flow.grid[1]
            after = int(np.argmax(fine[:, state] > level)) or len(fine) - 1
            x = fine[after - 1]
            change = fine[after] - fine[after - 1]
            time += (after - 1) * span
            if change[state] < 1e-3 * self.swing[state]:
                break
        share = (level - x[state]) / change[state]
        return time + share * span, x + share * change

    def cycle(self) -> Cycle | None:
        """The best repeat among the last returns to a section through the smoothest state."""
        rises = self._rises()
        swing = self.swing
        roughness = np.abs(np.diff(self.window, axis=0)).max(axis=0) / swing
        oscillating = rises.sum(axis=0) >= 3
        if not oscillating.any():
            return None
        state = int(np.argmin(np.where(oscillating, roughness, np.inf)))
        level = self.window[:, state].min() + swing[state] / 2
        step = self.span * self._flow.grid[1]
        times = []
        points = []
        for k in np.flatnonzero(rises[:, state])[: -_RETURNS - 1 : -1]:
            time, point = self._crossing(self.window[k], step, state, level)
            times.append(k * step + time)
            points.append(point)
        swing = np.maximum(swing, np.abs(points[0] - self.window.mean(axis=0)))
        distances = np.abs(points[1:] - points[0]) / (swing + 1e-4 * sizes_of(self.peak))
        mismatches = distances[:, self.dynamic].max(axis=1)
        first = int(np.argmax(mismatches <= max(3 * mismatches.min(), 1e-4)))
        return Cycle(times[0] - times[first + 1], float(mismatches[first]))
