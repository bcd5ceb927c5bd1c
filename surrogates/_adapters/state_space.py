"""A surrogate as dx/dt = f(x, u), y = g(x, u), for other tools' solvers to call.

A solver also tries states outside the region, where the polynomials would blow up. There f and g
take their values from p, the point where the ray to x crosses the region's edge:

    dx/dt = rates(p, w) − restoring_rate (x − p)        y = rest_output + readout(p, w)

A state that the region does not bound is the same in p as in x.
"""

import numpy as np

from surrogates._errors import InputRangeWarning, OutOfRangeError, warn_caller
from surrogates._parts import EDGE_LEVEL, Parts
from surrogates._polynomial import Polynomial
from surrogates._solver.kernel import expand, pack

# A solver's rejected steps may land outside the region. This many calls in a row are no accident.
_TRIAL_CALLS = 40
_OPTIMISER_SLACK = 1e-6  # of the range: an optimiser meets a constraint on the input only roughly


def restoring_rate(parts: Parts) -> float:
    """How fast a state outside the region is drawn back to it."""
    return float(-parts.time_scales.real.min())


def _values_at(polynomial: Polynomial, points: np.ndarray) -> np.ndarray:
    """polynomial(points). A solver asks for one point at a time, where the kernel is quicker."""
    if len(points) != 1:
        return polynomial(points)
    packed = pack(polynomial)
    packed[-1][1 : 1 + points.size] = points[0]
    values = np.empty(len(polynomial))
    expand(packed, points.size, values)
    return values[None]


class StateEquations:
    """f, g and their exact Jacobians, at rows of x and of the input's actual value u.

    f and g warn, and never raise, outside the region.
    """

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self._restoring = restoring_rate(parts)
        self._calls_outside = 0
        low, high = parts.input_range.T
        self._low = low - _OPTIMISER_SLACK * (high - low)
        self._high = high + _OPTIMISER_SLACK * (high - low)

    def check_input(self, u: np.ndarray) -> None:
        """Warn of an input outside its range, in words that Python shows only once."""
        is_inside = ((u >= self._low) & (u <= self._high)).all(axis=0)
        for k in np.flatnonzero(~is_inside):
            low, high = self.parts.input_range[k]
            warn_caller(
                f"The input {self.parts.input_names[k]!r} is outside the range {low:g} to {high:g} "
                "that the surrogate was built for. Inputs are actual values, not offsets.",
                InputRangeWarning,
            )

    def warn_outside(self) -> None:
        """Warn that a state lies outside the region."""
        warn_caller(
            f"The surrogate {self.parts.name!r} was evaluated outside its region, where "
            "its results do not hold. Use a smaller input, or constrain the state with region(). "
            "If only a solver's trial step went there, limit the solver's max_step."
        )

    def confined(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """p, and whether every row of x is inside already."""
        region = self.parts.region
        excess = region.level(x) / EDGE_LEVEL
        if (excess <= 1).all():
            return x, True
        return np.where(region.bounded, x / np.maximum(excess, 1)[:, None], x), False

    def derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """f(x, u): (n_points, n_states)."""
        self.check_input(u)
        p, is_inside = self.confined(x)
        self._calls_outside = 0 if is_inside else self._calls_outside + 1
        may_be_trial = len(x) == 1 and self._calls_outside <= _TRIAL_CALLS
        if not (is_inside or may_be_trial):
            self.warn_outside()
        points = np.hstack([p, self.parts.scaled_input(u)])
        return _values_at(self.parts.dynamics.rates, points) - self._restoring * (x - p)

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """g(x, u): (n_points, n_outputs). It leaves u unchecked: python-control tries u = 0."""
        p, is_inside = self.confined(x)
        if not is_inside:
            self.warn_outside()
        points = np.hstack([p, self.parts.scaled_input(u)])
        return self.parts.rest_output + _values_at(self.parts.dynamics.readout, points)

    def jacobians(
        self, polynomial: Polynomial, x: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the rates or the readout, by x and by u, inside the region."""
        if not self.confined(x)[1]:
            raise OutOfRangeError(
                "The state lies outside the surrogate's region. Linearise nearer the fixed point, "
                "which is the state zero; `reduce` gives the state that goes with a full state."
            )
        jacobian = polynomial.jacobian(np.hstack([x, self.parts.scaled_input(u)]))
        by_state, by_scaled_input = np.split(jacobian, [x.shape[1]], axis=-1)
        return by_state, by_scaled_input / self.parts.input_scale
