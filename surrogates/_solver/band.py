"""How much of an input lies outside the band that a surrogate was built for."""

import math

import numpy as np

from surrogates._arguments.signals import Signal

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


def _reverses_quickly(signal: Signal, index: int, top: float, scale: float) -> bool:
    """Whether a rise of one input and a fall follow each other sooner than the band allows.

    A jump has content at every frequency, but steps and slow staircases are among the test runs.
    Each unbroken rise or fall is dated by its centre of mass.
    """
    values = signal.values[:, index]
    changes = np.diff(values)
    moving = np.flatnonzero(np.abs(changes) > _NO_MOVE * scale)
    changes = changes[moving]
    turns = np.flatnonzero(np.diff(changes > 0)) + 1
    if not turns.size:
        return False
    left = signal.knots[moving]
    is_jump = values[moving + 1] == signal.pieces[moving, 0, index]
    times = np.where(is_jump, left, (left + signal.knots[moving + 1]) / 2)
    starts = np.append(0, turns)
    centres = np.add.reduceat(changes * times, starts) / np.add.reduceat(changes, starts)
    return bool(np.diff(centres).min() * top < _QUICKEST_REVERSAL)


def _even_samples(signal: Signal, top: float) -> np.ndarray:
    """The input on an even grid that resolves its own pieces and the band: (n_inputs, count)."""
    knots = signal.knots
    duration = knots[-1] - knots[0]
    for_band = min(_SAMPLES_PER_TOP_PERIOD * top * duration / math.tau, _MAX_GRID)
    count = 2 ** math.ceil(math.log2(max(for_band, len(knots), 16)))
    t = knots[0] + duration / count * (np.arange(count) + 0.5)
    position = np.interp(t, knots, np.arange(len(knots)))
    piece = np.minimum(position.astype(int), len(knots) - 2)
    s = position - piece
    by_power = signal.pieces.take(piece, axis=0).transpose(1, 2, 0)
    values = by_power[-1]
    for coefficients in by_power[-2::-1]:
        values = values * s + coefficients
    return values


def _variance_by_frequency(values: np.ndarray) -> np.ndarray:
    """Each row's variance, split over cosines with 0, 1, 2, … half periods in the record."""
    centred = values - values.mean(axis=1, keepdims=True)
    spectrum = np.fft.rfft(np.hstack([centred, centred[:, ::-1]]), norm="forward")
    return 2 * (spectrum.real**2 + spectrum.imag**2)


def frequency_outside(
    signal: Signal, band: np.ndarray, nominal: np.ndarray, scale: np.ndarray
) -> float | None:
    """The strongest frequency outside the band, if enough of the input lies there to matter.

    The input's mean counts as inside any band.
    """
    if len(signal.pieces) < 2:
        return None
    low, high = band
    with np.errstate(all="ignore"):  # a vast input has its own warning
        is_quick = [_reverses_quickly(signal, k, high, size) for k, size in enumerate(scale)]
        may_be_slow = low > 0 and (signal.values != signal.values[0]).any()
        if not (any(is_quick) or may_be_slow):
            return None
        w = (_even_samples(signal, high) - nominal[:, None]) / scale[:, None]
        variance = _variance_by_frequency(w)
        spacing = math.pi / (signal.knots[-1] - signal.knots[0])
        frequencies = spacing * np.arange(variance.shape[1])
        above = frequencies > _EDGE * high + _LEAKAGE * spacing
        below = frequencies < low / _EDGE - _LEAKAGE * spacing
        outside = variance[is_quick].sum(axis=0) * above + variance.sum(axis=0) * below
        least_offset = max(_SHARE_OF_OFFSET * np.abs(w).max(), _NO_MOVE)
        matters = outside.sum() > max(_SHARE_OF_VARIANCE * variance.sum(), least_offset**2)
    return float(frequencies[np.argmax(outside)]) if matters else None
