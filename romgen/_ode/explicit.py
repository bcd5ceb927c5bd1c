"""Dormand and Prince's explicit pair of order 5, in machine code, on a small expression graph.

CVODES spends microseconds on each step however small the model is, and starts afresh at each jump
of the input. This solver has neither cost. It gives up on whatever is stiff or goes wrong.
"""

import contextlib
import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.integrate import RK45

from romgen._ode.equations import Equations
from romgen._ode.forcing import Forcing
from romgen._ode.native import UnknownOperationError, native_function
from romgen._support import compiled

_MAX_OPERATIONS = 5000  # a larger model is seldom free of stiffness, and is slow to compile
# A step is stiff if its length times the fastest rate passes _STIFF. The allowance for such steps
# takes about as long as CVODES would: some for its start, and more for each sample.
_STIFF = 0.8
_STEPS_TO_START = 500
_STEPS_PER_SAMPLE = 12
_SMOOTH_STEP = 0.02  # of a stiff one: other steps count too, so that every run is bounded

# The last stage is the result, and its slope is the first of the next step.
_NODES = np.append(RK45.C, 1.0)
_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_ERROR = np.array(RK45.E)

_FIELDS: WeakKeyDictionary[Equations, Any] = WeakKeyDictionary()


def _field(equations: Equations) -> Any:
    """F as machine code. None if it has no graph, or one that is too large or too unusual."""
    if equations not in _FIELDS:
        field = None
        if (equations.operations or np.inf) <= _MAX_OPERATIONS and equations.symbolic is not None:
            with contextlib.suppress(UnknownOperationError):
                field = native_function(equations.symbolic.field)
        _FIELDS[equations] = field
    return _FIELDS[equations]


@compiled
def _set_input(controls: np.ndarray, waves: np.ndarray, time: float, u: np.ndarray) -> None:
    """`Forcing.at`, with the controls of one interval."""
    m = len(u)
    for j in range(m):
        u[j] = controls[j] + controls[m + j] * time
        for k in range(waves.shape[1]):
            amplitude = controls[2 * m + j] * waves[0, k, j]
            if amplitude != 0:
                angle = waves[1, k, j] + time * (waves[2, k, j] + waves[3, k, j] * time)
                u[j] += amplitude * math.sin(angle)


@compiled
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
def _march(
    field: Any,
    t: np.ndarray,
    controls: np.ndarray,
    waves: np.ndarray,
    scale: np.ndarray,
    rtol: float,
    states: np.ndarray,
) -> bool:
    """Fill the rows of `states` after the first, with steps that end at each time, or give up."""
    n = len(scale)
    stages = np.zeros((len(_NODES), n))
    slopes = np.zeros((len(_NODES), n))
    u = np.zeros(controls.shape[1] // 3)
    allowance = float(_STEPS_TO_START)
    length = t[1] - t[0]
    for k in range(len(t) - 1):
        allowance += _STEPS_PER_SAMPLE
        for i in range(n):
            stages[0, i] = states[k, i]
        _set_input(controls[k], waves, t[k], u)
        field(stages[0].ctypes, u.ctypes, slopes[0].ctypes)
        left = t[k + 1] - t[k]
        while left > 0:
            h = left / np.ceil(left / length)
            for s in range(1, len(_NODES)):
                for i in range(n):
                    stages[s, i] = stages[0, i]
                for j in range(s):
                    for i in range(n):
                        stages[s, i] += h * _STAGES[s, j] * slopes[j, i]
                _set_input(controls[k], waves, t[k + 1] - left + _NODES[s] * h, u)
                field(stages[s].ctypes, u.ctypes, slopes[s].ctypes)
            error, stiffness = _judge(h, stages, slopes, scale, rtol)
            allowance -= _SMOOTH_STEP if stiffness < _STIFF else 1
            if allowance < 0:
                return False
            factor = np.fmax(0.2, 0.9 * error**-0.2)  # NaN shortens the step
            # The rounding error of a step that a sample cut short says nothing about longer ones.
            if factor < 1 or h > length / 2:
                length = h * min(factor, 5.0)
            if error <= 1:
                left -= h
                for i in range(n):
                    stages[0, i] = stages[-1, i]
                    slopes[0, i] = slopes[-1, i]
        for i in range(n):
            states[k + 1, i] = stages[0, i]
    return True


def integrate_explicit(
    equations: Equations, start: np.ndarray, forcing: Forcing, scale: np.ndarray, rtol: float
) -> np.ndarray | None:
    """The states at `forcing.t`, as for `integrate`; None if this is not the solver for them."""
    field = _field(equations)
    if field is None:
        return None
    states = np.empty((len(forcing.t), len(start)))
    states[0] = start
    given = forcing.t, forcing.controls, forcing.waves, np.broadcast_to(scale, len(start))
    copies = [np.array(array, float, order="C") for array in given]  # of one type, to compile once
    is_done = _march(field, *copies, float(rtol), states)
    return states if is_done and np.isfinite(states).all() else None
