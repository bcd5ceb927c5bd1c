"""Where, in the plane of amplitude and frequency, the response doubles its period."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from romgen._model import Model
from romgen._periodic.arguments import sine_grid, sine_range
from romgen._periodic.continuation.orbits import Orbit, PeriodicProblem
from romgen._periodic.sine_sweep import follow_branches, sine_family
from romgen._support import parallel_map, watching, whole_number, working_on
from surrogates import RomgenError, RomgenWarning, Surrogate

if TYPE_CHECKING:
    import xarray

_LEVELS = 201


class _Column(NamedTuple):
    """What the sweep at one frequency found."""

    boundary: list[float]
    doubled: np.ndarray
    reached: float
    notices: list[str]


def _flips(orbit: Orbit) -> bool:
    outside = orbit.multipliers[orbit.growth > 0]
    return bool(np.any((outside.real < 0) & (np.abs(outside.imag) < 1e-6)))


def _column(
    family: PeriodicProblem, amplitudes: np.ndarray, max_points: int, frequency: float
) -> _Column:
    with watching(lambda *progress: None):
        segments, notices = follow_branches(replace(family, fixed=frequency), 0, True, max_points)
    doubled = np.full(len(amplitudes), np.nan)
    boundary = []
    for stations in (segment.stations for segment in segments):
        boundary += [s.orbit.p for s in stations if s.kind == "period-doubling"]
        for pair in zip(stations, stations[1:], strict=False):
            low, high = sorted(station.orbit.p for station in pair)
            flips = any(_flips(s.orbit) for s in pair if s.kind != "period-doubling")
            between = (low <= amplitudes) & (amplitudes <= high)
            doubled[between] = np.fmax(doubled[between], flips)
    reached = max(station.orbit.p for segment in segments for station in segment.stations)
    return _Column(sorted(a for a in boundary if a >= amplitudes[0]), doubled, reached, notices)


def doubling_map(
    system: Model | Surrogate,
    amplitude: Any = None,
    frequency: Any = None,
    *,
    input: str | None = None,
    points: int = 25,
    max_points: int = 2000,
    tolerance: float = 1e-5,
    workers: int | None = None,
    cluster: Any = None,
) -> "xarray.Dataset":
    """Period doubling over the range of `amplitude`, by one `sweep` at each frequency.

    `frequency` is a tuple (low, high), for `points` evenly spaced values, or a list or array of
    the values. At each, `boundary` holds the amplitudes of the period doublings, `onset` the
    lowest of them, or NaN, and `reached` the largest amplitude that the sweep got to. On a grid,
    `doubled` is 1 where an orbit of the forcing period has a multiplier below −1, 0 where none
    has, and NaN where the sweep did not get.
    """
    import xarray

    low, high = sine_range(amplitude, "amplitude")
    frequencies = sine_grid(frequency, "frequency", points)
    if not frequencies.ndim:
        raise RomgenError("A map needs several frequencies. Give a range, or use sweep for one.")
    family = sine_family(system, (0.0, high), frequencies[0], input, tolerance)
    amplitudes = np.linspace(low, high, _LEVELS)
    task = partial(_column, family, amplitudes, whole_number(max_points, "max_points", 1))
    with working_on(workers, cluster):
        columns = parallel_map(task, frequencies.tolist(), "Sweeping at each frequency")
    boundary = np.full((len(columns), max(1, *(len(c.boundary) for c in columns))), np.nan)
    for row, column in zip(boundary, columns, strict=True):
        row[: len(column.boundary)] = column.boundary
    reached = [column.reached for column in columns]
    family.system.check_range(reached, frequencies)
    if short := [column.notices[0] for column in columns if column.notices]:
        message = f"{len(short)} of {len(columns)} sweeps end early. {short[0]}"
        warnings.warn(message, RomgenWarning, stacklevel=2)
    variables = {
        "onset": ("frequency", boundary[:, 0]),
        "boundary": (("frequency", "crossing"), boundary),
        "doubled": (("frequency", "amplitude"), [column.doubled for column in columns]),
        "reached": ("frequency", reached),
    }
    attributes = {"system": system.name, "input": family.system.input, "complete": int(not short)}
    coordinates = {"frequency": frequencies, "amplitude": amplitudes}
    return xarray.Dataset(variables, coordinates, attributes)
