"""Dormand and Prince's explicit pair of order 5, in machine code, on a small expression graph.

CVODES spends microseconds on each step however small the model is, and starts afresh at each jump
of the input. This solver has neither cost. It gives up on whatever is stiff or goes wrong.
"""

import math

import numpy as np
from scipy.integrate import RK45

from romgen._ode.compiled.driven import Run, evaluate
from romgen._ode.compiled.native import NativeFunction
from romgen._ode.equations import Equations
from romgen._ode.forcing import Forcing
from romgen._support import compiled, subroutine

_MAX_OPERATIONS = 5000  # a larger model is seldom free of stiffness
# A step is stiff if its length times the fastest rate passes _STIFF. The allowance for such steps
# takes about as long as an implicit solver would: some for its start, and more for each sample.
_STIFF = 0.8
_STEPS_TO_START = 500
_STEPS_PER_SAMPLE = 12
_SMOOTH_STEP = 0.02  # of a stiff one: other steps count too, so that every run is bounded
_SAFETY = 0.9  # of the step that would just meet the tolerance
_MOST_CHANGE = 5.0  # from one step to the next

# The last stage is the result, and its slope is the first of the next step.
_NODES = np.append(RK45.C, 1.0)
_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_ERROR = np.array(RK45.E)


@subroutine
def _fill_stage(stage: int, h: float, stages: np.ndarray, slopes: np.ndarray) -> None:
    """The state of one stage, from the slopes of those before."""
    for i in range(stages.shape[1]):
        stages[stage, i] = stages[0, i]
    for j in range(stage):
        for i in range(stages.shape[1]):
            stages[stage, i] += h * _STAGES[stage, j] * slopes[j, i]


@subroutine
def _judge(
    h: float, stages: np.ndarray, slopes: np.ndarray, scale: np.ndarray, rtol: float
) -> tuple[float, float]:
    """A step's rms error over its tolerance, and its length times the fastest rate that it met."""
    squares = 0.0
    slope_change = 0.0
    state_change = 1e-300
    for i in range(len(scale)):
        weight = 1 / (scale[i] + abs(stages[0, i]))
        error = 0.0
        for s in range(len(_ERROR)):
            error += _ERROR[s] * slopes[s, i]
        squares += (weight * error) ** 2
        slope_change += (weight * (slopes[-1, i] - slopes[-2, i])) ** 2  # both are at its end
        state_change += (weight * (stages[-1, i] - stages[-2, i])) ** 2
    return h * math.sqrt(squares / len(scale)) / rtol, h * math.sqrt(slope_change / state_change)


@compiled
def _march(field: NativeFunction, run: Run) -> bool:
    """Fill in the run's states, with steps that end at each time, or give up."""
    t = run.t
    n = len(run.scale)
    stages = np.zeros((len(_NODES), n))
    slopes = np.zeros((len(_NODES), n))
    allowance = float(_STEPS_TO_START)
    length = t[1] - t[0]
    for k in range(len(t) - 1):
        allowance += _STEPS_PER_SAMPLE
        for i in range(n):
            stages[0, i] = run.states[k, i]
        evaluate(field, run, k, t[k], stages[0], slopes[0])
        left = t[k + 1] - t[k]
        while left > 0:
            h = left / np.ceil(left / length)
            for s in range(1, len(_NODES)):
                _fill_stage(s, h, stages, slopes)
                evaluate(field, run, k, t[k + 1] - left + _NODES[s] * h, stages[s], slopes[s])
            error, stiffness = _judge(h, stages, slopes, run.scale, run.rtol)
            allowance -= _SMOOTH_STEP if stiffness < _STIFF else 1
            if allowance < 0:
                return False
            factor = np.fmax(1 / _MOST_CHANGE, _SAFETY * error**-0.2)  # NaN shortens the step
            # The rounding error of a step that a sample cut short says nothing about longer ones.
            if factor < 1 or h > length / 2:
                length = h * min(factor, _MOST_CHANGE)
            if error <= 1:
                left -= h
                for i in range(n):
                    stages[0, i] = stages[-1, i]
                    slopes[0, i] = slopes[-1, i]
        for i in range(n):
            run.states[k + 1, i] = stages[0, i]
    return True


def integrate_explicit(
    equations: Equations, start: np.ndarray, forcing: Forcing, scale: np.ndarray, rtol: float
) -> np.ndarray | None:
    """The states at `forcing.t`, as for `integrate`; None if this is not the solver for them."""
    symbolic = equations.symbolic if (equations.operations or np.inf) <= _MAX_OPERATIONS else None
    if symbolic is None or symbolic.native_field is None:
        return None
    run = Run.of(start, forcing, scale, rtol)
    is_done = _march(symbolic.native_field.for_one_thread(), run)
    return run.states if is_done and np.isfinite(run.states).all() else None
