"""Periodic responses to a sine, followed in its amplitude or its frequency."""

import itertools
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from romgen._model import Model
from romgen._periodic.arguments import sine_range, sine_values, swept_parameter
from romgen._periodic.assemble import assemble_branch
from romgen._periodic.branch import Branch
from romgen._periodic.continuation.arclength import StepLimit, follow, switch_branch
from romgen._periodic.continuation.bifurcations import ContinuationPoint
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.continuation.orbits import Orbit, PeriodicProblem
from romgen._periodic.continuation.step import Segment
from romgen._periodic.harmonic.sweep_problem import BalancedProblem, suits_balance
from romgen._periodic.system import WIDER, ForcedSystem, forced
from romgen._support import whole_number
from surrogates import OutOfRangeError, RomgenError, Surrogate
from surrogates._internal import check_flag, warn_caller

Failure = tuple[PeriodicProblem, Segment]  # a segment that ends early, and the sweep that it is of

_TOLERANCE = 1e-5
_MIN_TOLERANCE = 1e-11  # rounding hides smaller errors
_MAX_TOLERANCE = 1e-2  # beyond this the multipliers mean little
# Two orbits are the same within this share of each state's size, or within ten tolerances.
_SAME_ORBIT = 1e-3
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
    tolerance: float = _TOLERANCE,
) -> Branch:
    """Follow the periodic response to u = nominal + a sin(ωt), through folds and while unstable.

    One of `amplitude` and `frequency` is a range and the other a number. The orbits are found by
    pseudo-arclength continuation from the fixed point, so an isolated loop of them is missed.

    Parameters
    ----------
    system : Model or Surrogate
        The system to force.
    amplitude : float or (float, float)
        The amplitude a, or its range (low, high), in the input's unit.
    frequency : float or (float, float)
        The frequency ω, or its range (low, high), in radians per time unit.
    input : str, optional
        The input to force, if there are several. The others stay nominal.
    doublings : int, optional
        How many period doublings in a row to switch branches at. 0 keeps to the forcing period,
        and 2 goes on to four times it.
    branch_points : bool, optional
        Also follow the branches that break a symmetry.
    max_points : int, optional
        The most continuation steps, over all segments.
    tolerance : float, optional
        The bound on an orbit's error, relative to each state's swing, from 1e-11 to 1e-2.

    Returns
    -------
    Branch
        The orbits, their stability and their bifurcations.

    Raises
    ------
    OutOfRangeError
        If the orbits leave a surrogate's region before they reach the range.
    RomgenError
        If an argument is invalid, or no orbit is found in the range.

    Warns
    -----
    RomgenWarning
        If a branch ends early, which `Branch.notices` records, or if a model has lasting
        oscillations that are too fast to follow.
    InputRangeWarning
        If a sine lies outside the range or the band that a surrogate was built for.

    Examples
    --------
    >>> import math
    >>> import romgen, surrogates
    >>> goodwin = surrogates.load("goodwin")
    >>> branch = romgen.sweep(goodwin, (0, 0.03), 2 * math.pi / 24, doublings=0)
    >>> [(found.kind, round(found.amplitude, 3)) for found in branch.bifurcations]
    [('period-doubling', 0.024)]
    """
    problem = sine_problem(system, amplitude, frequency, input, tolerance)
    doublings = whole_number(doublings, "doublings", 0)
    max_points = whole_number(max_points, "max_points", 1)
    branch_points = check_flag(branch_points, "branch_points")
    segments, notices = follow_branches(problem, doublings, branch_points, max_points)
    with np.errstate(all="ignore"):
        branch = assemble_branch(problem, segments, notices)
    problem.system.check_range(branch.data["amplitude"].values, branch.data["frequency"].values)
    for notice in notices:
        warn_caller(notice)
    return branch


def quiet_sweep(
    system: Model | Surrogate,
    amplitude: Any,
    frequency: Any,
    input: str,
    max_points: int,
    tolerance: float = _TOLERANCE,
) -> Branch:
    """`sweep`, where one argument is a tuple. It gives no warning; the branch has its notices."""
    if isinstance(amplitude, tuple):
        problem = _problem(forced(system, input), "amplitude", *amplitude, frequency, tolerance)
    else:
        problem = _problem(forced(system, input), "frequency", *frequency, amplitude, tolerance)
    segments, notices = follow_branches(problem, 1, False, max_points)
    with np.errstate(all="ignore"):
        return assemble_branch(problem, segments, notices)


def _problem(system: ForcedSystem, *arguments: Any) -> PeriodicProblem:
    return (BalancedProblem if suits_balance(system) else PeriodicProblem)(system, *arguments)


def sine_problem(
    system: Model | Surrogate, amplitude: Any, frequency: Any, input: str | None, tolerance: float
) -> PeriodicProblem:
    """The checked arguments of a sweep."""
    amplitudes = sine_values(amplitude, "amplitude")
    frequencies = sine_values(frequency, "frequency")
    swept = swept_parameter(amplitudes, frequencies)
    if not isinstance(tolerance, Real) or not _MIN_TOLERANCE <= tolerance <= _MAX_TOLERANCE:
        raise RomgenError(
            f"tolerance is {tolerance!r}. "
            f"Give a number from {_MIN_TOLERANCE:g} to {_MAX_TOLERANCE:g}."
        )
    if swept == "amplitude":
        low, high = sine_range(amplitude, swept)
        fixed = float(frequencies)
    else:
        low, high = sine_range(frequency, swept)
        fixed = float(amplitudes)
    if fixed == 0:
        raise RomgenError("At amplitude 0 there is no response to sweep. Give a positive one.")
    problem = _problem(forced(system, input), swept, low, high, fixed, float(tolerance))
    if problem.misses_modes():
        warn_caller(
            f"Many or very fast oscillations of {system.name!r} outlast a forcing period. The "
            "sweep takes the fastest of them to be stable."
        )
    return problem


