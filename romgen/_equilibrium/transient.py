"""The unforced trajectory of a model, followed in stretches of any length."""

import contextlib
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium.probes import scattered, sizes_of
from romgen._ode import Equations, IntegrationError, UnforcedSolver

_SMALL = 300  # states, up to which each can be afforded its own sign test and relative accuracy
_SAMPLES = 513  # of a stretch: 32 a cycle for 16 cycles
_LARGE_MODEL_SAMPLES = 65
# Of the largest state. The far end of an empty chain fills through hundreds of decades, and to
# resolve it all the way would overflow the scaled equations.
_MIN_FILLING_SIZE = 1e-30
_MIN_SIZE = 1e-250  # the tolerance of a smaller state would underflow
_NEGATIVE = 1e-5  # of a state's size: further below zero than the solver's error can take it
_MIN_SWING = 1e-6  # of a state's peak: a smaller oscillation may be the solver's error
_LINEAR_CROSSING = 1e-3  # of the swing: a step so short that interpolation on it is accurate
_SAME_RETURN = 1e-4  # of the swing: returns this close are equally good repeats
_RETURNS = 9  # a period may take up to this many crossings of a section, less one


def signs(equations: Equations, start: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states that cannot become negative, and those for which that would give NaN.

    A state cannot become negative if its rate is never negative while the state is zero.
    """
    n = len(start)
    positive = start >= 0
    guarded = np.zeros(n, dtype=bool)
    if n > _SMALL:
        return guarded, guarded
    points, _ = scattered(start[None], u)
    own = np.eye(n, dtype=bool)

    def falls_from_zero(point: np.ndarray) -> np.ndarray:
        return np.diag(equations.rhs(np.where(own, 0, point), u)) < 0

    for point in points:
        positive &= ~falls_from_zero(point)
    just_negative = np.where(own, -1e-30 * np.abs(points[0]), points[0])
    undefined = np.isnan(equations.rhs(just_negative, u))
    defined_before = ~np.isnan(equations.rhs_at(points[0], u))
    guarded = positive & (undefined & defined_before).any(axis=1)
    # The argument fails for a state that is fed by one of either sign.
    for point in points[:3]:
        while (lost := positive & falls_from_zero(np.where(positive, point, -point))).any():
            positive &= ~lost
    return positive, guarded


@dataclass(frozen=True)
class Cycle:
    """The trajectory repeats after `period`, to within `mismatch` of its amplitude."""

    period: float
    mismatch: float


class Transient:
    """The latest stretch of a trajectory, sampled evenly in `window`, and what came before.

    `dynamic` marks the states that do not merely accumulate. `span` is the length of the latest
    stretch, `ends` holds the state after each one, and `peak` each state's largest magnitude.
    """

    def __init__(
        self, equations: Equations, start: np.ndarray, u: np.ndarray, dynamic: np.ndarray
    ) -> None:
        self.equations = equations
        self.start = start
        self.u = u
        self.dynamic = dynamic
        self.positive, guarded = signs(equations, start, u)
        self.window = start[None]
        self.time = 0.0
        self.span = 0.0
        self.peak = np.abs(start)
        self.ends = [start]
        samples = _SAMPLES if len(start) <= _SMALL else _LARGE_MODEL_SAMPLES
        self._solver = UnforcedSolver(equations, u, guarded, samples)
        self._strict = True

    @property
    def x(self) -> np.ndarray:
        """The latest state."""
        return self.window[-1]

    def rates(self, x: np.ndarray | None = None) -> np.ndarray:
        """F at x, by default at the latest state."""
        return self.equations.rhs_at(self.x if x is None else x, self.u)

    def fit_differences(self, size: np.ndarray) -> None:
        """From now on, take any finite differences as suits states of these sizes."""
        self.equations = self.equations.for_states_of(size)
        self._solver.equations = self.equations

    def _sizes(self) -> np.ndarray:
        """What each state's tolerance is relative to."""
        floor = np.where(self.start == 0, _MIN_FILLING_SIZE * self.peak.max(), 0)
        return np.maximum(sizes_of(self.peak), np.maximum(floor, _MIN_SIZE))

    def run(self, x: np.ndarray, span: float) -> np.ndarray:
        """The states at even steps over `span` from x."""
        size = self._sizes()
        if len(x) > _SMALL:  # a front that enters an empty region need not be resolved
            return self._solver.run(x, span, np.maximum(size, np.median(size)), 1e-7)
        # A population may dip by many decades and recover, so its error is kept relative.
        if self._strict:
            depth = np.where(self.positive, 1e-16, 1e-2)
            with contextlib.suppress(IntegrationError):
                return self._solver.run(x, span, size * depth, 1e-10)
        self._strict = False
        return self._solver.run(x, span, size, 1e-8)

    def advance(self, span: float) -> None:
        """Follow the trajectory for `span` longer."""
        window = self.run(self.x, span)
        # The signs were inferred from samples, and the trajectory may disprove them.
        size = np.maximum(self._sizes(), np.abs(window).max(axis=0))
        negative = window.min(axis=0) < -_NEGATIVE * size
        self.positive = self.positive & (self._solver.guarded | ~negative)
        self.window = np.where(self.positive, np.abs(window), window)
        self.time += span
        self.span = span
        self.peak = np.maximum(self.peak, np.abs(self.window).max(axis=0))
        self.ends.append(self.x.copy())

    @property
    def swing(self) -> np.ndarray:
        """The range of each dynamic state over the window."""
        return np.ptp(self.window, axis=0) * self.dynamic

    def _rises(self) -> np.ndarray:
        """Where each state that moves appreciably rises through the middle of its range."""
        above = self.window > self.window.min(axis=0) + self.swing / 2
        return above[1:] & ~above[:-1] & (self.swing > _MIN_SWING * self.peak)

    @property
    def cycles_per_sample(self) -> float:
        """The most oscillations of any state, for each sample of the window."""
        return self._rises().sum(axis=0).max() / len(self.window)

    def _crossing(
        self, x: np.ndarray, span: float, state: int, level: float
    ) -> tuple[float, np.ndarray]:
        """When and where a state rises through a level, within `span` from x."""
        time = 0.0
        for _ in range(3):  # a spike needs a closer look than a smooth wave
            fine = self.run(x, span)
            span = span * self._solver.grid[1]
            after = int(np.argmax(fine[:, state] > level)) or len(fine) - 1
            x = fine[after - 1]
            change = fine[after] - fine[after - 1]
            time += (after - 1) * span
            if change[state] < _LINEAR_CROSSING * self.swing[state]:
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
        step = self.span * self._solver.grid[1]
        times = []
        points = []
        latest_first = np.flatnonzero(rises[:, state])[::-1]
        for k in latest_first[:_RETURNS]:
            time, point = self._crossing(self.window[k], step, state, level)
            times.append(k * step + time)
            points.append(point)
        swing = np.maximum(swing, np.abs(points[0] - self.window.mean(axis=0)))
        distances = np.abs(points[1:] - points[0]) / (swing + 1e-4 * sizes_of(self.peak))
        mismatches = distances[:, self.dynamic].max(axis=1)
        first = int(np.argmax(mismatches <= max(3 * mismatches.min(), _SAME_RETURN)))
        return Cycle(times[0] - times[first + 1], float(mismatches[first]))
