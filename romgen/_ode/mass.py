"""E dx/dt = forces(x, u), with a constant sparse E that is factorised and never inverted."""

from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from romgen._ode.equations import Equations
from romgen._ode.finite_difference import NumericEquations
from romgen._ode.symbolic import SymbolicEquations

_NEGLIGIBLE = 1e-17  # of a column's largest entry, in units that make E symmetric: it is rounding
_ENTRIES_AT_ONCE = 250_000  # of the Jacobian: about what the processor's cache holds


class MassEquations(Equations):
    """F = E⁻¹ forces. ∂F/∂x is dense, so whatever needs it at many points uses E and the forces.

    E has a unit diagonal. `weights` are the square roots of the diagonal that it had before.
    """

    def __init__(self, forces: Equations, mass: sparse.csc_array, weights: np.ndarray) -> None:
        self._forces = forces
        self._mass = mass
        self._weights = weights
        self.n_states = forces.n_states
        self.n_inputs = forces.n_inputs
        self.n_outputs = forces.n_outputs

    def __reduce__(self) -> tuple[Any, ...]:
        """What a worker process gets. A factorisation cannot be sent."""
        return MassEquations, (self._forces, self._mass, self._weights)

    @property
    def forces(self) -> Equations:
        return self._forces

    @property
    def mass(self) -> sparse.csc_array:
        return self._mass

    @cached_property
    def _factors(self) -> "sparse.linalg.SuperLU":
        return splu(self._mass)

    def over_mass(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        if np.iscomplexobj(rows):
            real, imaginary = (self.over_mass(part, transposed) for part in (rows.real, rows.imag))
            return real + 1j * imaginary
        columns = rows.reshape(-1, self.n_states).T
        return self._factors.solve(columns, "T" if transposed else "N").T.reshape(rows.shape)

    @cached_property
    def symbolic(self) -> SymbolicEquations | None:
        """With the substitutions through the factors of E written out."""
        forces = self._forces.symbolic
        if forces is None:
            return None
        factors = self._factors
        x, u = forces.symbols()
        rates = forces.field(x, u)[np.argsort(factors.perm_r).tolist()]
        for triangle in (factors.L, factors.U):
            matrix = casadi.DM(sparse.csc_matrix(triangle).sorted_indices())
            rates = casadi.solve(casadi.SX(matrix), rates)
        return SymbolicEquations(x, u, rates[factors.perm_c.tolist()], forces.observe(x, u))

    @property
    def operations(self) -> int | None:
        """Each entry of the factors, off the diagonal, takes a constant, a product and a sum."""
        own = self._forces.operations
        n_entries = self._factors.L.nnz + self._factors.U.nnz - 2 * self.n_states
        return None if own is None else own + 3 * n_entries

    @property
    def exact_derivatives(self) -> bool:
        return self._forces.exact_derivatives

    def with_forces(self, forces: Equations) -> "MassEquations":
        return self if forces is self._forces else MassEquations(forces, self._mass, self._weights)

    def for_states_of(self, size: np.ndarray) -> "MassEquations":
        return self.with_forces(self._forces.for_states_of(size))

    def with_other_steps(self) -> "MassEquations":
        return self.with_forces(self._forces.with_other_steps())

    def switches(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._forces.switches(x, u)

    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.over_mass(self._forces.rhs(x, u))

    def rhs_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._factors.solve(self._forces.rhs_at(x, u))

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._forces.output(x, u)

    def output_jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        return self._forces.output_jacobians(x, u)

    def input_jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.over_mass(self._forces.input_jacobian(x, u).swapaxes(1, 2)).swapaxes(1, 2)

    @cached_property
    def pattern(self) -> sparse.csc_array:
        """A force on one state accelerates all those that the mass ties it to."""
        n = self.n_states
        _, groups = connected_components(self._mass)
        membership = sparse.csr_array((np.ones(n), (groups, np.arange(n))))
        pattern = sparse.csc_array(membership.T @ (membership @ self._forces.pattern))
        pattern.sort_indices()
        pattern.data[:] = 1
        return pattern

    def _dense_jacobian(self, of_forces: sparse.csc_array) -> np.ndarray:
        """Less its entries below rounding error, so that a banded mass gives a banded matrix."""
        matrix = self._factors.solve(of_forces.toarray())
        sizes = np.abs(matrix) * self._weights[:, None]
        is_coupled = np.diff(self._mass.indptr) > 1
        largest = sizes[is_coupled].max(axis=0, initial=0)
        matrix[is_coupled[:, None] & (sizes < _NEGLIGIBLE * largest)] = 0
        return matrix

    def _sparse_jacobian(self, of_forces: sparse.csc_array) -> sparse.csc_array:
        """The same, from so few columns at a time that it is never held as a dense matrix."""
        width = 1 + _ENTRIES_AT_ONCE // self.n_states
        blocks = (of_forces[:, k : k + width] for k in range(0, self.n_states, width))
        return sparse.hstack([sparse.csc_array(self._dense_jacobian(b)) for b in blocks], "csc")

    def jacobian(self, x: np.ndarray, u: np.ndarray) -> sparse.csc_array:
        return self._sparse_jacobian(self._forces.jacobian(x, u))

    def newton_jacobian(self, x: np.ndarray, u: np.ndarray) -> sparse.csc_array:
        return self._sparse_jacobian(self._forces.newton_jacobian(x, u))

    def jacobian_entries(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rows = self.pattern.indices
        columns = np.repeat(np.arange(self.n_states), np.diff(self.pattern.indptr))
        entries = np.empty((len(x), len(rows)))
        for k, point in enumerate(zip(x, self._inputs(x, u), strict=True)):
            entries[k] = self._dense_jacobian(self._forces.jacobian(*point))[rows, columns]
        return entries

    def restricted(
        self,
        independent: np.ndarray,
        offset: np.ndarray,
        link_matrix: sparse.csc_array,
        outputs: np.ndarray,
    ) -> Equations:
        """A structure that is free to move loses states, and with them the form of its mass."""
        if np.array_equal(independent, np.arange(self.n_states)):
            return self.with_forces(
                self._forces.restricted(independent, offset, link_matrix, outputs)
            )
        explicit: Equations | None = self.symbolic
        if explicit is None:
            assert isinstance(self._forces, NumericEquations)
            explicit = self._forces.with_rates(self.rhs_at, self.jacobian)
        return explicit.restricted(independent, offset, link_matrix, outputs)
