"""Trajectories backwards in time, each for as long as the forward flow retraces it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from romgen._manifold.backward.steppers import Method
from romgen._support import report_progress

LEFT, BROKE_DOWN, ARRIVED, OUT_OF_TIME = range(4)
_REFRESH = 0.15  # time constants between two refreshes of ψ and I
_BLOCK = 40  # steps whose invariance is checked at once


@dataclass(frozen=True)
class March:
    """Arrays run over times, then trajectories, and hold NaN after a trajectory's end."""

    times: np.ndarray  # rising from 0: how far back
    offsets: np.ndarray  # (n_times, n_trajectories, n_states), scaled
    psi: np.ndarray  # (n_times, n_trajectories, n_modes): the method's running value
    defects: np.ndarray  # (n_times, n_trajectories)
    endings: np.ndarray  # (n_trajectories,): LEFT, BROKE_DOWN, ARRIVED or OUT_OF_TIME


def default_step(rates: np.ndarray) -> float:
    """A thirtieth of a turn, or less if that would let ψ grow by over a tenth."""
    return float(min(0.2 / np.abs(rates).max(), 0.1 / np.abs(rates.real).max()))


def _defects(method: Method, later: np.ndarray, earlier: np.ndarray, lag: float) -> np.ndarray:
    """How far the flow of `later` over the time `lag` lands from `earlier`, across the manifold.

    Both are backward in time, so `earlier` is nearer to the fixed point.
    """
    miss = method.glide(later[:, 0], lag) - earlier[:, 0]
    miss -= method.along(earlier, (earlier[:, 2:] @ miss[..., None])[..., 0])
    return np.abs(miss).max(axis=1)


def march(
    method: Method,
    z: np.ndarray,
    step: float,
    count: int,
    fast: complex,
    limit: float,
    arrived: Callable[[np.ndarray], np.ndarray] | None = None,
    stride: int = 1,
) -> March:
    """At most `count` steps from each row of z, recorded at every `stride`.

    A point's defect is the distance from the trajectory at which its forward flow lands after two
    time constants of `fast`, the slowest mode left out, over the trajectory's extent so far.
    A trajectory ends before a defect above `limit`, or on offsets that have `arrived`.
    """
    lag = int(np.clip(round(2 / abs(fast) / step), 1, _BLOCK))
    interval = max(2, round(_REFRESH / np.abs(method.rates.diagonal()).min() / step))
    recent = method.start(z)[None]
    offsets = [recent[0, :, 0]]
    psi = [method.psi(recent[0])]
    defects = [np.zeros(len(z))]
    endings = np.where(np.isfinite(recent[0]).all(axis=(1, 2)), OUT_OF_TIME, BROKE_DOWN)
    extent = np.abs(recent[0, :, 0]).max(axis=1)
    done = 0
    with np.errstate(all="ignore"):
        while done < count and (going := endings == OUT_OF_TIME).any():
            report_progress("Marching", len(z) - int(going.sum()), len(z))
            size = min(_BLOCK, interval - done % interval, count - done)
            block = _advance(method, recent[-1], going, step, size, arrived)
            recent = np.concatenate([recent[-lag:], block])
            found = np.zeros((size, len(z)))
            if checked := min(size, max(0, len(recent) - lag)):
                later = recent[-checked:]
                earlier = recent[-checked - lag : -lag]
                rows = (-1, *block.shape[2:])
                miss = _defects(method, later.reshape(rows), earlier.reshape(rows), lag * step)
                found[-checked:] = miss.reshape(checked, -1)
            for states, defect in zip(block, found, strict=True):
                extent = np.fmax(extent, np.abs(states[:, 0]).max(axis=1))
                defect /= np.maximum(extent, np.finfo(float).tiny)
                broken = ~np.isfinite(states).all(axis=(1, 2))
                endings[going & broken] = BROKE_DOWN
                endings[going & ~broken & (np.nan_to_num(defect, nan=np.inf) > limit)] = LEFT
                going = endings == OUT_OF_TIME
                done = done + 1
                if done % stride == 0:
                    offsets.append(np.where(going[:, None], states[:, 0], np.nan))
                    psi.append(np.where(going[:, None], method.psi(states), np.nan))
                    defects.append(np.where(going, defect, np.nan))
                if arrived is not None:
                    endings[going & arrived(states[:, 0])] = ARRIVED
                    going = endings == OUT_OF_TIME
            if done % interval == 0 and done < count and going.any():
                recent[-1, going] = method.refresh(recent[-1, going])
    report_progress("Marching", len(z), len(z))
    kept = max(1, int(np.isfinite(defects).any(axis=1).sum()))
    columns = (np.array(column[:kept]) for column in (offsets, psi, defects))
    return March(step * stride * np.arange(kept), *columns, endings)  # type: ignore[call-arg]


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
