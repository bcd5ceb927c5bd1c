"""The brute-force bifurcation diagram: simulate until the response settles, and keep its peaks."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from romgen._model import Model
from romgen._periodic.arguments import grid_points, sine_grid, swept_parameter
from romgen._periodic.peaks import cycle_peaks
from romgen._periodic.system import WIDER, ForcedSystem, forced
from romgen._support import parallel_map, whole_number, working_on
from surrogates import RomgenError, Surrogate
from surrogates._internal import warn_caller

if TYPE_CHECKING:
    import xarray

_DEFAULT_POINTS = 41
_BLOCK = 32  # cycles between two checks for repetition
_MAX_PERIOD = 8  # forcing cycles: three doublings
_SAMPLES = 128  # in each cycle whose peak is measured
_FAILED = -1  # the period of a run that diverged
# By default a run lasts this many time constants of the slowest mode, within these many cycles.
_TIME_CONSTANTS = 40
_MIN_CYCLES = 600  # a forced orbit can attract far more slowly than the fixed point does
_MAX_CYCLES = 20_000
_SETTLED = 1e-5  # what may be left of the transient, relative to each state's size
_SOLVER_NOISE = 1e-8  # relative; no run repeats more closely
_FAR_BETTER = 1e-4  # a longer period's mismatch over a shorter one's


def _period(system: ForcedSystem, strobes: np.ndarray, size: np.ndarray, frequency: float) -> int:
    """After how many cycles the states at the ends of cycles repeat, or 0 if they do not.

    A slowly dying alternation nearly repeats after two cycles. So a longer period counts only if
    it fits far better than every shorter one.
    """
    lost_per_cycle = -np.expm1(system.eigenvalues.real.max() * 2 * np.pi / frequency)
    relative = max(_SETTLED * lost_per_cycle, _SOLVER_NOISE)
    allowed = relative * size + _SOLVER_NOISE * np.abs(system.equilibrium)
    best = np.inf
    for period in range(1, _MAX_PERIOD + 1):
        change = np.abs(strobes[period:] - strobes[:-period])[-_MAX_PERIOD:]
        mismatch = (change / allowed).max()
        if mismatch < min(1, _FAR_BETTER * best):
            return period
        best = min(best, mismatch)
    return 0


def _steady_peaks(
    system: ForcedSystem, cycles: int, max_cycles: int | None, sine: tuple[float, float]
) -> tuple[np.ndarray, int]:
    """The peaks of successive cycles of the response from the fixed point, and its period."""
    amplitude, frequency = sine
    if max_cycles is None:
        cycles_per_time_constant = frequency / (2 * np.pi * -system.eigenvalues.real.max())
        wanted = _TIME_CONSTANTS * cycles_per_time_constant
        max_cycles = int(np.clip(wanted, _MIN_CYCLES, _MAX_CYCLES))
    try:
        states = system.run(system.equilibrium, *sine, cycles=1, samples=16)
        size = system.size(states)
        period = 0
        for _ in range(0, max_cycles, _BLOCK):
            states = system.run(states[-1], *sine, cycles=_BLOCK, samples=1)
            size = np.maximum(size, system.size(states))
            if period := _period(system, states, size, frequency):
                break
        states = system.run(states[-1], *sine, cycles=cycles + 2, samples=_SAMPLES)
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
    points: int = _DEFAULT_POINTS,
    cycles: int = 2,
    max_cycles: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
) -> "xarray.Dataset":
    """The steady response to u = nominal + a sin(ωt), from one simulation for each sine.

    One of `amplitude` and `frequency` is a number, and the other varies. Each run starts at the
    fixed point and goes on until it repeats.

    Parameters
    ----------
    system : Model or Surrogate
        The system to force.
    amplitude : float, tuple or array_like
        The amplitude a. A tuple (low, high) is a range, and a list or an array holds the values.
    frequency : float, tuple or array_like
        The frequency ω, in radians per time unit, in the same forms.
    input : str, optional
        The input to force, if there are several. The others stay nominal.
    points : int, optional
        The number of evenly spaced values in a range.
    cycles : int, optional
        The number of successive forcing cycles whose peaks are kept.
    max_cycles : int, optional
        About how many cycles a run may take to repeat. By default, 40 time constants of the
        slowest mode, within 600 to 20,000 cycles.
    workers : int, optional
        The number of local processes. By default all cores are used when the work repays it.
    cluster : distributed.Client, Dask cluster or str, optional
        A Dask cluster to use instead, or its scheduler's address.

    Returns
    -------
    xarray.Dataset
        `peak`, of shape (n_values, cycles, n_outputs), is the highest local maximum of each output
        in each cycle. `period`, of shape (n_values,), counts forcing cycles. It is 0 if the run had
        not repeated, and −1, with NaN peaks, if the run failed.

    Raises
    ------
    RomgenError
        If an argument is invalid.

    Warns
    -----
    RomgenWarning
        If a run diverges or leaves a surrogate's region, or if `points` has no range to divide.
    InputRangeWarning
        If a sine lies outside the range or the band that a surrogate was built for.

    Examples
    --------
    >>> import romgen, surrogates
    >>> goodwin = surrogates.load("goodwin")
    >>> diagram = romgen.bifurcation_diagram(goodwin, [0.01, 0.028], 0.26, workers=1)
    >>> diagram["period"].values.tolist()
    [1, 2]
    """
    import xarray

    points = grid_points(points, _DEFAULT_POINTS, amplitude, frequency)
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
    peaks = np.array([peaks for peaks, _ in results])
    periods = np.array([period for _, period in results])
    if failed := [sine for sine, period in zip(sines, periods, strict=True) if period == _FAILED]:
        cause = (
            f"left the surrogate's region. Use a smaller amplitude, or {WIDER}"
            if isinstance(system, Surrogate)
            else "diverged or left the domain of the equations. Use a smaller amplitude"
        )
        first_amplitude, first_frequency = failed[0]
        warn_caller(
            f"{len(failed)} of {len(sines)} runs have NaN peaks: the first, at amplitude "
            f"{first_amplitude:g} and frequency {first_frequency:g}, {cause}."
        )
    return xarray.Dataset(
        {"peak": ((swept, "cycle", "output"), peaks), "period": (swept, periods)},
        {"amplitude": amplitude, "frequency": frequency, "output": equations.output_names},
        {"system": equations.name, "input": equations.input, "swept": swept},
    )
