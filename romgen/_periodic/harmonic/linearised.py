"""Newton's equations for harmonic balance: solved densely if they are few, and else by GMRES."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from romgen._numerics import differentiation_matrix
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.harmonic.gmres import gmres
from romgen._periodic.harmonic.mean_equations import MeanEquations
from romgen._periodic.harmonic.samples import SIZE, Harmonic
from romgen._periodic.system import ForcedSystem

if TYPE_CHECKING:
    from romgen._periodic.harmonic.balance import Balance

_DENSE_UP_TO = 400  # unknowns, beyond which GMRES is quicker than a dense solve
_GMRES_TOLERANCE = 1e-4
_MAX_UNSOLVED = 1e-2  # the relative residual after GMRES at which Newton's method still converges


class Linearised:
    """Newton's equations about an orbit, with one more for the plane that the orbit lies on."""

    def __init__(
        self,
        balance: "Balance",
        orbit: Harmonic,
        normal: Harmonic,
        free: int,
        earlier: MeanEquations | None = None,
    ) -> None:
        system = balance.system
        count = len(orbit.x)
        x = system.equilibrium + orbit.x
        w = balance.inputs(orbit)
        self._system = system
        self._orbit = orbit
        self._free = free
        self._rate = orbit.frequency / orbit.cycles
        self._earlier = earlier
        inertia = self._rate * _inertia(system, orbit.x)
        self.residual = system.rhs(x, w) - inertia
        self._entries = system.by_state(x, w)
        self._by_parameter = inertia
        if free == SIZE:
            self._by_parameter = -system.by_input(x, w) * (balance.offset + orbit.wave)[:, None]
        parts = self.residual, self._entries, self._by_parameter
        if not all(np.isfinite(part).all() for part in parts):
            raise SolveFailed
        self.sizes = balance.sizes(orbit)
        plane = np.append(normal.resampled(count).x * self.sizes / count, normal.p[free])
        self._plane_length = float(np.linalg.norm(plane))
        self._plane = plane / self._plane_length

    @property
    def reusable(self) -> MeanEquations | None:
        """What the next iteration may take over."""
        return self._preconditioner if self.residual.size > _DENSE_UP_TO else None

    def solve(self, residual: np.ndarray, gap: float) -> Harmonic:
        """The change that cancels a residual, and moves the orbit this far across the plane."""
        solver = self._dense if residual.size <= _DENSE_UP_TO else self._iterative
        try:
            solution = solver(residual, gap / self._plane_length)
        except np.linalg.LinAlgError as error:
            raise SolveFailed from error
        x = solution[:-1].reshape(residual.shape) * self.sizes
        is_held = not self._plane[:-1].any()  # the plane fixes the parameter, which must stay exact
        change = gap / (self._plane_length * self._plane[-1]) if is_held else solution[-1]
        return replace(self._orbit, x=x, p=change * np.eye(2)[self._free])

    @cached_property
    def _matrix(self) -> np.ndarray:
        system = self._system
        count, n = self._orbit.x.shape
        blocks = np.kron(self._rate * differentiation_matrix(count), system.mass.toarray())
        first = n * np.arange(count)[:, None]
        blocks[first + system.rows, first + system.columns] -= self._entries
        sizes = np.tile(self.sizes, count)
        rows = np.column_stack([blocks * sizes, self._by_parameter.ravel()])
        return np.vstack([rows / (self._rate * sizes[:, None]), self._plane])

    def _dense(self, residual: np.ndarray, gap: float) -> np.ndarray:
        return np.linalg.solve(self._matrix, np.append(residual / (self._rate * self.sizes), gap))

    @cached_property
    def _preconditioner(self) -> MeanEquations:
        """That of an earlier iteration, if it was given one."""
        first = self._entries[0]
        mean = first + (self._entries - first).mean(axis=0)  # exact for an entry that is constant
        count = len(self._orbit.x)
        return self._earlier or MeanEquations(self._system, mean, self._rate, count, self.sizes)

    @cached_property
    def _variation(self) -> sparse.coo_array:
        """What the preconditioner leaves out of ∂F/∂x, with one block for each sample."""
        system = self._system
        count, n = self._orbit.x.shape
        entries = self._entries - self._preconditioner.entries
        varies = np.flatnonzero(entries.any(axis=0))
        first = n * np.arange(count)[:, None]
        places = (first + system.rows[varies]).ravel(), (first + system.columns[varies]).ravel()
        return sparse.coo_array((entries[:, varies].ravel(), places), shape=(count * n, count * n))

    @cached_property
    def _parameter_column(self) -> tuple[np.ndarray, float]:
        """The states' response to the parameter, and the unit of it in which that is not large."""
        response = (self._preconditioner.solve(self._by_parameter) / self.sizes).ravel()
        unit = 1 / max(np.linalg.norm(response) / np.sqrt(len(self._orbit.x)), 1.0)
        return unit * response, unit

    def _preconditioned(self, unknowns: np.ndarray) -> np.ndarray:
        mean = self._preconditioner
        column, unit = self._parameter_column
        x = unknowns[:-1].reshape(self._orbit.x.shape) * self.sizes
        forces = (self._variation @ x.ravel()).reshape(x.shape)
        if self._rate != mean.rate:
            forces -= (self._rate - mean.rate) * _inertia(self._system, x)
        result = np.empty_like(unknowns)
        np.divide(mean.solve(forces), -self.sizes, out=result[:-1].reshape(x.shape))
        result[:-1] += unknowns[:-1] + unknowns[-1] * column
        result[-1] = self._plane[:-1] @ unknowns[:-1] + self._plane[-1] * unit * unknowns[-1]
        return result

    def _iterative(self, residual: np.ndarray, gap: float) -> np.ndarray:
        right = np.append(self._preconditioner.solve(residual) / self.sizes, gap)
        solution, unsolved = gmres(self._preconditioned, right, _GMRES_TOLERANCE)
        if not unsolved <= _MAX_UNSOLVED:
            raise SolveFailed
        solution[-1] *= self._parameter_column[1]
        return solution


def _inertia(system: ForcedSystem, x: np.ndarray) -> np.ndarray:
    """E dx/dθ at the samples. E has a unit diagonal."""
    slopes = differentiation_matrix(len(x)) @ x
    return slopes if system.mass.nnz == x.shape[1] else (system.mass @ slopes.T).T
