"""The full model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from romgen._equilibrium import Equilibrium, find_equilibrium
from romgen._numerics import Spectrum, find_spectrum
from romgen._ode import Equations, run_model
from surrogates import Response
from surrogates._internal import ArgumentError, check_times, real_array

# Takes the inputs, outputs and parameters of `load_model`; None leaves the current choice.
Remake = Callable[[Sequence[str] | None, Sequence[str] | None, Mapping[str, float] | None], "Model"]


class Model:
    """An autonomous ODE with inputs and outputs: dx/dt = F(x, u), y = G(x, u).

    Make one with `romgen.load_model`, `Model.from_function` or `Model.from_mechanical`.
    """

    def __init__(
        self,
        equations: Equations,
        *,
        name: str,
        states: Mapping[str, float],
        inputs: Mapping[str, float],
        outputs: Sequence[str],
        parameters: Mapping[str, float] | None = None,
        remake: Remake,
        notices: Sequence[str] = (),
    ) -> None:
        """For the readers alone. `remake` gives the model with other inputs, outputs or values."""
        self.name = name
        self.state_names = list(states)
        self.input_names = list(inputs)
        self.output_names = list(outputs)
        self.initial_state = np.array(list(states.values()), dtype=float)
        self.nominal_input = np.array(list(inputs.values()), dtype=float)
        self.parameters = dict(parameters or {})
        self.input_range: dict[str, tuple[float, float]] | None = None
        self.band: tuple[float, float] | None = None
        self._equations = equations
        self._remake = remake
        self._notices = tuple(notices)

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        initial_state: Any,
        inputs: Sequence[str] | Mapping[str, float] = ("u",),
        states: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        jacobian: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> "Model":
        """The model dx/dt = f(x, u), or f(x, u, p) with `parameters`, written with NumPy.

        x and u are vectors, and p maps names to values. `inputs` are names, with nominal value 0,
        or {name: nominal}. `outputs` name states, inputs or parameters. `jacobian` takes the
        arguments of f and returns ∂f/∂x, dense or sparse; it is used if f cannot be traced.
        """
        from romgen._model.python.function import function_model

        return function_model(f, initial_state, inputs, states, outputs, parameters, jacobian, name)

    @classmethod
    def from_mechanical(
        cls,
        mass: Any,
        damping: Any,
        stiffness: Any,
        force: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        *,
        load: Any,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        name: str = "mechanical",
    ) -> "Model":
        """The model M x″ + C x′ + K x + force(x, x′) = load · u, from dense or sparse matrices.

        The states are the displacements x1 … xn, then the velocities v1 … vn.
        """
        from romgen._model.python.mechanical import mechanical_model

        return mechanical_model(mass, damping, stiffness, force, load, inputs, outputs, name)

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        return find_equilibrium(
            self._equations, self.initial_state, self.nominal_input, self.state_names
        )

    @cached_property
    def _spectrum(self) -> Spectrum:
        equilibrium = self._equilibrium
        return find_spectrum(equilibrium.equations.jacobian(equilibrium.x, equilibrium.u))

    @property
    def fixed_point(self) -> np.ndarray:
        """The stable fixed point under the nominal input, found on first use."""
        return self._equilibrium.expand(self._equilibrium.x)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues there, slowest first; of a large model, only the slowest."""
        return self._spectrum.eigenvalues.copy()

    @property
    def notices(self) -> list[str]:
        """What was set aside in reading the model and in finding its fixed point."""
        return [*self._notices, *self._equilibrium.notices]

    def simulate(
        self,
        t: Any,
        u: Any = None,
        start: Any = None,
        *,
        hold: bool = False,
        tolerance: float = 1e-10,
    ) -> Response:
        """Run the full model, with the arguments of `Surrogate.simulate`.

        `tolerance` is the solver's relative tolerance. With a `start`, no fixed point is needed.
        """
        t = check_times(t)
        if not 1e-14 <= tolerance < 1:
            raise ArgumentError(f"tolerance is {tolerance}. Give a number from 1e-14 to below 1.")
        if start is None and self.state_names:
            x = self.fixed_point
            size = np.abs(x)
            size[self._equilibrium.independent] = self._equilibrium.scale
        else:
            x = np.atleast_1d(real_array(() if start is None else start, "start"))
            size = np.abs(x)
        if x.shape != self.initial_state.shape:
            raise ArgumentError(
                f"start has shape {x.shape}. Give the {len(self.state_names)} states of the model."
            )
        states, values = run_model(
            self._equations, x, size, t, u, self.nominal_input, hold, tolerance, self.input_names
        )
        return Response(t, self._equations.output(states, values), states, self._isostables)

    def _isostables(self, states: np.ndarray) -> np.ndarray:
        from romgen._model.isostable_coordinates import isostable_values

        return isostable_values(self, states)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.state_names)} states, inputs {self.input_names}>"


def require_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise ArgumentError(f"{model!r} is not a Model. Make one with romgen.load_model.")


def equations_of(model: Model) -> Equations:
    """The model's equations, on all its states."""
    return model._equations


def equilibrium_of(model: Model) -> Equilibrium:
    """The model's stable fixed point, with the equations of its independent states."""
    return model._equilibrium


def spectrum_of(model: Model) -> Spectrum:
    """The eigenvalues and eigenvectors at the model's fixed point."""
    return model._spectrum


def remake_model(
    model: Model,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    parameters: Mapping[str, float] | None,
) -> Model:
    """The model with other inputs, outputs or parameter values. None keeps the current choice."""
    return model._remake(inputs, outputs, parameters)
