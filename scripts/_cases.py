"""The test inputs of the accuracy figures. No surrogate is fitted on them."""

from collections.abc import Callable

import numpy as np

import romgen
from romgen import Model, Surrogate

Input = Callable[[float], float]
Simulator = Callable[[np.ndarray, Input], np.ndarray]
DAY = 24.0
CHIRP_TIMES = np.linspace(0, 600, 1201)


def simulator(system: Model | Surrogate) -> Simulator:
    """Times and an input to the outputs, from the fixed point."""
    return lambda t, u: system.simulate(t, u).y


def goodwin_error(simulate: Simulator, model: Model, amplitude: float) -> float:
    """NRMSE from t = 1920 to 2400, in the better phase of an orbit that may have doubled."""

    def u(time: float) -> float:
        return amplitude * np.sin(2 * np.pi * time / DAY)

    t = np.arange(0, 2400 + DAY + 0.25, 0.5)
    y = simulate(t, u)

    def window(shift: float) -> np.ndarray:
        return (t >= 1920 + shift) & (t <= 2400 + shift)

    full = model.simulate(t, u).y[window(0)]
    return min(romgen.nrmse(y[window(shift)], full) for shift in (0, DAY))


def chirp(time: float) -> float:
    """The paper's chirp for the population."""
    return 0.0045 * np.sin(2 * np.pi * time / (27 - 0.015 * time))


def chirp_error(simulate: Simulator, model: Model) -> float:
    """NRMSE under the chirp."""
    full = model.simulate(CHIRP_TIMES, chirp).y
    return romgen.nrmse(simulate(CHIRP_TIMES, chirp), full)


def doubling(system: Model | Surrogate) -> float:
    """The amplitude at which Goodwin's response to a daily sine doubles its period, or NaN."""
    branch = romgen.sweep(system, (0.0, 0.028), 2 * np.pi / DAY, doublings=0)
    return next((b.amplitude for b in branch.bifurcations if b.kind == "period-doubling"), np.nan)


def _sum_of_sines(
    mean: float, amplitudes: np.ndarray, frequencies: np.ndarray, phases: np.ndarray
) -> Input:
    return lambda time: mean + amplitudes @ np.sin(frequencies * time + phases)


def random_errors(surrogate: Surrogate, model: Model, count: int = 100) -> np.ndarray:
    """The NRMSE under random sums of one to three sines in the range and band; 1 if a run fails."""
    random = np.random.default_rng(2026)
    errors = []
    ((low, high),) = surrogate.input_range.values()
    middle = (low + high) / 2
    decay = -surrogate.eigenvalues[0].real
    for _ in range(count):
        waves = random.integers(1, 4)
        total_amplitude = random.uniform(0.05, 1) * (high - low) / 2
        amplitudes = total_amplitude * random.dirichlet(np.ones(waves))
        frequencies = random.uniform(*surrogate.band, waves)
        phases = random.uniform(0, 7, waves)
        duration = random.uniform(4, 12) / decay
        t = np.arange(0, duration, 0.4 / surrogate.band[1])
        u = _sum_of_sines(middle, amplitudes, frequencies, phases)
        try:
            y = surrogate.simulate(t, u, tolerance=1e-6).y
            errors.append(romgen.nrmse(y, model.simulate(t, u, tolerance=1e-7).y))
        except romgen.OutOfRangeError:
            errors.append(1.0)
    return np.array(errors)
