"""Pseudo-arclength continuation, with steps that the branch and its multipliers choose.

A resonance is a multiplier passing close to 1, and a bifurcation is one crossing the unit circle.
No step may move a multiplier by more than its distance from these, so the steps shrink towards a
resonance, however narrow it is and however weakly it shows in the orbit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from romgen._periodic.continuation.bifurcations import (
    Arc,
    ContinuationPoint,
    is_simple,
    turns_without_fold,
    without_chatter,
)
from romgen._periodic.continuation.mesh import interval_errors
from romgen._periodic.continuation.monodromy import NEGLIGIBLE, SolveFailed
from romgen._periodic.continuation.orbits import Orbit, OrbitVector, PeriodicProblem
from romgen._support import report_progress

# In the norm of `_weights`, the whole range has length 1 and the orbit has a size of about 1/4.
_FIRST_STEP = 1e-3
_LONGEST_STEP = 0.04
_SHORTEST_STEP = 1e-10
_SMOOTH_ABOVE = 1e-6  # a change that a shorter step does not resolve is a kink in the equations
_LARGEST_TURN = 0.35
_LARGEST_MULTIPLIER = 1e12  # beside a larger one, those near the unit circle are lost in rounding


@dataclass
class StepLimit:
    """The number of steps that a sweep may still take."""

    left: int


@dataclass
class Segment:
    """Consecutive orbits, and why they end.

    "range": at the end of the range. "joined": on the branch that it came from. "returned":
    back at amplitude zero. "region": at the edge of a surrogate's region. "max_points": out of
    steps. "stalled", "unresolved" and "unstable": the next orbit cannot be found, be resolved, or
    have its multipliers computed.
    """

    stations: list[ContinuationPoint] = field(default_factory=list)
    ending: str = ""


def _weights(family: PeriodicProblem, point: OrbitVector) -> OrbitVector:
    """Σ weights · v² is the squared length of v, near this point."""
    scale = family.system.scale
    swing = family.system.swing(point.x) + family.expected_swing
    share = (swing / scale).max()
    if point.mesh.cycles > 1 or not share:  # a doubling may start from an orbit with no swing
        share = max(share, 0.1 * (not family.expected_swing.any()))
    reach = swing + 0.1 * (share or 1.0) * scale + 1e-6 * np.abs(family.system.equilibrium)
    moving = max(np.sum((swing / reach) ** 2), 1.0)
    in_time = point.mesh.widths[:, None, None] / point.mesh.cycles
    x = np.broadcast_to(in_time / (moving * (2.5 * reach) ** 2), point.x.shape)
    return OrbitVector(point.mesh, x, family.span(point.p) ** -2)


def _unit(direction: OrbitVector, weights: OrbitVector) -> tuple[OrbitVector, OrbitVector]:
    """The direction at unit length, and the normal that measures distance along it."""
    normal = OrbitVector(direction.mesh, weights.x * direction.x, weights.p * direction.p)
    length = np.sqrt(normal.dot(direction))
    return direction.times(1 / length), normal.times(1 / length)


def _drift(family: PeriodicProblem, first: Orbit, last: Orbit) -> float:
    """The largest move of a multiplier, relative to what one step allows it."""
    slowest = family.system.eigenvalues.real.max() * family.period(first.point)
    floor = np.clip(-np.expm1(slowest) / 2, 1e-5, 0.1)
    worst = 0.0
    for these, those in ((first, last), (last, first)):
        values = these.multipliers[np.abs(these.multipliers) > 3 * NEGLIGIBLE]
        partners = those.multipliers[np.abs(values[:, None] - those.multipliers).argmin(axis=1)]
        from_axis = np.minimum(np.abs(values - 1), np.abs(values + 1))
        moves = np.abs(values - partners) / np.maximum(from_axis, floor)
        outward = np.abs(np.abs(values) - np.abs(partners))
        outward /= np.maximum(np.abs(np.abs(values) - 1), floor)
        worst = max(worst, moves.max(initial=0), outward.max(initial=0))
    return worst


def _has_joined(first: Orbit, last: Orbit, weights: OrbitVector) -> bool:
    """Whether the difference between the two halves of a doubled orbit has passed through zero."""
    mesh = first.point.mesh
    if mesh.cycles == 1:
        return False
    a, b = (o.point.x - o.point.at(mesh.times + mesh.cycles / 2) for o in (first, last))
    return bool(np.sum(weights.x * a * b) < 1e-3 * np.sum(weights.x * a * a))


def _is_next(family: PeriodicProblem, orbit: Orbit, target: Orbit, length: float) -> bool:
    """Whether a known bifurcation lies about one step ahead.

    Close to it, the discretisation's error would let the steps slip on to the other branch.
    """
    weights = _weights(family, orbit.point)
    chord = target.point.on(orbit.point.mesh).plus(-1, orbit.point)
    ahead, normal = _unit(chord, weights)
    near = normal.dot(chord) < 1.5 * length and _drift(family, orbit, target) < 2
    return near and _unit(orbit.tangent, weights)[1].dot(ahead) > 0.9


def _remeshed(family: PeriodicProblem, orbit: Orbit) -> Orbit:
    """The same orbit on a mesh that meets the tolerance, as far as one can."""
    for _ in range(6):
        if (mesh := family.better_mesh(orbit)) is None:
            break
        point = orbit.point.on(mesh)
        _, normal = _unit(orbit.tangent.on(mesh), _weights(family, point))
        on_mark = orbit.p in (0.0, family.low, family.high) and orbit.tangent.p
        if on_mark:
            normal = point.parameter_axis().times(np.sign(orbit.tangent.p))
        try:
            orbit = family.correct(point, normal)
        except SolveFailed:
            break
    return orbit


def _excess(family: PeriodicProblem, orbit: Orbit) -> float:
    return (
        interval_errors(orbit.point.x, family.system.size(orbit.point.x)).max() / family.tolerance
    )


def _passed(
    family: PeriodicProblem, arc: Arc, stations: list[tuple[float, ContinuationPoint]]
) -> Segment:
    """The stations of one step, as far as the first end of the range or edge of the region."""
    passed = Segment()
    before = 0.0
    for s, station in stations:
        origin = arc.at(before).p
        ending = ""
        if family.level(station.orbit) > 1:
            s, _ = arc.root(lambda orbit: family.level(orbit) - 1, 0.0, arc.length)
            station = ContinuationPoint(arc.at(s))
            ending = "region"
        for mark in (family.low, family.high):
            if (origin - mark) * (arc.at(s).p - mark) < 0:
                return Segment([*passed.stations, arc.landing(mark, before, s)[1]], "range")
        passed.stations.append(station)
        if ending or station.orbit.p in (family.low, family.high):
            return replace(passed, ending=ending or "range")
        before = s
    return passed


def _step(
    family: PeriodicProblem, orbit: Orbit, length: float, origin: str, leaving: bool
) -> tuple[Segment | None, float]:
    """One step, or None if it is too long, and its strain: 1 for the longest that is accepted.

    `origin` is the kind of bifurcation at which the branch was born, if any. `leaving` marks the
    step off it, where a multiplier is 1 already and the direction is only a guess.
    """
    weights = _weights(family, orbit.point)
    tangent, normal = _unit(orbit.tangent, weights)
    guess = orbit.point.plus(length, tangent)
    plane = normal
    for mark in (family.high, family.low):
        if orbit.p != mark and (orbit.p - mark) * (guess.p - mark + 1e-3 * length * tangent.p) < 0:
            guess = replace(orbit.point.plus((mark - orbit.p) / tangent.p, tangent), p=mark)
            plane = guess.parameter_axis().times(np.sign(tangent.p))
    new = family.correct(guess, plane)
    arc = Arc(family, normal, orbit, new)
    if arc.length <= 0:
        return None, 2.0
    chord = new.point.plus(-1, orbit.point)
    cosine = min(normal.dot(_unit(direction, weights)[0]) for direction in (new.tangent, chord))
    if leaving and origin == "branch-point" and cosine > 0.2:
        cosine = 1.0
    strain = max(np.arccos(np.clip(cosine, -1, 1)) / _LARGEST_TURN, _drift(family, orbit, new))
    if length < _SMOOTH_ABOVE and cosine > 0:
        strain = min(strain, 0.3)
    if strain > 1:
        return None, strain
    if not leaving and (
        turns_without_fold(orbit, new)
        if origin == "branch-point"
        else _has_joined(orbit, new, weights)
    ):
        return Segment([], "joined"), strain
    if not leaving and length > _SMOOTH_ABOVE and not is_simple(orbit, new):
        return None, 1.0
    stations = [*([] if leaving else arc.bifurcations()), (arc.length, ContinuationPoint(new))]
    return _passed(family, arc, stations), strain


def follow(
    family: PeriodicProblem,
    start: ContinuationPoint,
    budget: StepLimit,
    targets: Sequence[ContinuationPoint] = (),
) -> Segment:
    """The branch from `start` along its tangent, until it leaves the range or cannot go on.

    It also ends on reaching one of the `targets`, which becomes its last station.
    """
    segment = _march(family, start, budget, targets)
    return replace(segment, stations=without_chatter(segment.stations))


def _march(
    family: PeriodicProblem,
    start: ContinuationPoint,
    budget: StepLimit,
    targets: Sequence[ContinuationPoint],
) -> Segment:
    segment = Segment([start])
    leaving = bool(start.kind)
    orbit = start.orbit
    length = _FIRST_STEP * (5 if leaving else 1)
    while not segment.ending:
        if budget.left <= 0:
            return replace(segment, ending="max_points")
        for target in targets:
            if not leaving and _is_next(family, orbit, target.orbit, length):
                return Segment([*segment.stations, target], "joined")
        try:
            passed, strain = _step(family, orbit, length, start.kind, leaving)
        except SolveFailed:
            passed = None
            strain = 2.0
        length = min(length * np.clip(0.65 / max(strain, 1e-9), 0.25, 2.0), _LONGEST_STEP)
        if passed is None:
            if length < _SHORTEST_STEP:
                segment.ending = "stalled"
            continue
        budget.left -= 1
        segment = Segment(segment.stations + passed.stations, passed.ending)
        if segment.ending == "joined":
            break
        reached = segment.stations[-1].orbit
        orbit = reached if leaving else _remeshed(family, reached)
        leaving = False
        if orbit.n_unstable != reached.n_unstable or segment.ending == "region":
            orbit = reached  # a change of mesh must not hide a crossing
        elif _excess(family, orbit) > 100:
            return Segment(segment.stations[:-1], "unresolved")
        segment.stations[-1] = replace(segment.stations[-1], orbit=orbit)
        if np.abs(orbit.multipliers[0]) > _LARGEST_MULTIPLIER:
            segment.ending = segment.ending or "unstable"
        done = np.clip((orbit.p - family.low) / (family.high - family.low), 0, 1)
        report_progress(f"Sweeping the {family.swept}", round(100 * done), 100)
        if segment.ending == "range" and family.swept == "amplitude" and 0 < orbit.p < family.high:
            segment.ending = ""  # the branch goes on below the range, and may come back
        elif orbit.p <= 0:
            stations = segment.stations[: -1 if orbit.p else None]
            return Segment(stations, "range" if start.kind else "returned")
    return segment


def switched(family: PeriodicProblem, station: ContinuationPoint) -> ContinuationPoint:
    """A period doubling or a branch point, as the first orbit of the branch that is born there."""
    orbit = station.orbit
    point = station.orbit.point
    if station.kind == "period-doubling":
        mesh = point.mesh.twice()
        mode = family.mode(orbit, -1)
        point = OrbitVector(mesh, np.concatenate([point.x] * 2), orbit.p)
        tangent = OrbitVector(mesh, np.concatenate([mode, -mode]), 0.0)
        return ContinuationPoint(
            Orbit(point, tangent, orbit.multipliers**2, orbit.noise), station.kind
        )
    across = OrbitVector(point.mesh, family.mode(orbit, 1), 0.0)
    along, normal = _unit(orbit.tangent, _weights(family, point))
    return ContinuationPoint(
        replace(orbit, tangent=across.plus(-normal.dot(across), along)), station.kind
    )
