"""The brute-force bifurcation diagram: simulate until the response settles, and keep its peaks."""

import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from romgen._model import Model
from romgen._periodic.arguments import sine_grid, swept_parameter
from romgen._periodic.peaks import cycle_peaks
from romgen._periodic.system import WIDER, ForcedSystem, forced
from romgen._support import parallel_map, whole_number, working_on
from surrogates import RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    import xarray

_BLOCK = 32
_LONGEST_PERIOD = 8
_SAMPLES = 128
_FAILED = -1


def _period(system: ForcedSystem, strobes: np.ndarray, size: np.ndarray, frequency: float) -> int:
    """After how many cycles the states at the ends of cycles repeat, or 0 if they do not.

    A slowly dying alternation nearly repeats after two cycles. So a longer period counts only if
    it fits far better than every shorter one.
    """
    fading = -np.expm1(system.eigenvalues.real.max() * 2 * np.pi / frequency)
    allowed = max(1e-5 * fading, 1e-8) * size + 1e-8 * np.abs(system.equilibrium)
    best = np.inf
    for period in range(1, _LONGEST_PERIOD + 1):
        change = np.abs(strobes[period:] - strobes[:-period])[-_LONGEST_PERIOD:]
        mismatch = (change / allowed).max()
        if mismatch < min(1, 1e-4 * best):
            return period
        best = min(best, mismatch)
    return 0


def _steady_peaks(
    system: ForcedSystem, cycles: int, max_cycles: int | None, sine: tuple[float, float]
) -> tuple[np.ndarray, int]:
    """The peaks of successive cycles of the response from rest, and its period."""
    amplitude, frequency = sine
    lifetime = frequency / (2 * np.pi * -system.eigenvalues.real.max())
    max_cycles = max_cycles or int(np.clip(40 * lifetime, 600, 20_000))
    try:
        states = system.run(system.equilibrium, *sine, 1, 16)
        size = system.size(states)
        period = 0
        for _ in range(0, max_cycles, _BLOCK):
            states = system.run(states[-1], *sine, _BLOCK, 1)
            size = np.maximum(size, system.size(states))
            if period := _period(system, states, size, frequency):
                break
        states = system.run(states[-1], *sine, cycles + 2, _SAMPLES)
    except RomgenError:
        return np.full((cycles, len(system.output_names)), np.nan), _FAILED
    t = np.arange(len(states)) / _SAMPLES
    y = system.output(states, amplitude * np.sin(2 * np.pi * t))
    return cycle_peaks(t, y, cycles, periodic=False), period


def bifurcation_diagram(
    system: Model | Surrogate,
    amplitude: Any = None,
    frequency: Any = None,
    *,
    input: str | None = None,
    points: int = 41,
    cycles: int = 2,
    max_cycles: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
) -> "xarray.Dataset":
    """The steady response to u = nominal + a sin(ωt), from one simulation for each sine.

    One of `amplitude` and `frequency` is a number. The other is a tuple (low, high), for `points`
    evenly spaced values, or a list or array of the values. Each run starts at rest and goes on
    until it repeats, or for about `max_cycles`. The result holds `peak`, the highest local maximum
    of each output in each of `cycles` successive forcing cycles, and `period`, in forcing cycles:
    0 if the run had not repeated, and −1, with NaN peaks and a warning, if it failed.
    """
    import xarray

    amplitude = sine_grid(amplitude, "amplitude", points)
    frequency = sine_grid(frequency, "frequency", points)
    swept = swept_parameter(amplitude, frequency)
    cycles = whole_number(cycles, "cycles", 1)
    if max_cycles is not None:
        max_cycles = whole_number(max_cycles, "max_cycles", 1)
    equations = forced(system, input)
    equations.check_range(amplitude, frequency)
    sines = [(float(a), float(w)) for a, w in np.broadcast(amplitude, frequency)]
    with working_on(workers, cluster):
        task = partial(_steady_peaks, equations, cycles, max_cycles)
        results = parallel_map(task, sines, "Simulating to steady state")
    peaks, periods = (np.array(column) for column in zip(*results, strict=True))
    if failed := [sine for sine, period in zip(sines, periods, strict=True) if period == _FAILED]:
        cause = (
            f"left the surrogate's region. Use a smaller amplitude, or {WIDER}"
            if isinstance(system, Surrogate)
            else "diverged or left the domain of the equations. Use a smaller amplitude"
        )
        warnings.warn(
            f"{len(failed)} of {len(sines)} runs have NaN peaks: the first, at amplitude "
            f"{failed[0][0]:g} and frequency {failed[0][1]:g}, {cause}.",
            RomgenWarning,
            stacklevel=2,
        )
    return xarray.Dataset(
        {"peak": ((swept, "cycle", "output"), peaks), "period": (swept, periods)},
        {"amplitude": amplitude, "frequency": frequency, "output": equations.output_names},
        {"system": equations.name, "input": equations.input, "swept": swept},
    )
