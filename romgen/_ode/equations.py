"""dx/dt = F(x, u) and y = G(x, u), with derivatives, whatever they were read from."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from romgen._ode.symbolic import SymbolicEquations


class Equations(ABC):
    """Points are rows: x is (n_points, n_states); u is (n_points, n_inputs), or one vector for all.

    u holds the inputs' actual values. A point outside the equations' domain gives NaN.
    """

    n_states: int
    n_inputs: int
    n_outputs: int

    @property
    def operations(self) -> int | None:
        """The instructions in one evaluation of F and G, where they can be counted."""
        return None

    @property
    def exact_derivatives(self) -> bool:
        """Whether ∂F/∂x is free of finite differences."""
        return True

    @property
    def symbolic(self) -> "SymbolicEquations | None":
        """The same equations as an expression graph, if there is one."""
        return None

    @property
    def suits_threads(self) -> bool:
        """Whether F runs no Python, so that threads can share it and run at once."""
        return self.forces.symbolic is not None

    @property
    def mass(self) -> sparse.csc_array:
        """E, in the form E dx/dt = forces(x, u), which may be far sparser than F."""
        return sparse.eye_array(self.n_states, format="csc")

    @property
    def forces(self) -> "Equations":
        """The right-hand side of that form."""
        return self

    def with_forces(self, forces: "Equations") -> "Equations":
        """The equations that have the same E, and these forces."""
        return forces

    def over_mass(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        """E⁻¹ v for each v along the last axis; or v E⁻¹, if `transposed`."""
        return rows

    def switches(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Quantities that change sign at each known kink of F: (n_points, n_switches)."""
        return np.zeros((len(x), 0))

    @abstractmethod
    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """F: (n_points, n_states)."""

    @abstractmethod
    def rhs_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """F at one point, with little overhead: (n_states,)."""

    @abstractmethod
    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """G: (n_points, n_outputs)."""

    @property
    @abstractmethod
    def pattern(self) -> sparse.csc_array:
        """Ones where ∂F/∂x may be nonzero, with sorted indices."""

    @abstractmethod
    def jacobian_entries(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """∂F/∂x, in the order of `pattern.data`: (n_points, n_entries)."""

    @abstractmethod
    def input_jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """∂F/∂u: (n_points, n_states, n_inputs)."""

    @abstractmethod
    def output_jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        """∂G/∂x and ∂G/∂u at one point."""

    @abstractmethod
    def restricted(
        self,
        independent: np.ndarray,
        offset: np.ndarray,
        link_matrix: sparse.csc_array,
        outputs: np.ndarray,
    ) -> "Equations":
        """The equations of r = x[independent], with x = offset + link_matrix r and G[outputs]."""

    def for_states_of(self, size: np.ndarray) -> "Equations":
        """The same equations, with any finite differences fitted to states of these sizes."""
        return self

    def with_other_steps(self) -> "Equations":
        """The same equations, with other steps in any finite differences, to show their error."""
        return self

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> sparse.csc_array:
        """∂F/∂x at one point."""
        return self.jacobians(x[None], u)

    def newton_jacobian(self, x: np.ndarray, u: np.ndarray) -> sparse.csc_array:
        """∂F/∂x at one point, for an implicit step: a few digits do, if they come cheaper."""
        return self.jacobian(x, u)

    def jacobians(self, x: np.ndarray, u: np.ndarray) -> sparse.csc_array:
        """∂F/∂x at every point, as the blocks of one block-diagonal matrix."""
        pattern = self.pattern
        block = np.arange(len(x))[:, None]
        rows = (pattern.indices + self.n_states * block).ravel()
        starts = np.append(pattern.indptr[:-1] + pattern.nnz * block, len(rows))
        size = self.n_states * len(x)
        entries = self.jacobian_entries(x, u).ravel()
        return sparse.csc_array((entries, rows, starts), shape=(size, size))

    def _inputs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """One row of inputs for each point."""
        return np.broadcast_to(u, (len(x), self.n_inputs))
