"""A surrogate as a python-control system."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogates._adapters.labels import distinct_labels
from surrogates._adapters.optional import optional_library
from surrogates._adapters.state_space import StateEquations
from surrogates._arguments.arrays import labelled_array
from surrogates._errors import ArgumentError
from surrogates._parts import Parts


def _control_label(name: str) -> str:
    """python-control reads a dot as system.signal, and a leading minus as a gain."""
    return re.sub(r"\.|^-", "_", name) or "_"


def _signal_labels(parts: Parts, states: Sequence[str], full_state: bool) -> dict[str, list[str]]:
    """An output must differ from every input, or `interconnect` would join the two."""
    outputs = states if full_state else parts.output_names
    labels = distinct_labels([*parts.input_names, *outputs], _control_label)
    m = len(parts.nominal)
    return {"inputs": labels[:m], "outputs": labels[m:], "states": list(states)}


def _operating_vector(value: Any, names: Sequence[str], what: str) -> np.ndarray:
    """One value for each name. As in python-control, a single number stands for them all."""
    size = len(names)
    vector = labelled_array(value, names, what)
    if vector.ndim and vector.size != size:
        raise ArgumentError(f"{what} has shape {vector.shape}. Give {size} value(s).")
    return np.broadcast_to(vector.ravel(), size)


class _Plant:
    """The functions that python-control calls. They warn, and never raise, outside the limits."""

    def __init__(self, parts: Parts, full_state: bool) -> None:
        self.equations = StateEquations(parts)
        self.full_state = full_state

    def update(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        if (derivative := self.equations.usual_derivative(x, u)) is not None:
            return derivative
        return self.equations.derivative(np.ravel(x)[None], np.ravel(u)[None])[0]

    def output(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        state = np.ravel(x)[None]
        if not self.full_state:
            y = self.equations.usual_output(x, u)
            return self.equations.output(state, np.ravel(u)[None])[0] if y is None else y
        if not self.equations.confined(state)[1]:
            self.equations.warn_outside()
        return state[0].copy()

    def matrices(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """A, B, C and D."""
        equations = self.equations
        dynamics = equations.parts.dynamics
        (a,), (b,) = equations.jacobians(dynamics.rates, x[None], u[None])
        equations.check_input(u[None])
        if self.full_state:
            return a, b, np.eye(len(x)), np.zeros_like(b)
        (c,), (d,) = equations.jacobians(dynamics.readout, x[None], u[None])
        return a, b, c, d


@functools.cache
def _system_class() -> Any:
    """The system's class, made on first use because its base needs python-control."""
    control = optional_library("control")

    class SurrogateSystem(control.NonlinearIOSystem):  # type: ignore[name-defined]
        """A nonlinear system whose `linearize` is exact."""

        def __init__(self, plant: _Plant, **names: Any) -> None:
            super().__init__(plant.update, plant.output, dt=0, **names)
            self._plant = plant

        def __reduce__(self) -> tuple[Any, ...]:
            # pickle cannot find a class that is defined inside a function.
            return _blank_system, (), vars(self)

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
            """The exact linearisation at a state and input, or at an operating point.

            It depends neither on the time `t` nor on the step `eps` of a finite difference.
            """
            if params:
                raise ArgumentError(
                    "params would have no effect, since a surrogate has no parameters. "
                    "Make the parameter an input of the model, or build again for its new value."
                )
            if names.pop("dt", 0) != 0:
                raise ArgumentError(
                    "The linearisation is in continuous time. Discretise it with its sample(dt)."
                )
            if isinstance(x0, control.OperatingPoint):
                u0 = x0.inputs if u0 is None else u0
                x0 = x0.states
            x = _operating_vector(x0, self.state_labels, "The state")
            u = _operating_vector(0 if u0 is None else u0, self.input_labels, "u")
            matrices = self._plant.matrices(x, u)
            if copy_names:
                names.setdefault("name", f"{self.name}$linearized")
                names.setdefault("inputs", self.input_labels)
                names.setdefault("outputs", self.output_labels)
                names.setdefault("states", self.state_labels)
            try:
                return control.StateSpace(*matrices, dt=0, remove_useless_states=False, **names)
            except (TypeError, ValueError) as error:
                raise ArgumentError(
                    f"python-control refused the keywords of linearize: {error}. "
                    "Give a name, or one label for each of the inputs, outputs or states."
                ) from error

    return SurrogateSystem


def _blank_system() -> Any:
    """An instance for pickle or copy to fill."""
    return object.__new__(_system_class())


def control_system(parts: Parts, states: Sequence[str], full_state: bool, name: str) -> Any:
    """The control.NonlinearIOSystem, in continuous time whatever python-control's defaults."""
    labels = _signal_labels(parts, states, full_state)
    return _system_class()(_Plant(parts, full_state), name=_control_label(name), **labels)
