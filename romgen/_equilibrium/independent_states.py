"""Which states are independent, given the conservation laws and the states that accumulate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from romgen._equilibrium.conservation import eliminate, find_laws
from romgen._equilibrium.probes import sample
from romgen._numerics import groups
from romgen._ode import Equations

_MAX_PIVOT_SWEEPS = 20
_BETTER_PIVOT = 2  # a term must be this much larger to take over, so that the choice cannot cycle
_ZERO_TOTAL = 4e-16  # of the terms that it sums: a conserved total that is only rounding error


@dataclass(frozen=True)
class IndependentStates:
    """full = offset + link_matrix @ full[independent], with one law for each dependent state."""

    independent: np.ndarray
    offset: np.ndarray
    link_matrix: sparse.csc_array
    laws: sparse.csr_array

    def expand(self, x: np.ndarray) -> np.ndarray:
        """The full states for independent ones, given as a vector or as rows."""
        return self.offset + (self.link_matrix @ x.T).T

    def with_accumulating(self, accumulating: np.ndarray) -> "IndependentStates":
        """These states, followed by the accumulating ones that have the given indices."""
        columns = sparse.eye_array(len(self.offset), format="csc")[:, accumulating]
        link_matrix = sparse.hstack([self.link_matrix, columns], format="csc")
        offset = self.offset.copy()
        offset[accumulating] = 0
        return IndependentStates(
            np.append(self.independent, accumulating), offset, link_matrix, self.laws
        )

    def restrict(self, equations: Equations, outputs: np.ndarray) -> Equations:
        """The equations of the independent states, with these outputs, from those of all states."""
        return equations.restricted(self.independent, self.offset, self.link_matrix, outputs)

    def jacobian(self, full: sparse.csc_array) -> sparse.csc_array:
        """The Jacobian of the independent states, from that of all the states."""
        if len(self.independent) == len(self.offset):
            return full
        return full[self.independent] @ self.link_matrix


def _families(laws: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Laws that share states, as those states and a dense block."""
    if laws.shape[0]:
        _, labels = connected_components(abs(laws) @ abs(laws).T)
        for members in groups(labels):
            family = laws[members]
            states = np.unique(family.indices)
            yield states, family[:, states].toarray()


def _stacked(rows: list[tuple[np.ndarray, np.ndarray]], n: int) -> sparse.csr_array:
    """The matrix with these rows, each given as its columns and their entries."""
    columns = np.concatenate([np.zeros(0, int), *(states for states, _ in rows)])
    entries = np.concatenate([np.zeros(0), *(law for _, law in rows)])
    starts = np.cumsum([0, *(len(law) for _, law in rows)])
    matrix = sparse.csr_array((entries, columns, starts), shape=(len(rows), n))
    matrix.eliminate_zeros()
    return matrix


def _sinks(dependence: sparse.csc_array) -> np.ndarray:
    """The states on which nothing depends but other such states."""
    sinks = np.zeros(dependence.shape[0], dtype=bool)
    while True:
        unused_by_others = ~sinks @ dependence == 0
        if (unused_by_others == sinks).all():
            return sinks
        sinks = unused_by_others


def _switches(
    equations: Equations, x: np.ndarray, u: np.ndarray, sinks: np.ndarray
) -> sparse.csc_array:
    """Ones where a rate changes with a supposed sink. A step has no slope to show that."""
    here = equations.rhs(x, u)
    n = len(sinks)

    def affected_rates(states: np.ndarray) -> np.ndarray:
        moved = [np.where(states, factor * x, x) for factor in (1e12, 1e-12, -1e12)]
        changed = np.any([equations.rhs(points, u) != here for points in moved], axis=0)
        return np.flatnonzero((changed & np.isfinite(here)).any(axis=0))

    columns = [np.zeros(0, int)] * n
    if sinks.any() and len(affected_rates(sinks)):
        for state in np.flatnonzero(sinks):
            columns[state] = affected_rates(np.arange(n) == state)
    return _stacked([(rows, np.ones(len(rows))) for rows in columns], n).T


def _pivot_on_largest_terms(block: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The column of each law's largest term, which is eliminated from the other laws in place."""
    pivots = np.full(len(block), -1)
    for _ in range(_MAX_PIVOT_SWEEPS):
        before = pivots.copy()
        for k, law in enumerate(block):
            terms = np.abs(law) * size
            if pivots[k] < 0 or terms.max() > _BETTER_PIVOT * terms[pivots[k]]:
                pivots[k] = np.argmax(terms)
                eliminate(block, k, block[:, pivots[k]].copy())
        if (pivots == before).all():
            break
    return pivots


@dataclass(frozen=True)
class Structure:
    """`accumulating` marks the states that only accumulate; `laws` are those among the others."""

    laws: sparse.csr_array
    accumulating: np.ndarray

    @classmethod
    def of(cls, equations: Equations, x: np.ndarray, u: np.ndarray) -> "Structure":
        """The structure seen at the rows of x and u.

        A sink that a law ties to the other states settles with them, and does not accumulate.
        If nothing else would be left, sinks stay too: an input may drive them along a line.
        """
        if equations.forces is not equations:  # they are sparser, and have a law if the rates do
            of_forces = cls.of(equations.forces, x, u)
            if not (of_forces.laws.shape[0] or of_forces.accumulating.any()):
                return of_forces
        samples = sample(equations, x, u)
        sinks = _sinks(samples.dependence)
        if sinks.any():
            sinks = _sinks(samples.dependence + _switches(equations, x, u, sinks))
        accumulating = sinks.copy()
        rows = []
        laws = find_laws(samples)
        for states, block in _families(laws):
            for k, law in enumerate(block):
                if (weights := np.abs(law) * sinks[states]).any():
                    eliminate(block, k, block[:, np.argmax(weights)].copy())
            for law in block:
                if np.count_nonzero(law[sinks[states]]) <= 1:
                    accumulating[states[law != 0]] = False
                    rows.append((states, law))
        if equations.n_inputs and accumulating.sum() + len(rows) == len(sinks):
            return cls(laws, np.zeros_like(sinks))
        return cls(_stacked(rows, len(sinks)), accumulating)

    def independent_states(self, start: np.ndarray, x: np.ndarray) -> IndependentStates:
        """Solve each law for its largest term at x, so that no small state is a difference."""
        n = len(x)
        rows = []
        dependent = []
        size = np.abs(x) + 1e-30 * (np.abs(x).max() or 1.0)
        for states, block in _families(self.laws):
            pivots = _pivot_on_largest_terms(block, size[states])
            rows += [(states, law / law[pivot]) for law, pivot in zip(block, pivots, strict=True)]
            dependent += states[pivots].tolist()
        laws = _stacked(rows, n)
        free = ~self.accumulating
        free[dependent] = False
        independent = np.flatnonzero(free)
        offset = np.where(self.accumulating, start, 0.0)
        totals = laws @ start
        rounding = _ZERO_TOTAL * (abs(laws) @ np.abs(start))
        offset[dependent] = np.where(np.abs(totals) > rounding, totals, 0)
        identity = sparse.eye_array(n, format="csc")
        link_matrix = identity[:, independent] - identity[:, dependent] @ laws[:, independent]
        return IndependentStates(independent, offset, sparse.csc_array(link_matrix), laws)