def follow_branches(
    problem: PeriodicProblem, doublings: int, branch_points: bool, max_points: int
) -> tuple[list[Segment], list[str]]:
    """The segments inside the range, and a notice for each that ends early."""
    limit = StepLimit(max_points)
    failures: list[Failure]
    with np.errstate(all="ignore"):
        if problem.swept == "amplitude":
            segments = [_from_fixed_point(problem, limit)]
            failures = []
        else:
            segments, failures = _from_both_ends(problem, limit)
        if branch_points:
            segments += _born_at(problem, "branch-point", segments, limit)
        parents = segments
        for _ in range(doublings):
            parents = _born_at(problem, "period-doubling", parents, limit)
            segments = segments + parents
    failures += [(problem, segment) for segment in segments if segment.ending in _CAUSES]
    notices = [_notice(*failure) for failure in failures]
    inside = [piece for segment in segments for piece in _inside(problem, segment)]
    if not inside:
        _, first_failure = failures[0]
        error = OutOfRangeError if first_failure.ending == "region" else RomgenError
        raise error(f"No orbit lies in the range. {notices[0]}")
    return inside, notices


def _notice(problem: PeriodicProblem, segment: Segment) -> str:
    """Where a segment ends early, and why. One that returns to zero ends at its farthest point."""
    last = segment.points[-1]
    if segment.ending == "returned":
        last = max(segment.points, key=lambda point: point.orbit.p)
    vector = last.orbit.vector
    amplitude, frequency = problem.sine(vector.p)
    which = "branch" if vector.mesh.cycles == 1 else f"branch of {vector.mesh.cycles} cycles"
    return (
        f"The {which} of {problem.system.name!r} ends at amplitude {amplitude:.6g} and frequency "
        f"{frequency:.6g}, because {_CAUSES[segment.ending]}"
    )


def _from_fixed_point(problem: PeriodicProblem, limit: StepLimit, is_shown: bool = True) -> Segment:
    try:
        origin = problem.at_fixed_point()
    except SolveFailed:
        raise RomgenError(
            f"The equations of {problem.system.name!r} have no finite derivatives at the fixed "
            f"point, or are singular over a period of {2 * np.pi / problem.fixed:g}. Check the "
            "model at its nominal input, or use a lower frequency."
        ) from None
    return follow(problem, ContinuationPoint(origin), limit, is_shown=is_shown)


def _same_orbit(problem: PeriodicProblem, a: Orbit, b: Orbit) -> bool:
    difference = a.vector.on(b.vector.mesh).x - b.vector.x
    distance = np.abs(difference) / problem.system.size(b.vector.x)
    return a.p == b.p and distance.max() < max(_SAME_ORBIT, 10 * problem.tolerance)


def _from_both_ends(
    problem: PeriodicProblem, limit: StepLimit
) -> tuple[list[Segment], list[Failure]]:
    """Raise the amplitude from zero at each end of the range, and sweep inwards from there.

    The two meet unless an end lies within a hysteresis loop or the branch is cut short.
    """
    segments: list[Segment] = []
    failures: list[Failure] = []
    for frequency, inwards in ((problem.low, 1), (problem.high, -1)):
        if limit.left <= 0 and (failures or segments[0].ending == "max_points"):
            # The first end used up the steps, and already has its notice.
            break
        rising = replace(problem, swept="amplitude", low=0.0, high=problem.fixed, fixed=frequency)
        approach = _from_fixed_point(rising, limit, is_shown=False)
        vector = replace(approach.points[-1].orbit.vector, p=frequency)
        try:
            if approach.points[-1].orbit.p != problem.fixed:
                raise SolveFailed
            start = problem.correct(vector, vector.parameter_axis().times(inwards))
        except SolveFailed:
            ending = approach.ending if approach.ending in _CAUSES else "stalled"
            failures.append((rising, replace(approach, ending=ending)))
            continue
        if not any(_same_orbit(problem, start, segment.points[-1].orbit) for segment in segments):
            segments.append(follow(problem, ContinuationPoint(start), limit))
    return segments, failures


def _born_at(
    problem: PeriodicProblem, kind: str, parents: list[Segment], limit: StepLimit
) -> list[Segment]:
    """The branches born at the parents' bifurcations of one kind; one that links two, once."""
    waiting = []
    segments = []
    for point in (point for parent in parents for point in parent.points):
        if point.kind == kind and point.precision:
            try:
                waiting.append(switch_branch(problem, point))
            except SolveFailed:
                segments.append(Segment([ContinuationPoint(point.orbit, kind)], "stalled"))
    while waiting:
        start, *waiting = waiting
        segments.append(follow(problem, start, limit, waiting))
        waiting = [other for other in waiting if other is not segments[-1].points[-1]]
    return segments


def _inside(problem: PeriodicProblem, segment: Segment) -> list[Segment]:
    """The pieces of a segment that lie in the range."""

    def is_inside(point: ContinuationPoint) -> bool:
        return point.orbit.p >= problem.low

    pieces = []
    for inside, run in itertools.groupby(segment.points, is_inside):
        if inside:
            points = list(run)
            ending = segment.ending if points[-1] is segment.points[-1] else "range"
            pieces.append(Segment(points, ending))
    return pieces
