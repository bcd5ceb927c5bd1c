"""What a reader makes of a model: its equations, names and values, which never change."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from romgen._equilibrium import Equilibrium, find_equilibrium
from romgen._numerics import Spectrum, find_spectrum
from romgen._ode import Equations
from romgen._support import Unit

# Takes other inputs, outputs and parameter values. None keeps the current inputs or outputs.
Remake = Callable[[Sequence[str] | None, Sequence[str] | None, Mapping[str, float]], "Definition"]


@dataclass(frozen=True, eq=False)
class Definition:
    """One version of a model. An edit to a `Model` replaces its definition, with all it caches."""

    name: str
    equations: Equations
    states: dict[str, float]  # with their initial values
    inputs: dict[str, float]  # with their nominal values
    outputs: list[str]
    parameters: dict[str, float]  # whatever can be an input
    quantities: frozenset[str]  # every name that `remake` knows
    remake: Remake
    notices: tuple[str, ...] = ()
    default_inputs: frozenset[str] = frozenset()  # those that are zero for want of a value
    ignores_case: bool = False
    units: Mapping[str, Unit] = field(default_factory=dict)  # of inputs and outputs, where known
    time_unit: Unit | None = None

    def key(self, name: str) -> str:
        """The name as `quantities` spells it."""
        return name.lower() if self.ignores_case else name

    @property
    def initial_state(self) -> np.ndarray:
        """A new array, (n_states,)."""
        return np.array(list(self.states.values()), dtype=float)

    @property
    def nominal_input(self) -> np.ndarray:
        """A new array, (n_inputs,)."""
        return np.array(list(self.inputs.values()), dtype=float)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """The stable fixed point that the model reaches from its initial state."""
        return find_equilibrium(
            self.equations,
            self.initial_state,
            self.nominal_input,
            list(self.states),
            list(self.inputs),
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues and eigenvectors at the fixed point."""
        equilibrium = self.equilibrium
        jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
        return find_spectrum(jacobian, equilibrium.null_space)
