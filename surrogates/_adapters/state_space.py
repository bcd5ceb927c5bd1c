"""A surrogate as dx/dt = f(x, u), y = g(x, u) at one point, for other tools' solvers to call.

A solver also tries states outside the region, where the polynomials would blow up. There f and g
take their values from p, the point where the ray to q crosses the region's edge:

    dq/dt = flow(p, v) − restoring_rate (q − p)        y = rest_output + readout(p, v)
"""

import numpy as np

from surrogates._parts import EDGE_LEVEL, Parts
from surrogates._solver.kernel import expand, pack


def restoring_rate(parts: Parts) -> float:
    """How fast a state outside the region is drawn back to it."""
    return float(np.abs(parts.decay_rates).max())


class StateEquations:
    """f, g and their exact Jacobians. u is the input's actual value.

    A solver calls f and g very often, so they use the kernel, which is quicker at one point than
    the methods of `Dynamics`.
    """

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        dynamics = parts.dynamics
        self._flow = pack(dynamics.flow)
        self._readout = pack(dynamics.readout)
        self._lag_rates = dynamics.lag_rates
        self._scale = parts.input_scale
        self._restoring = restoring_rate(parts)

    def level(self, x: np.ndarray) -> float:
        """0 at the fixed point, 1 on the region's boundary, and more outside."""
        return float(self.parts.region.level(x[: self.parts.dimension]))

    def _point_and_drive(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = self.parts.dimension
        v = np.concatenate([self.parts.scaled_input(u), x[d:]])
        return x[:d] / max(1.0, self.level(x) / EDGE_LEVEL), v

    def derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """f(x, u)."""
        p, v = self._point_and_drive(x, u)
        flow = np.empty(len(p))
        expand(self._flow, p, v, flow)
        restoring = self._restoring * (x[: len(p)] - p)
        return np.concatenate([flow - restoring, self._lag_rates @ v])

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """g(x, u)."""
        offset = np.empty(len(self.parts.rest_output))
        expand(self._readout, *self._point_and_drive(x, u), offset)
        return self.parts.rest_output + offset

    def jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """∂f/∂x, ∂f/∂u, ∂g/∂x and ∂g/∂u, inside the region."""
        dynamics = self.parts.dynamics
        state = x[None]
        w = self.parts.scaled_input(u)[None]
        a = dynamics.state_jacobian(state, w)
        b = dynamics.input_jacobian(state, w)
        c, d = dynamics.output_jacobians(state, w)
        return a[0], b[0] / self._scale, c[0], d[0] / self._scale
