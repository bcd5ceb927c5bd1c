"""A surrogate as dx/dt = f(x, u), y = g(x, u), for other tools' solvers to call.

A solver also tries states outside the region, where the polynomials would blow up. There f and g
take their values from p, the point where the ray to x crosses the region's edge:

    dx/dt = rates(p, w) − restoring_rate (x − p)        y = rest_output + readout(p, w)

A state that the region does not bound is the same in p as in x.
"""

import functools
import math
from typing import Any

import numpy as np

from surrogates._errors import InputRangeWarning, OutOfRangeError, warn_caller
from surrogates._parts import EDGE_LEVEL, Parts
from surrogates._polynomial import Polynomial
from surrogates._solver.kernel import PointFunction, QuickeningFunction, is_within

# A solver's rejected steps may land outside the region. This many calls in a row are no accident.
_TRIAL_CALLS = 40
_FLOATS = frozenset({float, int, np.float64})  # they carry no mask, unit or label
_VAST = 1e100  # a smaller state cannot overflow on the way to its level in the region
_OPTIMISER_SLACK = 1e-6  # of the range: an optimiser meets a constraint on the input only roughly


def restoring_rate(parts: Parts) -> float:
    """How fast a state outside the region is drawn back to it."""
    return float(-parts.time_scales.real.min())


def _bare_numbers(value: Any) -> list[float] | None:
    """A number, or a bare vector of them, as a list. None for anything that needs reading."""
    kind = type(value)
    if kind is np.ndarray:
        return value.tolist() if value.ndim == 1 and value.dtype.char == "d" else None
    if kind in _FLOATS:
        return [value]
    return list(value) if kind in (list, tuple) and _FLOATS.issuperset(map(type, value)) else None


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
        columns = self._low, self._high, parts.nominal, parts.input_scale
        self._inputs = np.column_stack(columns).tolist()
        self._nominal = parts.nominal.tolist()
        self._n_states = parts.dynamics.n_states

    @functools.cached_property
    def _rates(self) -> QuickeningFunction:
        return QuickeningFunction(self.parts.dynamics.rates, self.parts.region.normals)

    @functools.cached_property
    def _readout(self) -> PointFunction:
        # python-control finds an algebraic loop unless equal states give outputs equal to the bit.
        return PointFunction(self.parts.dynamics.readout)

    def _usual_point(self, state: Any, u: Any) -> list[float] | None:
        """(x, w) for bare numbers with u in its range, as a solver mostly passes."""
        point = _bare_numbers(state)
        inputs = self._nominal if u is None else _bare_numbers(u)
        if point is None or len(point) != self._n_states or type(state) in _FLOATS:
            return None
        if inputs is None or len(inputs) != len(self._inputs):
            return None
        try:
            if not math.hypot(*point) < _VAST:
                return None
        except OverflowError:  # an integer that is no float
            return None
        for k, value in enumerate(inputs):
            low, high, nominal, scale = self._inputs[k]
            if not low <= value <= high:
                return None
            point.append((float(value) - nominal) / scale)
        return point

    def usual_derivative(self, state: Any, u: Any) -> np.ndarray | None:
        """f at one point of a user's, quickly; None unless it needs no reading and no warning."""
        point = self._usual_point(state, u)
        derivative = None if point is None else self._rates.at(point)
        if derivative is not None:
            self._calls_outside = 0
        return derivative

    def usual_output(self, state: Any, u: Any) -> np.ndarray | None:
        """g, likewise."""
        point = self._usual_point(state, u)
        if point is None or not is_within(self.parts.region.normals, point):
            return None
        return self.parts.rest_output + self._readout(point)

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
        if (region.level(x) <= EDGE_LEVEL).all():
            return x, True
        return region.pulled_within(x, EDGE_LEVEL), False

    def derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """f(x, u): (n_points, n_states)."""
        self.check_input(u)
        p, is_inside = self.confined(x)
        self._calls_outside = 0 if is_inside else self._calls_outside + 1
        may_be_trial = len(x) == 1 and self._calls_outside <= _TRIAL_CALLS
        if not (is_inside or may_be_trial):
            self.warn_outside()
        points = np.hstack([p, self.parts.scaled_input(u)])
        return self.parts.dynamics.rates(points) - self._restoring * (x - p)

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """g(x, u): (n_points, n_outputs). It leaves u unchecked: python-control tries u = 0."""
        p, is_inside = self.confined(x)
        if not is_inside:
            self.warn_outside()
        points = np.hstack([p, self.parts.scaled_input(u)])
        if len(points) == 1:
            return self.parts.rest_output + self._readout(points[0].tolist())[None]
        return self.parts.rest_output + self.parts.dynamics.readout(points)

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
