"""How far a surrogate's frequency response is from the full model's, in shape and in stability.

Amplitudes are in units of the full model's peak, and frequencies in units of its width.
"""

from typing import NamedTuple

import numpy as np

from romgen._numerics import least_spread
from romgen._periodic import FrequencyResponse, ResponseCurve, stabilities_along

_RESONANT_PART = 1 / 3  # of the peak: the frequencies at which a curve is higher give its width
_NOTABLE = 1.01  # times the distance so far: less is the curves' own sampling
_UNMATCHED = 1.0  # the distance to a kind of orbit that the other system has nowhere


class WrongStability(NamedTuple):
    """Where one system has an orbit, and the other has none of like stability near it."""

    frequency: float
    is_truly_stable: bool


def _points(curve: ResponseCurve, rest: np.ndarray) -> np.ndarray:
    """Frequency, swing, and offset of the middle: (output, point, 3). Mirror images are alike."""
    offsets = np.abs((curve.maximum + curve.minimum) / 2 - rest)
    parts = np.broadcast_arrays(curve.frequency[:, None], curve.swing, offsets)
    return np.stack(parts, axis=-1).swapaxes(0, 1)


def _distances(points: np.ndarray, polygons: list[np.ndarray]) -> np.ndarray:
    """From each point to the nearest polygon. All have a first axis of outputs."""
    starts = np.hstack(polygons)
    chords = np.hstack([np.diff(each, axis=1, append=each[:, -1:]) for each in polygons])
    distances = np.zeros(points.shape[:2])
    for output, own_chords in enumerate(chords):
        offsets = points[output, :, None] - starts[output]
        shares = np.sum(offsets * own_chords, axis=2) / (np.sum(own_chords**2, axis=1) + 1e-300)
        misses = offsets - np.clip(shares, 0, 1)[..., None] * own_chords
        distances[output] = np.linalg.norm(misses, axis=2).min(axis=1)
    return distances


def _units(points: np.ndarray, noise: np.ndarray) -> list[float]:
    """For one output's points: the resonance's width, then its peak for the swing and offset."""
    frequency = points[:, 0]
    heights = points[:, 1:].sum(axis=1)
    peak = float(max(heights.max(), least_spread(heights.max(), noise)))
    width = np.ptp(frequency[heights >= _RESONANT_PART * heights.max()]) or np.ptp(frequency)
    return [width, peak, peak]


class _Branches:
    """One system's curves as polygons, and its orbits by their stability."""

    def __init__(
        self, response: FrequencyResponse, curves: list[ResponseCurve], polygons: list[np.ndarray]
    ) -> None:
        self.polygons = polygons
        # An orbit whose stability is unknown, and a step with a bifurcation, count as both kinds.
        self.stretches: dict[bool, list[np.ndarray]] = {True: [], False: []}
        # Those that share it with a neighbour: the other system may step over a shorter stretch.
        self.orbits: list[tuple[np.ndarray, float, bool]] = []
        for path, curve, points in zip(response.paths, curves, polygons, strict=True):
            stabilities = stabilities_along(response.balance, path.orbits)
            ends = np.pad(curve.solved, 1, mode="edge")
            for k, is_stable in enumerate(stabilities):
                for kind in (True, False) if is_stable is None else (is_stable,):
                    self.stretches[kind].append(points[:, ends[k] : ends[k + 2] + 1])
                if (
                    is_stable is not None
                    and stabilities[max(k - 1, 0) : k + 2].count(is_stable) > 1
                ):
                    point = points[:, [ends[k + 1]]]
                    self.orbits.append((point, path.orbits[k].frequency, is_stable))

    def from_curves_of(self, other: "_Branches") -> np.ndarray:
        """For each output, how far the other's curves get from these."""
        return _distances(np.hstack(other.polygons)[:, ::2], self.polygons).max(axis=1)

    def from_orbit(self, point: np.ndarray, is_stable: bool) -> np.ndarray:
        """For each output, how far an orbit is from those of like stability."""
        if not self.stretches[is_stable]:
            return np.full(len(point), _UNMATCHED)
        return _distances(point, self.stretches[is_stable])[:, 0]


def curve_errors(
    responses: tuple[FrequencyResponse, FrequencyResponse],
    curves: tuple[list[ResponseCurve], list[ResponseCurve]],
    rest: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, WrongStability | None]:
    """Each output's Hausdorff distance, and the orbit whose stability sets the largest, if any.

    The full model comes first in each pair. `rest` holds the outputs at the fixed point, and
    `noise` how far the solver's error may move them.
    """
    polygons = [[_points(curve, rest) for curve in each] for each in curves]
    units = np.array(list(map(_units, np.hstack(polygons[0]), noise)))[:, None]
    scaled = [[points / units for points in each] for each in polygons]
    full, own = map(_Branches, responses, curves, scaled)
    errors = np.maximum(full.from_curves_of(own), own.from_curves_of(full))
    worst = None
    for source, target in ((full, own), (own, full)):
        for point, frequency, is_stable in source.orbits:
            distances = target.from_orbit(point, is_stable)
            if distances.max() > _NOTABLE * errors.max():
                worst = WrongStability(frequency, is_stable == (source is full))
            errors = np.maximum(errors, distances)
    return errors, worst
