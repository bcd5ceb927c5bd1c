"""The model at rest: its independent states and their stable fixed point."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy import sparse

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.independent_states import Structure
from romgen._equilibrium.probes import sample, scattered, sizes_of
from romgen._equilibrium.root import Root
from romgen._equilibrium.search import EquilibriumSearch
from romgen._equilibrium.transient import Transient
from romgen._ode import Equations, IntegrationError, NumericEquations
from romgen._support import short_list
from surrogates import RomgenError


@dataclass(frozen=True)
class Equilibrium:
    """The independent states are full[keep], and full = offset + link @ independent."""

    equations: Equations  # of the independent states
    x: np.ndarray  # their fixed point
    u: np.ndarray  # the nominal input
    scale: np.ndarray  # a positive typical size for each of them
    independent: np.ndarray
    offset: np.ndarray
    link_matrix: sparse.csc_array
    outputs: np.ndarray  # the model's outputs that `equations` keeps: those that come to rest
    notices: tuple[str, ...]
    # One conservation law a row, on the full states: laws @ full is constant.
    laws: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))

    def expand(self, x: np.ndarray) -> np.ndarray:
        """The full states for independent ones, given as a vector or as rows."""
        return self.offset + (self.link_matrix @ x.T).T


def _settled(
    equations: Equations, start: np.ndarray, u: np.ndarray, names: Sequence[str]
) -> tuple[EquilibriumSearch, Root]:
    """The root, under a structure that holds both around the start and where the motion led."""
    centres = start[None]
    while True:
        structure = Structure.of(equations, *scattered(centres, u))
        if structure.accumulating.sum() + structure.laws.shape[0] == len(start):
            if (moving := equations.rhs_at(start, u) != 0).any():
                raise refuse.unbounded(names[int(np.argmax(moving))])
            raise refuse.degenerate()
        search = EquilibriumSearch(
            Transient(equations, start, u, ~structure.accumulating), structure, names
        )
        root = search.settle()
        # With the dependent states chosen at the root itself, every state gets its last digits.
        root = search.root_from(root.full) or root
        if len(centres) > 1 or not (structure.laws.shape[0] or structure.accumulating.any()):
            return search, root
        centres = np.array([start, search.transient.peak, root.full])
        visited = np.array([*search.transient.ends, root.full])
        visited = visited[np.linspace(0, len(visited) - 1, 6).astype(int)]
        seen = sample(equations, visited, np.tile(u, (len(visited), 1)))
        felt = seen.dependence[:, np.flatnonzero(structure.accumulating)].sum(axis=1)[
            ~structure.accumulating
        ]
        if not felt.any() and not _leaks(equations, structure.laws, visited, u):
            return search, root


def _leaks(equations: Equations, laws: sparse.csr_array, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether a law fails at one of the states x, as it may behind a switch."""
    rates = equations.rhs(x, u)
    terms = np.abs(rates) + (abs(equations.jacobians(x, u)) @ np.abs(x).ravel()).reshape(x.shape)
    return bool((np.abs(laws @ rates.T) > 1e-9 * (abs(laws) @ terms.T)).any())


def _scale(transient: Transient, root: Root) -> np.ndarray:
    """A size for every state: its value at rest, else how far it went, else that of the others."""
    x = np.abs(root.full)
    noise = abs(root.reduction.link_matrix) @ root.noise
    # A state of either sign may rest near zero by chance; the terms that drive it show its size.
    jacobian = abs(transient.equations.jacobian(root.full, transient.u))
    own = jacobian.diagonal()
    driven = np.where(~transient.positive & (own > 0), (jacobian @ x) / own, 0)
    size = np.maximum(x, np.minimum(np.nan_to_num(driven), x.max()) / 100)
    return sizes_of(
        np.where(x > 0, size, np.where(transient.peak > 1e6 * noise, transient.peak, 0))
    )


