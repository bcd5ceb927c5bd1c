"""Periodic responses to a sine, followed in its amplitude or its frequency."""

import itertools
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from romgen._model import Model
from romgen._periodic.arguments import sine_range, sine_values, swept_parameter
from romgen._periodic.branch import Branch, assemble_branch
from romgen._periodic.continuation.arclength import Segment, StepLimit, follow, switched
from romgen._periodic.continuation.bifurcations import ContinuationPoint
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import Orbit, PeriodicProblem
from romgen._periodic.system import WIDER, forced
from romgen._support import whole_number
from surrogates import OutOfRangeError, RomgenError, RomgenWarning, Surrogate

Failure = tuple[PeriodicProblem, Segment]
_CAUSES = {
    "region": f"the orbit leaves the surrogate's region. Use a smaller amplitude, or {WIDER}.",
    "returned": "it turns back there, to another fixed point at amplitude 0. "
    "bifurcation_diagram shows what happens at larger amplitudes.",
    "max_points": "the sweep has used all its steps. Raise max_points, or narrow the range.",
    "stalled": "no orbit was found beyond it: the response may diverge there, or leave the "
    "domain of the equations. Use a smaller amplitude.",
    "unresolved": "the orbit is too sharp for the finest mesh. Raise the tolerance.",
    "unstable": "the orbit is too unstable for its multipliers to be computed. "
    "bifurcation_diagram shows the stable responses beyond it.",
}


def sweep(
    system: Model | Surrogate,
    amplitude: Any = None,
    frequency: Any = None,
    *,
    input: str | None = None,
    doublings: int = 1,
    branch_points: bool = False,
    max_points: int = 2000,
    tolerance: float = 1e-5,
) -> Branch:
    """Follow the periodic response to u = nominal + a sin(ωt), through folds and while unstable.

    One of `amplitude` and `frequency` is a range, (low, high), and the other a number. `input`
    names the forced input if there are several. `doublings` is how many period doublings in a row
    are switched at: 0 keeps to the forcing period, and 2 goes on to four times it. With
    `branch_points`, the branches that break a symmetry are followed too. `max_points` bounds the
    number of steps, and `tolerance` an orbit's error relative to its size. A branch that ends
    early warns, and says why in `Branch.notices`.
    """
    family = sine_family(system, amplitude, frequency, input, tolerance)
    doublings = whole_number(doublings, "doublings", 0)
    max_points = whole_number(max_points, "max_points", 1)
    segments, notices = follow_branches(family, doublings, branch_points, max_points)
    with np.errstate(all="ignore"):
        branch = assemble_branch(family, segments, notices)
    family.system.check_range(branch.data["amplitude"].values, branch.data["frequency"].values)
    for notice in notices:
        warnings.warn(notice, RomgenWarning, stacklevel=2)
    return branch


def sine_family(
    system: Model | Surrogate, amplitude: Any, frequency: Any, input: str | None, tolerance: float
) -> PeriodicProblem:
    """The checked arguments of a sweep."""
    amplitude = sine_values(amplitude, "amplitude")
    frequency = sine_values(frequency, "frequency")
    swept = swept_parameter(amplitude, frequency)
    if not isinstance(tolerance, Real) or not 1e-11 <= tolerance <= 1e-2:
        raise RomgenError(f"tolerance is {tolerance!r}. Give a number from 1e-11 to 1e-2.")
    values, fixed = (amplitude, frequency) if swept == "amplitude" else (frequency, amplitude)
    low, high = sine_range(values, swept)
    if not fixed:
        raise RomgenError("At amplitude 0 there is no response to sweep. Give a positive one.")
    family = PeriodicProblem(
        forced(system, input), swept, low, high, float(fixed), float(tolerance)
    )
    if family.misses_modes():
        warnings.warn(
            f"Many or very fast oscillations of {system.name!r} outlast a forcing period. The "
            "sweep will be slow, and takes the fastest to be stable. Its surrogate sweeps quickly.",
            RomgenWarning,
            stacklevel=3,
        )
    return family


