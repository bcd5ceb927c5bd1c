"""Random inputs that fill a range and a band: sines, chirps, sums of sines and staircases."""

import math

import numpy as np

from romgen._ode import Forcing
from romgen._runs.envelope import InputEnvelope
from surrogates._internal import Signal, cubic_pieces

_WAVES = 3
_SAMPLES_PER_PERIOD = 12
_FORCED_PART = 0.8  # of each run; the rest is a free decay
_MAX_SAMPLES = 40_000
_SOON = 0.25  # the longest first interval after a jump, in ordinary intervals


def run_times(eigenvalues: np.ndarray, band: tuple[float, float], n_states: int) -> np.ndarray:
    """Times that resolve the band and the slow modes, over many decay times of the slowest.

    Runs are shorter where they cost more: with light damping, or with many states. Inputs jump
    only at a few sites, each followed by samples at random short delays. On an even grid the fit
    would see the fast response at one delay only, and be free to do anything before it.
    """
    decay = -eigenvalues[0].real
    top = max(band[1], float(eigenvalues.imag.max()))
    step = min(2 * math.pi / top / _SAMPLES_PER_PERIOD, 0.06 / decay)
    affordable = min(1500, 1_000_000 // n_states) * step
    duration = np.clip(affordable, 7 / decay, 18 / decay)
    duration = max(duration, min(4 * 2 * math.pi / band[1], 3000 * step))
    count = min(math.ceil(duration / step), _MAX_SAMPLES)
    random = np.random.default_rng(0)
    even = np.append(0, np.arange(1, count + 1) + random.uniform(-0.15, 0.15, count))
    n_sites = 20 if band[0] else 50
    sites = even[
        (count * (np.arange(n_sites) + 0.5 * random.random(n_sites)) / n_sites).astype(int)
    ]
    sites[0] = 0
    soon = np.exp(random.uniform(math.log(0.02), math.log(_SOON), n_sites))
    return step * np.unique([*even, *(sites + soon), *(sites + soon + 0.4)])


def as_signal(forcing: Forcing, nominal: np.ndarray) -> Signal:
    """The same input as cubic pieces, after the nominal value up to its first time."""
    t = forcing.t
    intervals = np.arange(len(forcing.t) - 1)[:, None]
    nodes = forcing.at(t[:-1, None] + np.diff(t)[:, None] * np.arange(4) / 3, intervals)
    return Signal(t, cubic_pieces(nodes), np.vstack([nominal, nodes[:, -1]]))


class ExcitationDesign:
    """Draws the level and the waves of one input in one run."""

    def __init__(
        self, envelope: InputEnvelope, eigenvalues: np.ndarray, t: np.ndarray, seed: int
    ) -> None:
        self.envelope = envelope
        self.eigenvalues = eigenvalues
        self.t = t
        self.random = np.random.default_rng(seed)
        self.static = envelope.band[0] == 0
        self.sites = np.flatnonzero(np.diff(t) < 1.2 * _SOON * np.median(np.diff(t)))
        self.forced = self.site_after(_FORCED_PART * t[-1])

    def site_after(self, time: float) -> int:
        """The first interval past this time that may begin with a jump, or the end of the run."""
        return min(self.sites[self.t[self.sites] > time], default=len(self.t) - 1)

    def frequency(self) -> float:
        """Anywhere in the band half the time, and otherwise where a slow mode responds most."""
        low, high = self.envelope.band
        mode = self.random.choice(self.eigenvalues)
        width = -mode.real * (2 if mode.imag else 0.7)
        near = abs(mode.imag + width * self.random.standard_cauchy())
        anywhere = self.random.uniform(low, high)
        return near if self.random.random() < 0.5 and low <= near <= high else anywhere

    def staircase(self, low: float, high: float, size: float, nominal: float) -> np.ndarray:
        hold = np.exp(self.random.uniform(math.log(0.3), math.log(3))) / -self.eigenvalues[0].real
        level = np.empty(len(self.t) - 1)
        start = 0
        while start < len(level):
            end = self.site_after(self.t[start] + hold * self.random.uniform(0.3, 1.5))
            value = np.clip(low + (high - low) * self.random.uniform(-0.25, 1.25), low, high)
            level[start:end] = nominal + size * (value - nominal)
            start = end
        return level

    def swings(self, low: float, high: float) -> np.ndarray:
        """Jumps between the ends of the range, some quick and some slow: the largest transients."""
        level = np.empty(len(self.t) - 1)
        start = 0
        upper = self.random.random() < 0.5
        hold = self.random.choice([0.4, 3.5, 3.5]) / -self.eigenvalues[0].real
        while start < len(level):
            end = self.site_after(self.t[start] + hold * self.random.uniform(0.3, 1))
            inset = (high - low) * max(0, self.random.uniform(-0.05, 0.25))
            level[start:end] = high - inset if upper else low + inset
            start = end
            upper = not upper
        return level

    def draw(self, kind: str, size: float, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The level in each interval, and the waves' amplitudes, phases, frequencies and rates."""
        envelope = self.envelope
        random = self.random
        low = envelope.low[index]
        high = envelope.high[index]
        nominal = envelope.nominal[index]
        waves = np.zeros((4, _WAVES))
        if kind in ("low", "high"):
            return np.full(len(self.t) - 1, low if kind == "low" else high), waves
        if kind in ("rise", "fall"):
            before, after = (low, high) if kind == "rise" else (high, low)
            return np.where(
                np.arange(len(self.t) - 1) < self.site_after(0.5 * self.t[-1]), before, after
            ), waves
        if kind == "swings":
            return self.swings(low, high), waves
        if kind == "staircase":
            return self.staircase(low, high, size, nominal), waves
        amplitude = size * (high - low) / 2
        level = np.clip(nominal, low + amplitude, high - amplitude)
        if self.static and size > 0.15 and random.random() < 0.5:
            level = low + amplitude + (1 - size) * (high - low) * random.random()
        waves[0] = amplitude * (
            random.dirichlet([2] * _WAVES) if kind == "sum" else np.eye(_WAVES)[0]
        )
        waves[1] = random.uniform(0, 2 * math.pi, _WAVES)
        waves[2] = [self.frequency() for _ in range(_WAVES)]
        if kind == "resonant":
            detuning = 0.5 * self.eigenvalues[0].real * random.standard_normal()
            waves[2, 0] = np.clip(
                main_frequency(self.eigenvalues, envelope.band) + detuning, *envelope.band
            )
        first = self.frequency()
        last = self.frequency()
        if kind in ("up", "down"):
            first, last = self.resonant_span()[:: 1 if kind == "up" else -1]
        if kind in ("up", "down", "chirp"):
            waves[2:, 0] = first, (last - first) / (2 * self.t[self.forced])
        return np.full(len(self.t) - 1, level), waves

    def resonant_span(self) -> tuple[float, float]:
        """Part of the band, around a resonance if there is one, so that a chirp rides its peak."""
        low, high = self.envelope.band
        mode = self.random.choice(self.eigenvalues)
        reach = -mode.real * np.exp(self.random.uniform(math.log(3), math.log(40)))
        if not low < mode.imag < high:
            return low, high
        return max(low, mode.imag - reach), min(high, mode.imag + reach)

    def forcing(self, kinds: list[str], sizes: list[float]) -> Forcing:
        draws = [self.draw(*choice, k) for k, choice in enumerate(zip(kinds, sizes, strict=True))]
        level = np.stack([level for level, _ in draws], axis=-1)
        gate = np.ones_like(level)
        level[self.forced :] = self.envelope.nominal
        gate[self.forced :] = 0
        waves = np.stack([waves for _, waves in draws], axis=-1)
        return Forcing(self.t, level, 0 * level, gate, waves)


def covering_inputs(
    envelope: InputEnvelope, eigenvalues: np.ndarray, t: np.ndarray, count: int, seed: int
) -> list[Forcing]:
    """Inputs that push hardest first, then random ones of every size. Each ends at nominal."""
    designer = ExcitationDesign(envelope, eigenvalues, t, seed)
    n_inputs = len(envelope.nominal)
    if designer.static:
        corners = [
            ["high" if corner >> k & 1 else "low" for k in range(n_inputs)]
            for corner in range(min(2**n_inputs, count // 6))
        ]
        swings = [["rise" if end == "low" else "fall" for end in corner] for corner in corners]
        others = [[kind] * n_inputs for kind in ("staircase", "up", "down", "resonant")]
        hardest = [*corners, *swings, *others]
    else:
        hardest = [[kind] * n_inputs for kind in ("up", "down", "up", "down", "resonant", "sine")]
    forcings = [designer.forcing(kinds, [1.0] * n_inputs) for kinds in hardest[:count]]
    return forcings + random_inputs(envelope, eigenvalues, t, count - len(forcings), seed + 1)


def random_inputs(
    envelope: InputEnvelope, eigenvalues: np.ndarray, t: np.ndarray, count: int, seed: int
) -> list[Forcing]:
    """Inputs of every kind, with sizes spread from a twentieth of the range to all of it."""
    designer = ExcitationDesign(envelope, eigenvalues, t, seed)
    random = designer.random
    n_inputs = len(envelope.nominal)
    kinds = ["sine", "chirp", "sine", "sum", "sine"]
    if designer.static:
        kinds = ["staircase", "sine", "swings", "chirp", "staircase", "sine", "swings", "sum"]
    spread = np.minimum(1, 0.05 + 1.3 * np.linspace(0, 1, count) ** 0.8)
    sizes = np.stack([random.permutation(spread) for _ in range(n_inputs)], axis=1)
    return [
        designer.forcing(
            [kinds[run % len(kinds)], *random.choice(kinds, n_inputs - 1)], sizes[run].tolist()
        )
        for run in range(count)
    ]


def standard_inputs(
    envelope: InputEnvelope, eigenvalues: np.ndarray, t: np.ndarray
) -> dict[str, Forcing]:
    """The inputs that every validation shows: three sines, a chirp, and steps if in band."""
    (low, high) = envelope.band
    n_inputs = len(envelope.nominal)
    half = (envelope.high - envelope.low) / 2
    gate = np.ones((len(t) - 1, n_inputs))
    main = main_frequency(eigenvalues, envelope.band)
    other = low + (0.85 if main < (low + high) / 2 else 0.15) * (high - low)

    def wave(size: float, first: float, last: float) -> Forcing:
        """Further inputs run a little slower, so that they pass through every relative phase."""
        amplitude = size * half
        level = np.clip(envelope.nominal, envelope.low + amplitude, envelope.high - amplitude)
        first_, last_ = (low + (w - low) * 0.83 ** np.arange(n_inputs) for w in (first, last))
        waves = np.array([amplitude, 0 * half, first_, (last_ - first_) / (2 * t[-1])])
        return Forcing(t, level * gate, 0 * gate, gate, waves[:, None])

    inputs = {
        f"small sine, ω = {main:.3g}": wave(0.3, main, main),
        f"large sine, ω = {main:.3g}": wave(0.9, main, main),
        f"large sine, ω = {other:.3g}": wave(0.9, other, other),
        f"chirp, ω = {low:.3g} to {high:.3g}": wave(0.8, low, high),
    }
    if not low:
        heights = np.array([0.95, 0.3, 0.7, 0.05, 0.55])
        stair = (5 * np.arange(len(t) - 1) // len(t))[:, None] + 2 * np.arange(n_inputs)
        inputs["steps"] = Forcing(
            t, envelope.low + 2 * half * heights[stair % 5], 0 * gate, 0 * gate
        )
    return inputs


def main_frequency(eigenvalues: np.ndarray, band: tuple[float, float]) -> float:
    """Where in the band the slowest resonance lies, or else the slowest mode's corner."""
    low, high = band
    options = [*eigenvalues.imag[eigenvalues.imag > -eigenvalues.real], abs(eigenvalues[0])]
    return float(next((value for value in options if low < value < high), (low + high) / 2))
