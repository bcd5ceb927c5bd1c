"""Where, in the plane of amplitude and frequency, the response doubles its period."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from romgen._model import Model
from romgen._periodic.arguments import grid_points, sine_grid, sine_range
from romgen._periodic.continuation.orbits import MULTIPLIER_NOISE, Orbit, PeriodicProblem
from romgen._periodic.sine_sweep import follow_branches, sine_problem
from romgen._support import parallel_map, watching, whole_number, working_on
from surrogates import RomgenError, Surrogate
from surrogates._internal import warn_caller

if TYPE_CHECKING:
    import xarray

_DEFAULT_POINTS = 25
_N_AMPLITUDES = 201  # in the grid of `doubled`


class _Column(NamedTuple):
    """What the sweep at one frequency found."""

    boundary: list[float]
    doubled: np.ndarray
    reached: float
    notices: list[str]


def _has_multiplier_below_minus_one(orbit: Orbit) -> bool:
    outside = orbit.multipliers[orbit.growth > 0]
    is_real = np.abs(outside.imag) < MULTIPLIER_NOISE
    return bool(np.any(is_real & (outside.real < 0)))


def _column(
    problem: PeriodicProblem, amplitudes: np.ndarray, max_points: int, frequency: float
) -> _Column:
    problem = replace(problem, fixed=frequency)
    with watching(lambda *progress: None):  # the map reports its own progress
        segments, notices = follow_branches(
            problem, doublings=0, branch_points=True, max_points=max_points
        )
    doubled = np.full(len(amplitudes), np.nan)
    for segment in segments:
        for pair in pairwise(segment.points):
            low, high = sorted(point.orbit.p for point in pair)
            orbits = [point.orbit for point in pair if point.kind != "period-doubling"]
            is_doubled = any(map(_has_multiplier_below_minus_one, orbits))
            between = (low <= amplitudes) & (amplitudes <= high)
            doubled[between] = np.fmax(doubled[between], is_doubled)
    points = [point for segment in segments for point in segment.points]
    doublings = [point.orbit.p for point in points if point.kind == "period-doubling"]
    boundary = sorted(amplitude for amplitude in doublings if amplitude >= amplitudes[0])
    reached = max(point.orbit.p for point in points)
    return _Column(boundary, doubled, reached, notices)


def doubling_map(
    system: Model | Surrogate,
    amplitude: Any = None,
    frequency: Any = None,
    *,
    input: str | None = None,
    points: int = _DEFAULT_POINTS,
    max_points: int = 2000,
    tolerance: float = 1e-5,
    workers: int | None = None,
    cluster: Any = None,
) -> "xarray.Dataset":
    """Period doubling over the range of `amplitude`, by one `sweep` at each frequency.

    Parameters
    ----------
    system : Model or Surrogate
        The system to force.
    amplitude : (float, float)
        The range (low, high) of the amplitude a in u = nominal + a sin(ωt).
    frequency : tuple or array_like
        The frequencies ω, in radians per time unit. A tuple (low, high) is a range, and a list or
        an array holds the values.
    input : str, optional
        The input to force, if there are several. The others stay nominal.
    points : int, optional
        The number of evenly spaced frequencies in a range.
    max_points : int, optional
        The most continuation steps in each sweep.
    tolerance : float, optional
        The bound on an orbit's error, as in `sweep`.
    workers : int, optional
        The number of local processes. By default all cores are used when the work repays it.
    cluster : distributed.Client, Dask cluster or str, optional
        A Dask cluster to use instead, or its scheduler's address.

    Returns
    -------
    xarray.Dataset
        At each frequency, `boundary` holds the amplitudes of the period doublings, padded with
        NaN, and `onset` is the lowest of them. `reached` is the largest amplitude that the sweep
        got to. `doubled`, of shape (n_frequencies, 201), is 1 at the amplitudes where an orbit of
        the forcing period has a multiplier below −1, 0 where none has, and NaN beyond `reached`.

    Raises
    ------
    RomgenError
        If an argument is invalid.

    Warns
    -----
    RomgenWarning
        If a sweep ends early, or if `points` has no range to divide.
    InputRangeWarning
        If a sine lies outside the range or the band that a surrogate was built for.

    Examples
    --------
    >>> import romgen, surrogates
    >>> goodwin = surrogates.load("goodwin")
    >>> plane = romgen.doubling_map(goodwin, (0, 0.03), [0.262], workers=1)
    >>> plane["onset"].values.round(3).tolist()
    [0.024]
    """
    import xarray

    low, high = sine_range(amplitude, "amplitude")
    points = grid_points(points, _DEFAULT_POINTS, frequency)
    frequencies = sine_grid(frequency, "frequency", points)
    if not frequencies.ndim:
        raise RomgenError("A map needs several frequencies. Give a range, or use sweep for one.")
    problem = sine_problem(system, (0.0, high), frequencies[0], input, tolerance)
    amplitudes = np.linspace(low, high, _N_AMPLITUDES)
    task = partial(_column, problem, amplitudes, whole_number(max_points, "max_points", 1))
    with working_on(workers, cluster):
        columns = parallel_map(task, frequencies.tolist(), "Sweeping at each frequency")
    most_crossings = max(len(column.boundary) for column in columns)
    boundary = np.full((len(columns), max(most_crossings, 1)), np.nan)
    for row, column in zip(boundary, columns, strict=True):
        row[: len(column.boundary)] = column.boundary
    reached = [column.reached for column in columns]
    problem.system.check_range(reached, frequencies)
    if short := [column.notices[0] for column in columns if column.notices]:
        warn_caller(f"{len(short)} of {len(columns)} sweeps end early. {short[0]}")
    variables = {
        "onset": ("frequency", boundary[:, 0]),
        "boundary": (("frequency", "crossing"), boundary),
        "doubled": (("frequency", "amplitude"), [column.doubled for column in columns]),
        "reached": ("frequency", reached),
    }
    attributes = {"system": system.name, "input": problem.system.input, "complete": int(not short)}
    coordinates = {"frequency": frequencies, "amplitude": amplitudes}
    return xarray.Dataset(variables, coordinates, attributes)
