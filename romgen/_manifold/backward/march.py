"""Trajectories backwards in time, each for as long as the forward flow retraces it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from romgen._manifold.backward.steppers import Method
from romgen._support import report_progress

_REFRESH = 0.15  # time constants between two refreshes of ψ and I, over which they drift little
_BLOCK = 40  # steps whose invariance is checked at once, in one vectorised run


class Ending(IntEnum):
    """Why a trajectory ends. One that is still going has `OUT_OF_TIME`."""

    LEFT = 0
    BROKE_DOWN = 1
    ARRIVED = 2
    OUT_OF_TIME = 3


@dataclass(frozen=True)
class March:
    """Arrays run over times, then trajectories, and hold NaN after a trajectory's end."""

    times: np.ndarray  # rising from 0: how far back
    offsets: np.ndarray  # (n_times, n_trajectories, n_states), scaled
    psi: np.ndarray  # (n_times, n_trajectories, n_modes): the method's running value
    defects: np.ndarray  # (n_times, n_trajectories)
    endings: np.ndarray  # (n_trajectories,): each an `Ending`


def default_step(eigenvalues: np.ndarray) -> float:
    """A thirtieth of a turn, or less if that would let ψ grow by over a tenth."""
    return float(min(0.2 / np.abs(eigenvalues).max(), 0.1 / np.abs(eigenvalues.real).max()))


def _defects(method: Method, later: np.ndarray, earlier: np.ndarray, lag: float) -> np.ndarray:
    """How far the flow of `later` over the time `lag` lands from `earlier`, across the manifold.

    Both are backward in time, so `earlier` is nearer to the fixed point.
    """
    miss = method.flow_map_explicit(later[:, 0], lag) - earlier[:, 0]
    miss -= method.along(earlier, (earlier[:, 2:] @ miss[..., None])[..., 0])
    return np.abs(miss).max(axis=1)


def _block_defects(
    method: Method, recent: np.ndarray, size: int, lag: int, step: float
) -> np.ndarray:
    """The defects of the last `size` of the `recent` states; zero with none `lag` steps earlier."""
    n_trajectories = recent.shape[1]
    defects = np.zeros((size, n_trajectories))
    checked = min(size, len(recent) - lag)
    if checked > 0:
        rows = (-1, *recent.shape[2:])
        later = recent[-checked:].reshape(rows)
        earlier = recent[-checked - lag : -lag].reshape(rows)
        defects[-checked:] = _defects(method, later, earlier, lag * step).reshape(checked, -1)
    return defects


class _Recorder:
    """Keeps the samples of a march, and ends each trajectory when its time comes."""

    def __init__(self, method: Method, start: np.ndarray, max_defect: float) -> None:
        self._method = method
        self._max_defect = max_defect
        self._extent = np.abs(start[:, 0]).max(axis=1)
        self._offsets = [start[:, 0]]
        self._psi = [method.psi(start)]
        self._defects = [np.zeros(len(start))]
        self._endings = np.full(len(start), Ending.OUT_OF_TIME)
        self.end(~np.isfinite(start).all(axis=(1, 2)), Ending.BROKE_DOWN)

    @property
    def going(self) -> np.ndarray:
        """Which trajectories have not ended."""
        return self._endings == Ending.OUT_OF_TIME

    def end(self, which: np.ndarray, ending: Ending) -> None:
        """End these trajectories, unless they have ended before."""
        self._endings[self.going & which] = ending

    def add(self, states: np.ndarray, distances: np.ndarray, keep: bool) -> None:
        """Check one step's states, by their `distances` from invariance, and store if `keep`."""
        self._extent = np.fmax(self._extent, np.abs(states[:, 0]).max(axis=1))
        defects = distances / np.maximum(self._extent, np.finfo(float).tiny)
        self.end(~np.isfinite(states).all(axis=(1, 2)), Ending.BROKE_DOWN)
        self.end(np.nan_to_num(defects, nan=np.inf) > self._max_defect, Ending.LEFT)
        if keep:
            going = self.going
            self._offsets.append(np.where(going[:, None], states[:, 0], np.nan))
            self._psi.append(np.where(going[:, None], self._method.psi(states), np.nan))
            self._defects.append(np.where(going, defects, np.nan))

    def result(self, interval: float) -> March:
        """The samples, `interval` apart, up to the last that any trajectory reached."""
        count = max(1, int(np.isfinite(self._defects).any(axis=1).sum()))
        return March(
            times=interval * np.arange(count),
            offsets=np.array(self._offsets[:count]),
            psi=np.array(self._psi[:count]),
            defects=np.array(self._defects[:count]),
            endings=self._endings,
        )


def march(
    method: Method,
    z: np.ndarray,
    step: float,
    count: int,
    fast: complex,
    max_defect: float,
    arrived: Callable[[np.ndarray], np.ndarray] | None = None,
    stride: int = 1,
) -> March:
    """At most `count` steps from each row of z, recorded at every `stride`.

    A point's defect is the distance from the trajectory at which its forward flow lands after two
    time constants of `fast`, the slowest mode left out, over the trajectory's extent so far.
    A trajectory ends before a defect above `max_defect`, or on offsets that have `arrived`.
    """

    def steps_in(time: float, most: int) -> int:
        return round(time / step) if time < most * step else most

    lag = max(1, steps_in(2 / abs(fast), _BLOCK))
    slowest_decay = np.abs(method.rate_matrix.diagonal()).min()
    refresh_every = max(2, steps_in(_REFRESH / slowest_decay, count))
    recent = method.start(z)[None]
    recorder = _Recorder(method, recent[0], max_defect)
    done = 0
    with np.errstate(all="ignore"):
        while done < count and recorder.going.any():
            report_progress("Marching", len(z) - int(recorder.going.sum()), len(z))
            size = min(_BLOCK, refresh_every - done % refresh_every, count - done)
            block = _advance(method, recent[-1], recorder.going, step, size, arrived)
            recent = np.concatenate([recent[-lag:], block])
            block_defects = _block_defects(method, recent, size, lag, step)
            for states, distances in zip(block, block_defects, strict=True):
                done += 1
                recorder.add(states, distances, keep=done % stride == 0)
                if arrived is not None:
                    recorder.end(arrived(states[:, 0]), Ending.ARRIVED)
            going = recorder.going
            if done % refresh_every == 0 and done < count and going.any():
                recent[-1, going] = method.refresh(recent[-1, going])
    report_progress("Marching", len(z), len(z))
    return recorder.result(step * stride)


def _advance(
    method: Method,
    states: np.ndarray,
    going: np.ndarray,
    step: float,
    count: int,
    arrived: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """The next `count` states of the trajectories that are going; NaN for the others."""
    block = np.full((count, *states.shape), np.nan)
    for row in block:
        going = going & np.isfinite(states).all(axis=(1, 2))
        if going.any():
            row[going] = method.step(states[going], step)
        states = row
        if arrived is not None:
            going &= ~arrived(states[:, 0])
    return block