def _accumulated(transient: Transient, root: Root) -> tuple[np.ndarray, np.ndarray]:
    """Which of the states set aside keep growing, and where the others end."""
    equations = transient.equations
    u = transient.u
    reduction = root.reduction
    accumulating = ~transient.dynamic
    x = transient.x
    slowest = root.eigenvalues[0]
    jacobian = equations.jacobian(root.full, u)
    error = abs(jacobian) @ (
        abs(reduction.link_matrix) @ (1e-12 * np.abs(root.x) + 30 * root.noise)
    )
    growing = accumulating & ~(np.abs(equations.rhs_at(root.full, u)) <= error)
    for _ in range(accumulating.sum()):  # so does the integral of a state that grows
        wider = growing | (accumulating & (abs(jacobian) @ growing > 0))
        if (wider == growing).all():
            break
        growing = wider
    if transient.time and (accumulating & ~growing).any():
        with contextlib.suppress(IntegrationError):
            x = transient.run(x, min(15 / -slowest.real, 3000 / abs(slowest)))[-1]
    # What is left of the way is linear: the integral of x − x₀ is −J⁻¹(x − x₀).
    ends = x - jacobian @ (reduction.link_matrix @ root.solve(x[reduction.independent] - root.x))
    return growing, np.where(growing, transient.ends[0], ends)


def _steady_outputs(transient: Transient, x: np.ndarray) -> np.ndarray:
    """The outputs that depend on no state that is set aside."""
    points, inputs = scattered(x[None], transient.u)
    here = transient.equations.output(points, inputs)
    moved = np.zeros(here.shape, dtype=bool)
    for factor in (np.nan, 1e6, -1.0):
        changed = np.where(transient.dynamic, points, factor * points)
        moved |= np.isfinite(here) & (transient.equations.output(changed, inputs) != here)
    return np.flatnonzero(~moved.any(axis=0))


@np.errstate(all="ignore")
def find_equilibrium(
    equations: Equations, start: np.ndarray, u: np.ndarray, names: Sequence[str]
) -> Equilibrium:
    """The stable fixed point that the model settles on from `start`."""
    if not len(start):
        raise RomgenError("The model has no state that changes. Give it a differential equation.")
    if not (defined := np.isfinite(equations.rhs_at(start, u))).all():
        raise refuse.undefined(names[int(np.argmin(defined))], "at the initial state")
    search, root = _settled(equations, start, u, names)
    transient = search.transient
    reduction = root.reduction
    accumulating = search.structure.accumulating
    independent = reduction.independent
    offset = reduction.offset
    link_matrix = reduction.link_matrix
    scale = _scale(transient, root)
    outputs = np.arange(equations.n_outputs)
    notices = list(search.notices)
    if isinstance(equations, NumericEquations):
        equations.typical = scale / 100
    if accumulating.any():
        growing, ends = _accumulated(transient, root)
        offset = np.where(accumulating, ends, offset)
        outputs = _steady_outputs(transient, root.full)
        reasons = (
            (growing, "without bound"),
            (accumulating & ~growing, "to a level that history decides"),
        )
        notices += [
            f"Set aside, with the outputs that use them: {short_list(compress(names, chosen))}. "
            f"Nothing depends on these states, which only accumulate, {reason}."
            for chosen, reason in reasons
            if chosen.any()
        ]
        if equations.n_outputs and not len(outputs):
            raise RomgenError(
                f"Every output depends on a state that only accumulates and has no fixed point "
                f"({short_list(compress(names, accumulating))}). "
                "Choose another output (--output NAME)."
            )
    if len(independent) < len(start):
        equations = equations.restricted(independent, offset, link_matrix, outputs)
        if isinstance(equations, NumericEquations):
            equations.typical = scale[independent] / 100
    return Equilibrium(
        equations,
        root.x,
        u,
        scale[independent],
        independent,
        offset,
        link_matrix,
        outputs,
        (*notices,),
        reduction.laws,
    )
