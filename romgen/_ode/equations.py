"""dx/dt = F(x, u) and y = G(x, u), with derivatives, whatever they were read from."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse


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