def follow_branches(
    family: PeriodicProblem, doublings: int, branch_points: bool, max_points: int
) -> tuple[list[Segment], list[str]]:
    """The segments inside the range, and a notice for each that ends early."""
    budget = StepLimit(max_points)
    failures: list[Failure]
    with np.errstate(all="ignore"):
        if family.swept == "amplitude":
            segments = [_from_rest(family, budget)]
            failures = []
        else:
            segments, failures = _from_both_ends(family, budget)
        if branch_points:
            segments += _born_at(family, "branch-point", segments, budget)
        parents = segments
        for _ in range(doublings):
            parents = _born_at(family, "period-doubling", parents, budget)
            segments = segments + parents
    failures += [(family, segment) for segment in segments if segment.ending in _CAUSES]
    notices = [_notice(*failure) for failure in failures]
    inside = [piece for segment in segments for piece in _inside(family, segment)]
    if not inside:
        error = OutOfRangeError if failures[0][1].ending == "region" else RomgenError
        raise error(f"No orbit lies in the range. {notices[0]}")
    return inside, notices


def _notice(family: PeriodicProblem, segment: Segment) -> str:
    point = segment.stations[-1].orbit.point
    if segment.ending == "returned":
        point = max(segment.stations, key=lambda station: station.orbit.p).orbit.point
    amplitude, frequency = family.sine(point.p)
    which = "branch" if point.mesh.cycles == 1 else f"branch of {point.mesh.cycles} cycles"
    return (
        f"The {which} of {family.system.name!r} ends at amplitude {amplitude:.6g} and frequency "
        f"{frequency:.6g}, because {_CAUSES[segment.ending]}"
    )


def _from_rest(family: PeriodicProblem, budget: StepLimit) -> Segment:
    try:
        origin = family.at_rest()
    except SolveFailed:
        raise RomgenError(
            f"The equations of {family.system.name!r} have no finite derivatives at rest, or are "
            f"singular over a period of {2 * np.pi / family.fixed:g}. Check the model at its "
            "nominal input, or use a lower frequency."
        ) from None
    return follow(family, ContinuationPoint(origin), budget)


def _same(family: PeriodicProblem, a: Orbit, b: Orbit) -> bool:
    distance = np.abs(a.point.on(b.point.mesh).x - b.point.x) / family.system.size(b.point.x)
    return a.p == b.p and distance.max() < max(1e-3, 10 * family.tolerance)


def _from_both_ends(
    family: PeriodicProblem, budget: StepLimit
) -> tuple[list[Segment], list[Failure]]:
    """Raise the amplitude from rest at each end of the range, and sweep inwards from there.

    The two meet unless an end lies within a hysteresis loop or the branch is cut short.
    """
    segments: list[Segment] = []
    failures: list[Failure] = []
    for frequency, way in ((family.low, 1), (family.high, -1)):
        if budget.left <= 0 and (failures or segments[0].ending == "max_points"):
            break
        rising = replace(family, swept="amplitude", low=0.0, high=family.fixed, fixed=frequency)
        approach = _from_rest(rising, budget)
        point = replace(approach.stations[-1].orbit.point, p=frequency)
        try:
            if approach.stations[-1].orbit.p != family.fixed:
                raise SolveFailed
            start = family.correct(point, point.parameter_axis().times(way))
        except SolveFailed:
            ending = approach.ending if approach.ending in _CAUSES else "stalled"
            failures.append((rising, replace(approach, ending=ending)))
            continue
        if not any(_same(family, start, segment.stations[-1].orbit) for segment in segments):
            segments.append(follow(family, ContinuationPoint(start), budget))
    return segments, failures


def _born_at(
    family: PeriodicProblem, kind: str, parents: list[Segment], budget: StepLimit
) -> list[Segment]:
    """The branches born at the parents' bifurcations of one kind; one that links two, once."""
    waiting = []
    segments = []
    for station in (station for parent in parents for station in parent.stations):
        if station.kind == kind and station.precision:
            try:
                waiting.append(switched(family, station))
            except SolveFailed:
                segments.append(Segment([ContinuationPoint(station.orbit, kind)], "stalled"))
    while waiting:
        start, *waiting = waiting
        segments.append(follow(family, start, budget, waiting))
        waiting = [other for other in waiting if other is not segments[-1].stations[-1]]
    return segments


def _inside(family: PeriodicProblem, segment: Segment) -> list[Segment]:
    """The pieces of a segment that lie in the range."""
    pieces = []
    for inside, run in itertools.groupby(segment.stations, lambda s: s.orbit.p >= family.low):
        if inside:
            stations = list(run)
            ending = segment.ending if stations[-1] is segment.stations[-1] else "range"
            pieces.append(Segment(stations, ending))
    return pieces
