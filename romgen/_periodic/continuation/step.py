"""One pseudo-arclength step: predict along the tangent, correct, and accept or reject.

A resonance is a multiplier passing close to 1, and a bifurcation is one crossing the unit circle.
No step may move a multiplier by more than its distance from these, so the steps shrink towards a
resonance, however narrow it is and however weakly it shows in the orbit.
"""

from dataclasses import dataclass, replace

import numpy as np

from romgen._periodic.continuation.bifurcations import (
    Arc,
    ContinuationPoint,
    is_simple,
    turns_without_fold,
)
from romgen._periodic.continuation.metric import multiplier_drift, norm_weights, normalised
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import Orbit, OrbitVector, PeriodicProblem

_MAX_TURN = 0.35  # radians in one step; after a sharper turn the corrector may be on another branch
_SMOOTH_ABOVE = 1e-6  # a change that a shorter step does not resolve is a kink in the equations
_RATIO_AT_A_KINK = 0.3  # low enough for the steps to double again beyond it
_RATIO_OF_A_FAILURE = 2.0  # cuts the step to about a third
_MIN_COSINE_OFF_A_BRANCH_POINT = 0.2  # the new branch need not be normal to the old one
_NEARLY_THERE = 1e-3  # a step that ends this share of itself short of the range's end goes to it
_HALVES_EQUAL = 1e-3  # the share of their difference that is left once they have met


@dataclass
class Segment:
    """Consecutive orbits, and why they end.

    `ending` is empty while the branch goes on, and then one of:

    range       at the end of the range
    joined      on the branch that it came from
    returned    back at amplitude zero
    region      at the edge of a surrogate's region
    max_points  out of steps
    stalled     the next orbit cannot be found
    unresolved  the finest mesh cannot resolve the next orbit
    unstable    the next orbit's multipliers cannot be computed
    """

    points: list[ContinuationPoint]
    ending: str = ""


def take_step(
    problem: PeriodicProblem, orbit: Orbit, length: float, born_at: str, leaving: bool
) -> tuple[Segment | None, float]:
    """The step's points, or None if it is rejected, and its error over the largest accepted.

    `born_at` is the kind of bifurcation at which the branch was born, if any. `leaving` marks the
    step off it, where a multiplier is 1 already and the direction is only a guess.
    """
    try:
        return _attempt(problem, orbit, length, born_at, leaving)
    except SolveFailed:
        return None, _RATIO_OF_A_FAILURE


def _attempt(
    problem: PeriodicProblem, orbit: Orbit, length: float, born_at: str, leaving: bool
) -> tuple[Segment | None, float]:
    weights = norm_weights(problem, orbit.vector)
    tangent, normal = normalised(orbit.tangent, weights)
    new = problem.correct(*_predict(problem, orbit, tangent, normal, length))
    arc = Arc(problem, normal, orbit, new)
    if arc.length <= 0:
        raise SolveFailed

    chord = new.vector.plus(-1, orbit.vector)
    directions = [normalised(direction, weights)[0] for direction in (new.tangent, chord)]
    cosine = min(map(normal.dot, directions))
    if leaving and born_at == "branch-point" and cosine > _MIN_COSINE_OFF_A_BRANCH_POINT:
        cosine = 1.0
    turn = np.arccos(np.clip(cosine, -1, 1))
    error_ratio = max(turn / _MAX_TURN, multiplier_drift(problem, orbit, new))
    if length < _SMOOTH_ABOVE and cosine > 0:
        error_ratio = min(error_ratio, _RATIO_AT_A_KINK)
    if error_ratio > 1:
        return None, error_ratio

    crossings = []
    if not leaving:
        if _has_rejoined(orbit, new, weights, born_at):
            return Segment([], "joined"), error_ratio
        if length > _SMOOTH_ABOVE and not is_simple(orbit, new):
            return None, 1.0  # shorten the step until it holds one crossing
        crossings = arc.bifurcations()
    end = arc.length, ContinuationPoint(new)
    return _within_bounds(problem, arc, [*crossings, end]), error_ratio


def _predict(
    problem: PeriodicProblem, orbit: Orbit, tangent: OrbitVector, normal: OrbitVector, length: float
) -> tuple[OrbitVector, OrbitVector]:
    """The guess, and the normal of the plane to correct in. No step passes an end of the range."""
    guess = orbit.vector.plus(length, tangent)
    for end in (problem.high, problem.low):
        overshoot = guess.p - end + _NEARLY_THERE * length * tangent.p
        if (orbit.p - end) * overshoot < 0:
            distance = (end - orbit.p) / tangent.p
            guess = replace(orbit.vector.plus(distance, tangent), p=end)
            normal = guess.parameter_axis().times(np.sign(tangent.p))
    return guess, normal


def _has_rejoined(first: Orbit, last: Orbit, weights: OrbitVector, born_at: str) -> bool:
    """Whether the step passes through the branch from which this one was born.

    A doubled orbit does so when the difference between its two halves passes through zero.
    """
    if born_at == "branch-point":
        return turns_without_fold(first, last)
    mesh = first.vector.mesh
    if mesh.cycles == 1:
        return False
    other_half = mesh.times + mesh.cycles / 2
    before = first.vector.x - first.vector.at(other_half)
    after = last.vector.x - last.vector.at(other_half)
    overlap = np.sum(weights.x * before * after)
    return bool(overlap < _HALVES_EQUAL * np.sum(weights.x * before * before))


def _within_bounds(
    problem: PeriodicProblem, arc: Arc, points: list[tuple[float, ContinuationPoint]]
) -> Segment:
    """The points at these positions on the arc, up to an end of the range or the region's edge."""
    kept: list[ContinuationPoint] = []
    previous = 0.0
    for position, point in points:
        leaves_region = problem.level(point.orbit) > 1
        if leaves_region:
            position, _ = arc.root(lambda orbit: problem.level(orbit) - 1, 0.0, arc.length)
            point = ContinuationPoint(arc.at(position))
        for end in (problem.low, problem.high):
            if (arc.at(previous).p - end) * (arc.at(position).p - end) < 0:
                return Segment([*kept, arc.at_parameter(end, previous, position)], "range")
        kept.append(point)
        if leaves_region:
            return Segment(kept, "region")
        if point.orbit.p in (problem.low, problem.high):
            return Segment(kept, "range")
        previous = position
    return Segment(kept)
