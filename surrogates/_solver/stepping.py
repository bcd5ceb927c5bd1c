"""Running a surrogate's equations on a scaled input."""

import numpy as np

from surrogates._expansion import ChebyshevExpansion
from surrogates._parts import Dynamics, Region
from surrogates._solver.kernel import advance, compiled, pack

_FEW_VALUES = 32  # with more values than this, a matrix product beats the compiled loops


def run_dynamics(
    dynamics: Dynamics,
    region: Region,
    knots: np.ndarray,
    pieces: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    longest: float,
    patience: float = 1e4,
) -> tuple[np.ndarray, float]:
    """The state at each knot, and the time at which it left the region, or infinity."""
    lags = dynamics.lag_rates
    system = pack(dynamics.flow), np.ascontiguousarray(lags), np.zeros(lags.shape[1])
    states = np.zeros((len(knots), len(start)))
    work = np.zeros((9, len(start)))  # seven slopes, the trial state and the current state
    states[0] = start
    loops = compiled()
    normals, knots, pieces = map(np.ascontiguousarray, (region.normals, knots, pieces))
    integrate = advance if loops is None else loops[0]
    with np.errstate(all="ignore"):
        exit_time = integrate(
            system,
            normals,
            knots,
            pieces,
            float(tolerance),
            float(longest),
            float(patience),
            states,
            work,
        )
    return states, exit_time


def expand_quickly(expansion: ChebyshevExpansion, q: np.ndarray, v: np.ndarray) -> np.ndarray:
    """expansion(q, v), in compiled loops where they beat a matrix product."""
    loops = compiled()
    if loops is None or len(expansion.coefficients) > _FEW_VALUES:
        return expansion(q, v)
    values = np.empty((len(q), len(expansion.coefficients)))
    loops[1](pack(expansion), np.ascontiguousarray(q), np.ascontiguousarray(v), values)
    return values
