"""A right-hand side under its input, as both compiled solvers call it."""

import math
from typing import NamedTuple

import numpy as np

from romgen._ode.compiled.native import NativeFunction
from romgen._ode.forcing import Forcing
from romgen._support import subroutine


class Run(NamedTuple):
    """What a solver is given, in arrays of one type so that it is compiled only once."""

    t: np.ndarray
    controls: np.ndarray
    waves: np.ndarray
    scale: np.ndarray
    rtol: float
    u: np.ndarray  # room for the input at one time
    states: np.ndarray  # the start, and room for the states at the later times

    @classmethod
    def of(cls, start: np.ndarray, forcing: Forcing, scale: np.ndarray, rtol: float) -> "Run":
        """From the arguments of `integrate`."""
        given = forcing.t, forcing.controls, forcing.waves, np.broadcast_to(scale, len(start))
        t, controls, waves, scale = (np.array(array, float, order="C") for array in given)
        states = np.empty((len(t), len(start)))
        states[0] = start
        return cls(t, controls, waves, scale, float(rtol), np.zeros(forcing.level.shape[1]), states)


@subroutine
def evaluate(
    function: NativeFunction, run: Run, interval: int, time: float, x: np.ndarray, out: np.ndarray
) -> None:
    """Write function(x, u) to `out`, with u as `Forcing.at` gives it."""
    controls = run.controls
    waves = run.waves
    u = run.u
    m = len(u)
    for j in range(m):
        u[j] = controls[interval, j] + controls[interval, m + j] * time
        for k in range(waves.shape[1]):
            amplitude = controls[interval, 2 * m + j] * waves[0, k, j]
            if amplitude != 0:
                angle = waves[1, k, j] + time * (waves[2, k, j] + waves[3, k, j] * time)
                u[j] += amplitude * math.sin(angle)
    function.call(x.ctypes, u.ctypes, out.ctypes, function.values.ctypes)
