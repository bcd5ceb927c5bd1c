"""How far apart two orbits are: in arclength, and in their Floquet multipliers."""

import numpy as np

from romgen._periodic.continuation.monodromy import NEGLIGIBLE
from romgen._periodic.continuation.orbits import Orbit, OrbitVector, PeriodicProblem

_SWINGS_PER_UNIT = 2.5  # gives a sinusoidal orbit a length of about 1/4, where the range has 1
# The floors under a state's swing, so that a state that hardly moves does not dominate the norm.
_SHARE_OF_MOTION = 0.1  # of the largest swing of any state, with both in units of their scale
_SHARE_OF_VALUE = 1e-6  # of its value at the fixed point
_MIN_MOTION = 0.1  # if the linearisation predicts none, as under parametric forcing
# The bounds on the move that a multiplier is always allowed, without which it could never cross.
_MIN_FREE_MOVE = 1e-5
_MAX_FREE_MOVE = 0.1
_TRACKED = 3 * NEGLIGIBLE  # a multiplier above this is still listed after one step


def norm_weights(problem: PeriodicProblem, vector: OrbitVector) -> OrbitVector:
    """The weights for which Σ weights · v² is the squared length of v, near this orbit."""
    system = problem.system
    mesh = vector.mesh
    swing = system.swing(vector.x) + problem.expected_swing
    motion = (swing / system.scale).max()
    may_start_still = mesh.cycles > 1 or not motion  # a doubling can start from no swing at all
    if may_start_still and not problem.expected_swing.any():
        motion = max(motion, _MIN_MOTION)
    motion_floor = _SHARE_OF_MOTION * (motion or 1.0) * system.scale
    size = swing + motion_floor + _SHARE_OF_VALUE * np.abs(system.equilibrium)
    n_moving = max(np.sum((swing / size) ** 2), 1.0)
    share_of_period = mesh.widths[:, None, None] / mesh.cycles
    weights = share_of_period / (n_moving * (_SWINGS_PER_UNIT * size) ** 2)
    return OrbitVector(mesh, np.broadcast_to(weights, vector.x.shape), problem.span(vector.p) ** -2)


def normalised(direction: OrbitVector, weights: OrbitVector) -> tuple[OrbitVector, OrbitVector]:
    """The direction at unit length, and the normal that measures distance along it."""
    normal = OrbitVector(direction.mesh, weights.x * direction.x, weights.p * direction.p)
    length = np.sqrt(normal.dot(direction))
    return direction.times(1 / length), normal.times(1 / length)


def multiplier_drift(problem: PeriodicProblem, first: Orbit, last: Orbit) -> float:
    """The largest move of a multiplier between two orbits, relative to what one step allows it.

    A multiplier may move by its distance from ±1, and its modulus by its distance from 1. Both
    may always move by half the share that the slowest mode loses in one period.
    """
    slowest_exponent = problem.system.eigenvalues.real.max() * problem.period(first.vector)
    free_move = np.clip(-np.expm1(slowest_exponent) / 2, _MIN_FREE_MOVE, _MAX_FREE_MOVE)
    worst = 0.0
    for one, other in ((first, last), (last, first)):
        values = one.multipliers[np.abs(one.multipliers) > _TRACKED]
        nearest = np.abs(values[:, None] - other.multipliers).argmin(axis=1)
        partners = other.multipliers[nearest]
        from_ones = np.minimum(np.abs(values - 1), np.abs(values + 1))
        from_circle = np.abs(np.abs(values) - 1)
        moves = np.abs(values - partners) / np.maximum(from_ones, free_move)
        radial = np.abs(np.abs(values) - np.abs(partners)) / np.maximum(from_circle, free_move)
        worst = max(worst, moves.max(initial=0), radial.max(initial=0))
    return worst
