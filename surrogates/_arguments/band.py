"""How much of an input lies outside the band that a surrogate was built for."""

import functools
import math
from typing import NamedTuple

import numpy as np

from surrogates._arguments.signals import Signal
from surrogates._parts import Parts

# Content outside the band matters if it has this share of the input's variance, and if its RMS is
# this fraction of the input's largest offset. The second lets noise on a constant pass.
_SHARE_OF_VARIANCE = 0.1
_SHARE_OF_OFFSET = 0.1
_EDGE = 1.25  # a frequency this near the band still counts as in it
# Over the band's top. The test runs hold for 2.5, and sampling may shorten a hold a little.
_QUICKEST_REVERSAL = 2.2
_NO_MOVE = 1e-12  # of an input's scale: rounding error
_MAX_GRID = 2**16  # samples for the spectrum, unless the input has more
_SAMPLES_PER_TOP_PERIOD = 8
_LEAKAGE = 4  # frequency steps, over which the ends of a record spread a sine


def band_text(band: np.ndarray) -> str:
    """The band in words, as frequencies and as periods."""
    low, high = band
    shortest = f"{math.tau / high:.3g}"
    periods = f"from {shortest} to {math.tau / low:.3g}" if low else f"of {shortest} and longer"
    return f"{low:.4g} to {high:.4g} radians per time unit, or periods {periods}"


def _reverses_quickly(signal: Signal, top: float, scale: np.ndarray) -> np.ndarray:
    """Whether a rise and a fall follow each other sooner than the band allows: (n_runs, n_inputs).

    A jump has content at every frequency, but steps and slow staircases are among the test runs.
    Each unbroken rise or fall is dated by its centre of mass.
    """
    knots = signal.knots
    values = signal.values.reshape(-1, len(knots), len(scale)).swapaxes(1, 2)
    is_quick = np.zeros(values.shape[:2], dtype=bool)
    changes = values[..., 1:] - values[..., :-1]
    moves = np.abs(changes) > _NO_MOVE * scale[:, None]
    sizes = changes[moves]
    if len(sizes) < 2:
        return is_quick
    # A series is one input in one run. `bounds` parts the moves into those.
    bounds = np.append(0, np.cumsum(np.count_nonzero(moves, axis=-1)))
    rises = sizes > 0
    begins = np.concatenate([[True], rises[1:] != rises[:-1], [True]])
    begins[bounds] = True
    starts = np.flatnonzero(begins[:-1])
    firsts = signal.pieces[..., 0, :].reshape(len(values), -1, len(scale)).swapaxes(1, 2)
    is_jump = values[..., 1:] == firsts
    moments = changes * np.where(is_jump, knots[:-1], (knots[:-1] + knots[1:]) / 2)
    centres = np.add.reduceat(moments[moves], starts) / np.add.reduceat(sizes, starts)
    series = np.searchsorted(bounds, starts, side="right") - 1
    is_soon = (centres[1:] - centres[:-1]) * top < _QUICKEST_REVERSAL
    is_quick.flat[series[1:][is_soon & (series[1:] == series[:-1])]] = True
    return is_quick


def _cosine_grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Even points from 0 to 1, and the factors that turn their FFT into a cosine transform.

    That needs every other point in ascending order, and then the rest in descending order.
    """
    points = (np.arange(count) + 0.5) / count
    factors = math.sqrt(2) / count * np.exp(-0.5j * math.pi / count * np.arange(1, count // 2 + 1))
    return np.concatenate([points[::2], points[::-2]]), factors


def _grid_size(knots: np.ndarray, top: float) -> int:
    """Enough points to resolve the input's own pieces and the band."""
    periods = top * float(knots[-1] - knots[0]) / math.tau
    for_band = min(_SAMPLES_PER_TOP_PERIOD * periods, _MAX_GRID)
    return 2 ** math.ceil(math.log2(max(for_band, len(knots), 16)))


class _Grid(NamedTuple):
    """Where the points of `_cosine_grid` lie among a signal's pieces, and its factors."""

    piece: np.ndarray
    s: np.ndarray
    factors: np.ndarray


def _grid_over(knots: np.ndarray, count: int) -> _Grid:
    fractions, factors = _cosine_grid(count)
    s = np.interp(knots[0] + (knots[-1] - knots[0]) * fractions, knots, np.arange(1.0 * len(knots)))
    del fractions
    piece = s.astype(int)
    s -= piece
    return _Grid(piece, s, factors)


@functools.lru_cache(maxsize=4)
def _kept_grid(knots: bytes, count: int) -> _Grid:
    """For the many runs that share their times."""
    return _grid_over(np.frombuffer(knots), count)


def _values_at(signal: Signal, piece: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The input at these fractions of these pieces: (n_runs, n_inputs, n_points)."""
    by_power = signal.pieces.reshape(-1, *signal.pieces.shape[-3:]).transpose(2, 0, 3, 1)
    values = by_power[-1].take(piece, axis=-1, mode="clip")
    for power in range(len(by_power) - 2, -1, -1):  # in place, since a record may be vast
        values *= s
        values += by_power[power].take(piece, axis=-1, mode="clip")
    return values


def _variance_by_frequency(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each row's variance, split over cosines with 1, 2, … half periods in the record."""
    spectrum = np.fft.rfft(values)[..., 1:]
    spectrum *= factors
    amplitudes = np.concatenate([spectrum.real, spectrum.imag[..., -2::-1]], axis=-1)
    return np.square(amplitudes, out=amplitudes)


def frequencies_outside(signal: Signal, parts: Parts) -> np.ndarray:
    """For each run, the strongest frequency outside the band, or NaN if too little lies there.

    The input's mean counts as inside any band.
    """
    none = np.array([np.nan] * math.prod(signal.values.shape[:-2]))
    low, high = parts.band.tolist()
    scale = parts.input_scale
    if len(signal.knots) < 3 or not len(scale):
        return none
    with np.errstate(all="ignore"):  # a vast input has its own warning
        # Each of the two tests can clear an input alone, and the likelier one goes first.
        is_quick = None if low else _reverses_quickly(signal, high, scale)
        if is_quick is not None and not is_quick.any():
            return none
        count = _grid_size(signal.knots, high)
        piece, s, factors = (
            _kept_grid(signal.knots.astype(float, copy=False).tobytes(), count)
            if count <= _MAX_GRID
            else _grid_over(signal.knots, count)
        )
        w = _values_at(signal, piece, s)
        del piece, s
        w -= parts.nominal[:, None]
        w /= scale[:, None]
        variance = _variance_by_frequency(w, factors)
        spacing = math.pi / float(signal.knots[-1] - signal.knots[0])
        n_below = math.ceil(min(max(low / _EDGE / spacing - _LEAKAGE - 1, 0), count))
        n_not_above = math.floor(min(_EDGE * high / spacing + _LEAKAGE, count))
        least = np.maximum(_SHARE_OF_VARIANCE * np.add.reduce(variance, axis=(1, 2)), _NO_MOVE**2)
        variance[..., n_below:n_not_above] = 0
        if not np.count_nonzero(np.add.reduce(variance, axis=(1, 2)) > least):
            return none
        if is_quick is None:
            is_quick = _reverses_quickly(signal, high, scale)
        variance[~is_quick, n_not_above:] = 0
        outside = variance.sum(axis=1)
        least_offset = _SHARE_OF_OFFSET * np.abs(w).max(axis=(1, 2))
        matters = outside.sum(axis=1) > np.maximum(least, least_offset**2)
    return np.where(matters, spacing * (1 + np.argmax(outside, axis=1)), np.nan)
