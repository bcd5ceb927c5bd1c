"""Following one branch: the length of the steps, the mesh, and where the branch ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from romgen._periodic.continuation.bifurcations import (
    ContinuationPoint,
    without_spurious_crossings,
)
from romgen._periodic.continuation.metric import multiplier_drift, norm_weights, normalised
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import Orbit, OrbitVector, PeriodicProblem
from romgen._periodic.continuation.step import Segment, take_step
from romgen._support import report_progress

# In the norm of `norm_weights`, the whole range has length 1.
_FIRST_STEP = 1e-3
_FIRST_STEP_OFF_A_BIFURCATION = 5e-3  # longer, since the equations are singular there
_MAX_STEP = 0.04  # at least 25 orbits over the range, for a smooth plot
_MAX_HIDDEN_STEP = 0.4
_MIN_STEP = 1e-10  # well below the accuracy of Newton's method, so the branch has stalled
_TARGET_ERROR_RATIO = 0.65  # the steps aim below 1, so that few are rejected
_MIN_STEP_FACTOR = 0.25
_MAX_STEP_FACTOR = 2.0
_MAX_MULTIPLIER = 1e12  # beside a larger one, those near the unit circle are lost in rounding
_MAX_REMESHINGS = 6  # of one orbit; each mesh is chosen from the errors on the one before
_UNRESOLVED = 100  # times the tolerance: an orbit with a larger error is not reported
# A known bifurcation is the next point if it lies within all three of these.
_TARGET_DISTANCE = 1.5  # steps
_TARGET_DRIFT = 2  # times the multipliers' move that one step allows
_TARGET_COSINE = 0.9  # of its angle from the tangent


@dataclass
class StepLimit:
    """The number of steps that a sweep may still take."""

    left: int


def follow(
    problem: PeriodicProblem,
    start: ContinuationPoint,
    limit: StepLimit,
    targets: Sequence[ContinuationPoint] = (),
    is_shown: bool = True,
) -> Segment:
    """The branch from `start` along its tangent, until it leaves the range or cannot go on.

    It also ends on reaching one of the `targets`, which becomes its last point. A branch that is
    not shown, and only leads to the start of another, takes longer steps.
    """
    segment = Segment([start])
    leaving = bool(start.kind)
    length = _FIRST_STEP_OFF_A_BIFURCATION if leaving else _FIRST_STEP
    longest = _MAX_STEP if is_shown else _MAX_HIDDEN_STEP
    length = length if is_shown else _MAX_STEP
    while not segment.ending:
        orbit = segment.points[-1].orbit
        if limit.left <= 0:
            segment.ending = "max_points"
            break
        if not leaving and (target := _target_ahead(problem, orbit, targets, length)):
            segment = Segment([*segment.points, target], "joined")
            break
        step, error_ratio = take_step(problem, orbit, length, start.kind, leaving)
        length = min(_next_length(length, error_ratio), longest)
        if step is not None:
            limit.left -= 1
            segment = _extended(problem, segment, step, remesh=not leaving)
            leaving = False
        elif length < _MIN_STEP:
            segment.ending = "stalled"
    return replace(segment, points=without_spurious_crossings(segment.points))


def _next_length(length: float, error_ratio: float) -> float:
    factor = _TARGET_ERROR_RATIO / error_ratio if error_ratio else np.inf
    return float(length * np.clip(factor, _MIN_STEP_FACTOR, _MAX_STEP_FACTOR))


def _target_ahead(
    problem: PeriodicProblem, orbit: Orbit, targets: Sequence[ContinuationPoint], length: float
) -> ContinuationPoint | None:
    """The known bifurcation that lies about one step ahead, if there is one.

    Close to it, the discretisation's error would let the steps slip on to the other branch.
    """
    for target in targets:
        weights = norm_weights(problem, orbit.vector)
        chord = target.orbit.vector.on(orbit.vector.mesh).plus(-1, orbit.vector)
        towards, along_chord = normalised(chord, weights)
        _, along_tangent = normalised(orbit.tangent, weights)
        if (
            along_chord.dot(chord) < _TARGET_DISTANCE * length
            and multiplier_drift(problem, orbit, target.orbit) < _TARGET_DRIFT
            and along_tangent.dot(towards) > _TARGET_COSINE
        ):
            return target
    return None


def _extended(problem: PeriodicProblem, segment: Segment, step: Segment, remesh: bool) -> Segment:
    """The segment with an accepted step, whose last orbit gets the mesh for the next one."""
    points = segment.points + step.points
    if step.ending == "joined":
        return Segment(points, "joined")
    reached = points[-1].orbit
    orbit = _remeshed(problem, reached) if remesh else reached
    if orbit.n_unstable != reached.n_unstable or step.ending == "region":
        orbit = reached  # a change of mesh must not hide a crossing
    elif problem.error_ratios(orbit.vector).max() > _UNRESOLVED:
        return Segment(points[:-1], "unresolved")
    points[-1] = replace(points[-1], orbit=orbit)
    done = np.clip((orbit.p - problem.low) / (problem.high - problem.low), 0, 1)
    report_progress(f"Sweeping the {problem.swept}", round(100 * done), 100)

    if orbit.p <= 0:
        is_first_branch = not points[0].kind
        kept = points if orbit.p == 0 else points[:-1]
        return Segment(kept, "returned" if is_first_branch else "range")
    if step.ending == "range" and problem.swept == "amplitude" and orbit.p < problem.high:
        return Segment(points)  # the branch goes on below the range, and may come back
    if not step.ending and np.abs(orbit.multipliers[0]) > _MAX_MULTIPLIER:
        return Segment(points, "unstable")
    return Segment(points, step.ending)


def _remeshed(problem: PeriodicProblem, orbit: Orbit) -> Orbit:
    """The same orbit on a mesh that meets the tolerance, as far as one can."""
    for _ in range(_MAX_REMESHINGS):
        mesh = problem.better_mesh(orbit)
        if mesh is None:
            break
        guess = orbit.vector.on(mesh)
        is_at_an_end = orbit.p in (0.0, problem.low, problem.high)
        if is_at_an_end and orbit.tangent.p:  # keep the parameter exactly there
            normal = guess.parameter_axis().times(np.sign(orbit.tangent.p))
        else:
            _, normal = normalised(orbit.tangent.on(mesh), norm_weights(problem, guess))
        try:
            orbit = problem.correct(guess, normal)
        except SolveFailed:
            break
    return orbit


def switch_branch(problem: PeriodicProblem, bifurcation: ContinuationPoint) -> ContinuationPoint:
    """A period doubling or a branch point, as the first orbit of the branch that is born there."""
    orbit = bifurcation.orbit
    vector = orbit.vector
    if bifurcation.kind == "period-doubling":
        mesh = vector.mesh.twice()
        mode = problem.mode(orbit, -1)
        repeated = OrbitVector(mesh, np.concatenate([vector.x, vector.x]), orbit.p)
        tangent = OrbitVector(mesh, np.concatenate([mode, -mode]), 0.0)
        first = Orbit(repeated, tangent, orbit.multipliers**2, orbit.noise)
    else:  # the critical mode, without its component along the old branch
        across = OrbitVector(vector.mesh, problem.mode(orbit, 1), 0.0)
        along, normal = normalised(orbit.tangent, norm_weights(problem, vector))
        first = replace(orbit, tangent=across.plus(-normal.dot(across), along))
    return ContinuationPoint(first, bifurcation.kind)
