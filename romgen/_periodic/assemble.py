"""From the continuation's segments to a `Branch`."""

from typing import Any

import numpy as np

from romgen._periodic.branch import Bifurcation, Branch
from romgen._periodic.continuation.bifurcations import ContinuationPoint
from romgen._periodic.continuation.orbits import (
    MULTIPLIER_NOISE,
    SAMPLES_PER_INTERVAL,
    PeriodicProblem,
)
from romgen._periodic.continuation.step import Segment
from romgen._periodic.peaks import cycle_peaks, periodic_maxima

# These bound the size of the data set.
_MAX_MULTIPLIERS = 100
_PHASES_PER_CYCLE = 128
_MANY_OUTPUTS = 100
_PHASES_WITH_MANY_OUTPUTS = 32

_DIMENSIONS_AFTER_POINT = {
    "maximum": ("output",),
    "minimum": ("output",),
    "mean": ("output",),
    "peak": ("cycle", "output"),
    "orbit": ("phase", "output"),
    "start": ("state",),
}


def _measured(
    problem: PeriodicProblem, point: ContinuationPoint, phases: np.ndarray, max_cycles: int
) -> dict[str, Any]:
    """One orbit's row of the data set. `max_cycles` is the longest period of any orbit."""
    system = problem.system
    vector = point.orbit.vector
    amplitude, frequency = problem.sine(vector.p)
    cycles = vector.mesh.cycles
    fine = vector.mesh.split(SAMPLES_PER_INTERVAL).edges
    t = np.concatenate([fine, cycles * phases])
    outputs = system.output(vector.at(t), amplitude * np.sin(2 * np.pi * t))
    y, at_phases = np.split(outputs, [len(fine)])
    simpson = (y[:-1:2] + 4 * y[1::2] + y[2::2]) / 6
    peaks = np.tile(cycle_peaks(fine, y, cycles, periodic=True), (max_cycles // cycles, 1))
    on_circle = MULTIPLIER_NOISE if point.kind else 0  # the crossing multiplier is not counted
    return {
        "amplitude": amplitude,
        "frequency": frequency,
        "cycles": cycles,
        "stable": not (point.kind or point.orbit.n_unstable),
        "n_unstable": int(np.sum(point.orbit.growth > on_circle)),
        "maximum": periodic_maxima(fine, y).max(axis=0),
        "minimum": -periodic_maxima(fine, -y).max(axis=0),
        "mean": np.diff(fine[::2]) @ simpson / cycles,
        "peak": -np.sort(-peaks, axis=0),
        "orbit": at_phases,
        "start": system.own_state(vector.x[-1, -1]),
    }


def _multipliers(points: list[ContinuationPoint]) -> np.ndarray:
    """(n_points, n_multipliers), padded with NaN."""
    listed = [point.orbit.multipliers[:_MAX_MULTIPLIERS] for point in points]
    table = np.full((len(points), max(map(len, listed))), complex(np.nan, np.nan))
    for row, multipliers in zip(table, listed, strict=True):
        row[: len(multipliers)] = multipliers
    return table


def _bifurcation(problem: PeriodicProblem, point: ContinuationPoint, index: int) -> Bifurcation:
    amplitude, frequency = problem.sine(point.orbit.p)
    cycles = point.orbit.vector.mesh.cycles
    return Bifurcation(
        point.kind, amplitude, frequency, point.precision, point.multiplier, cycles, index
    )


def assemble_branch(
    problem: PeriodicProblem, segments: list[Segment], notices: list[str]
) -> Branch:
    """The segments as one data set, with the bifurcations that lie on them."""
    import xarray

    system = problem.system
    points = [point for segment in segments for point in segment.points]
    max_cycles = max(point.orbit.vector.mesh.cycles for point in points)
    has_many_outputs = len(system.output_names) > _MANY_OUTPUTS
    per_cycle = _PHASES_WITH_MANY_OUTPUTS if has_many_outputs else _PHASES_PER_CYCLE
    n_phases = per_cycle * max_cycles
    phases = np.arange(n_phases + 1) / n_phases
    rows = [_measured(problem, point, phases, max_cycles) for point in points]
    variables: dict[str, Any] = {}
    for name in rows[0]:
        dimensions = ("point", *_DIMENSIONS_AFTER_POINT.get(name, ()))
        variables[name] = dimensions, np.array([row[name] for row in rows])

    multipliers = _multipliers(points)
    lengths = [len(segment.points) for segment in segments]
    # A branch's first point has a kind but no precision: it is listed on its parent branch.
    bifurcations = [
        _bifurcation(problem, point, index) for index, point in enumerate(points) if point.precision
    ]
    variables |= {
        "multiplier_re": (("point", "multiplier"), multipliers.real),
        "multiplier_im": (("point", "multiplier"), multipliers.imag),
        "segment": ("point", np.repeat(np.arange(len(segments)), lengths)),
        "bifurcation": ("point", [point.kind if point.precision else "" for point in points]),
        "precision": ("point", [point.precision or np.nan for point in points]),
        "ending": ("segments", [segment.ending for segment in segments]),
    }
    coordinates = {"output": system.output_names, "state": system.state_names, "phase": phases}
    attributes = {
        "system": system.name,
        "input": system.input,
        "swept": problem.swept,
        "complete": int(not notices),
        "notices": "\n".join(notices),
    }
    return Branch(xarray.Dataset(variables, coordinates, attributes), bifurcations, notices)
