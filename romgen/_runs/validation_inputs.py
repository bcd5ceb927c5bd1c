"""The inputs that every validation shows: sines, a chirp, and steps on every time scale."""

import numpy as np

from romgen._ode import Forcing
from romgen._runs.envelope import InputEnvelope
from romgen._runs.excitation import SHORTEST_HOLD, resolving_jumps
from romgen._runs.time_scales import TimeScale

_SLOWER_PER_INPUT = 0.83  # further inputs run a little slower, and so pass through every phase
_SLOW_STAIRS = 6  # in a run of the first time scale: each lasts until the outputs have settled
_QUICK_STAIRS = 24


def _wave(
    envelope: InputEnvelope, scale: TimeScale, t: np.ndarray, size: float, first: float, last: float
) -> Forcing:
    """A sine of this part of the range, whose frequency goes from `first` to `last`."""
    n_inputs = len(envelope.nominal)
    amplitude = size * (envelope.high - envelope.low) / 2
    level = np.clip(envelope.nominal, envelope.low + amplitude, envelope.high - amplitude)
    low = scale.band[0]
    slowing = _SLOWER_PER_INPUT ** np.arange(n_inputs)
    frequency = low + (first - low) * slowing
    chirp_rate = (last - first) * slowing / (2 * t[-1])
    waves = np.array([amplitude, 0 * amplitude, frequency, chirp_rate])
    gate = np.ones((len(t) - 1, n_inputs))
    return Forcing(t, level * gate, 0 * gate, gate, waves[:, None])


def _staircase(envelope: InputEnvelope, t: np.ndarray, count: int) -> tuple[Forcing, float]:
    """Evenly spaced levels over each input's range, in its own order; and how long each lasts."""
    count = max(2, min(count, int(t[-1] * envelope.band[1] / SHORTEST_HOLD)))
    random = np.random.default_rng(count)
    orders = [random.permutation(np.linspace(0, 1, count)) for _ in envelope.nominal]
    stair = count * np.arange(len(t) - 1) // (len(t) - 1)
    level = envelope.low + (envelope.high - envelope.low) * np.transpose(orders)[stair]
    return Forcing(t, level, 0 * level, 0 * level), t[-1] / count


def standard_inputs(
    envelope: InputEnvelope, scales: list[TimeScale], n_states: int
) -> dict[str, Forcing]:
    """{name: input}. The first is a small sine, and the second the same sine at large amplitude."""
    scale = scales[0]
    t = scale.times(n_states)
    low, high = scale.band
    main = scale.main_frequency
    other = low + (0.85 if main < (low + high) / 2 else 0.15) * (high - low)
    inputs = {
        f"small sine, ω = {main:.3g}": _wave(envelope, scale, t, 0.3, main, main),
        f"large sine, ω = {main:.3g}": _wave(envelope, scale, t, 0.9, main, main),
        f"large sine, ω = {other:.3g}": _wave(envelope, scale, t, 0.9, other, other),
        f"chirp, ω = {low:.3g} to {high:.3g}": _wave(envelope, scale, t, 0.8, low, high),
    }
    if not low:
        inputs["steps"] = _staircase(envelope, t, _SLOW_STAIRS)[0]
        for scale in scales:
            staircase, hold = _staircase(envelope, scale.times(n_states), _QUICK_STAIRS)
            inputs[f"steps, every {hold:.3g}"] = staircase
    if len(scales) > 1:
        fastest = max(scales, key=lambda scale: scale.band[1])
        frequency = 0.85 * fastest.band[1]
        wave = _wave(envelope, fastest, fastest.times(n_states), 0.9, frequency, frequency)
        inputs[f"large sine, ω = {frequency:.3g}"] = wave
    random = np.random.default_rng(0)
    return {name: resolving_jumps(u, envelope.band[1], random) for name, u in inputs.items()}
