"""How large an error a step may have.

A tolerance that the user gives bounds each step's error, relative to the state. The default is
instead set so that the error of a whole run stays below a share of the surrogate's own.
"""

import math
from typing import NamedTuple

import numpy as np

from surrogates._arguments.signals import MIN_TOLERANCE
from surrogates._parts import Parts

_TIGHT = 1e-8  # of the state: the default for a state at rest, and for all of a file of format 1
_STEPS_PER_SWING = 5  # a step covers about this share of the motion that its error is seen beside
_ERROR_CONSTANT = 12_000  # a pole gains an error of (h|λ|)⁵ over this in a radian of explicit steps
_LEAST_DAMPING = 1e-6  # a mode with less is taken to keep its error for a million radians
RINGING_RADIANS = 3  # a pole that keeps an error for more rings, and needs shorter steps
_DETUNING = 0.01  # how an error of amplitude turns into one of phase, in a stiffening spring
_LARGE_SWING = 0.9  # a level of the region
_SWING_POINTS = 64
_INTEGRATOR_RADIANS = 30  # an integrator keeps its errors, but under a bounded input most cancel
_MOST_SAVED = 3.0  # steps' worth of allowance, which makes the next a third longer at most


class Tolerance(NamedTuple):
    """A step's error may be `of_state` times the state, or `of_motion` times its motion.

    Where errors last for many radians, it must be that many times smaller. An explicit step within
    `safe_step` is exempt, since what lasts of its error is known to be small enough.
    """

    of_state: float
    of_motion: float = 0.0
    radians: float = 1.0
    safe_step: float = math.inf


def allowed_step_error(tolerance: Tolerance, size: float, motion: float) -> float:
    """For a state of this size, which the step moves this far.

    The motion is what lets a small ripple on a large offset keep its own accuracy.
    """
    swing = min(size, _STEPS_PER_SWING * motion)
    return max(tolerance.of_state * size, tolerance.of_motion * swing)


def scaled_errors(
    tolerance: Tolerance, error: float, size: float, motion: float, h: float, is_implicit: bool
) -> tuple[float, float]:
    """A step's error, and the part of it that lasts, each over the largest that is allowed.

    The first is infinite in place of NaN.
    """
    ratio = error / allowed_step_error(tolerance, size, motion)
    if not ratio < np.inf:
        return np.inf, 0.0
    if tolerance.radians == 1:
        return ratio, 0.0
    lasting = min(tolerance.radians * ratio, error / (MIN_TOLERANCE * size))
    if not is_implicit:
        lasting = min(lasting, (h / tolerance.safe_step) ** 5)
    return ratio, lasting


def saved_after(tolerance: Tolerance, saved: float, h: float, lasting: float) -> float:
    """The allowance for lasting errors that is left over after this step, in steps' worth.

    Such errors add up, so a step that the samples keep short leaves room for a longer one.
    """
    share = min(1.0, h / tolerance.safe_step)
    return min(max(saved + share * (1 - lasting), 0.0), _MOST_SAVED)


def _poles_in_large_swings(parts: Parts) -> np.ndarray:
    """The slow states' quickest ringing pole, at its typical frequency near the region's edge.

    A spring that stiffens swings faster there than at rest. There is none if nothing rings.
    """
    dynamics = parts.dynamics
    count = dynamics.dimension or dynamics.n_states
    at_rest = np.linalg.eigvals(dynamics.rates.slopes_at_zero()[:count, :count])
    ringing = at_rest[at_rest.imag > RINGING_RADIANS * np.abs(at_rest.real)]
    if not ringing.size:
        return ringing
    pole = ringing[np.argmax(ringing.imag)]
    points = parts.spread_points(_SWING_POINTS)
    points[:, count:] = 0
    states = points[:, : dynamics.n_states]
    levels = parts.region.level(states)[:, None]
    is_scaled = parts.region.bounded & (levels > 0)
    with np.errstate(all="ignore"):  # in a vast region the terms overflow
        np.divide(_LARGE_SWING * states, levels, out=states, where=is_scaled)
        slopes = [by_state(points)[:, :count] for by_state in dynamics.rates.gradient[:count]]
    jacobians = np.nan_to_num(np.stack(slopes, axis=-1), posinf=0, neginf=0)
    frequencies = np.linalg.eigvals(jacobians).imag.max(axis=1)
    return np.array([complex(pole.real, np.median(frequencies))])


def ringing_poles(parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """|λ| of each pole but zero, and the number of radians for which it keeps an error."""
    poles = np.concatenate([parts.eigenvalues, parts.dynamics.poles, _poles_in_large_swings(parts)])
    poles = poles[poles != 0]
    return np.abs(poles), 1 / np.maximum(-poles.real / np.abs(poles), _LEAST_DAMPING)


def default_tolerance(parts: Parts) -> Tolerance:
    """The tolerance under which a run's error is within `parts.allowed_error`."""
    if not parts.allowed_error:
        return Tolerance(_TIGHT)
    error = max(parts.allowed_error, _TIGHT)
    rates, radians = ringing_poles(parts)
    if parts.accumulates:
        rates = np.append(rates, parts.band[1])
        radians = np.append(radians, _INTEGRATOR_RADIANS)
    rings = radians > RINGING_RADIANS
    radians = radians[rings] * (1 + _DETUNING * radians[rings])
    safe_steps = (_ERROR_CONSTANT * error / radians) ** (1 / 5) / rates[rings]
    safe_step = safe_steps.min(initial=math.inf)
    return Tolerance(_TIGHT, error, float(radians.max(initial=1)), float(safe_step))
