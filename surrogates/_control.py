"""A surrogate as a python-control system."""

import functools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogates._arrays import real_array
from surrogates._errors import ArgumentError, InputRangeWarning, OutOfRangeError, RomgenWarning
from surrogates._labels import distinct_labels
from surrogates._optional import optional_library
from surrogates._parts import Parts
from surrogates._state_space import EDGE_LEVEL, StateEquations

# A solver's rejected steps may land outside the region. This many calls in a row are no accident.
_TRIAL_CALLS = 40


def _control_label(name: str) -> str:
    """python-control reads a dot as system.signal, and a leading minus as a gain."""
    return re.sub(r"\.|^-", "_", name) or "_"


def _signal_labels(parts: Parts, states: Sequence[str], full_state: bool) -> dict[str, list[str]]:
    """An output must differ from every input, or `interconnect` would join the two."""
    outputs = states if full_state else parts.output_names
    labels = distinct_labels([*parts.input_names, *outputs], _control_label)
    m = len(parts.nominal)
    return {"inputs": labels[:m], "outputs": labels[m:], "states": list(states)}


def _operating_vector(value: Any, size: int, what: str) -> np.ndarray:
    vector = real_array(value, what)
    if vector.ndim and vector.size != size:
        raise ArgumentError(f"{what} has shape {vector.shape}. Give {size} value(s).")
    return np.broadcast_to(vector.ravel(), size)


class _Plant:
    """The functions that python-control calls. They warn, and never raise, outside the limits."""

    def __init__(self, parts: Parts, full_state: bool) -> None:
        self.equations = StateEquations(parts)
        self.full_state = full_state
        self.calls_outside = 0
        self.n_states = parts.dimension + len(parts.dynamics.lag_matrix)
        low, high = parts.input_range.T
        self.low = low - 1e-6 * (high - low)
        self.high = high + 1e-6 * (high - low)

    def _check_input(self, u: np.ndarray) -> None:
        parts = self.equations.parts
        for k in np.flatnonzero(~((u >= self.low) & (u <= self.high))):
            low, high = parts.input_range[k]
            warnings.warn(
                f"The input {parts.input_names[k]!r} is outside the range {low:g} to {high:g} that "
                "the surrogate was built for. Inputs are actual values, not offsets.",
                InputRangeWarning,
                stacklevel=2,
            )

    def _warn_outside(self) -> None:
        warnings.warn(
            f"The surrogate {self.equations.parts.name!r} was evaluated outside its region, where "
            "its results do not hold. Use a smaller input, or constrain the state with region(). "
            "If only a solver's trial step went there, limit the solver's max_step.",
            RomgenWarning,
            stacklevel=2,
        )

    def update(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        x = np.ravel(x)
        u = np.ravel(u)
        self._check_input(u)
        self.calls_outside = 0 if self.equations.level(x) <= EDGE_LEVEL else self.calls_outside + 1
        if self.calls_outside > _TRIAL_CALLS:
            self._warn_outside()
        return self.equations.derivative(x, u)

    def output(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        x = np.ravel(x)
        u = np.ravel(u)
        if not self.equations.level(x) <= EDGE_LEVEL:
            self._warn_outside()
        return x.copy() if self.full_state else self.equations.output(x, u)

    def matrices(self, state: Any, u: Any) -> tuple[np.ndarray, ...]:
        """A, B, C and D."""
        x = _operating_vector(state, self.n_states, "The state")
        u = _operating_vector(u, len(self.low), "u")
        if self.equations.level(x) > EDGE_LEVEL:
            raise OutOfRangeError(
                "The state lies outside the surrogate's region. Linearise nearer the fixed point, "
                "which is the state zero; `reduce` gives the state that goes with a full state."
            )
        self._check_input(u)
        a, b, c, d = self.equations.jacobians(x, u)
        return (a, b, np.eye(len(x)), np.zeros_like(b)) if self.full_state else (a, b, c, d)


@functools.cache
def _system_class() -> Any:
    control = optional_library("control")

    class SurrogateSystem(control.NonlinearIOSystem):  # type: ignore[name-defined]
        """A nonlinear system whose `linearize` is exact."""

        def __init__(self, plant: _Plant, **names: Any) -> None:
            super().__init__(plant.update, plant.output, **names)
            self._plant = plant

        def linearize(
            self,
            x0: Any,
            u0: Any = None,
            t: float = 0,
            params: Any = None,
            eps: float = 0,
            copy_names: bool = False,
            **names: Any,
        ) -> Any:
            """The exact linearisation at a state and input, or at an operating point."""
            if hasattr(x0, "states"):
                x0, u0 = x0.states, x0.inputs if u0 is None else u0
            if copy_names:
                own = {"inputs": self.input_labels, "outputs": self.output_labels}
                names = (
                    own | {"states": self.state_labels, "name": f"{self.name}$linearized"} | names
                )
            matrices = self._plant.matrices(x0, 0 if u0 is None else u0)
            return control.StateSpace(*matrices, remove_useless_states=False, **names)

    return SurrogateSystem


def control_system(parts: Parts, states: Sequence[str], full_state: bool, name: str) -> Any:
    """The control.NonlinearIOSystem."""
    labels = _signal_labels(parts, states, full_state)
    return _system_class()(_Plant(parts, full_state), name=_control_label(name), **labels)
