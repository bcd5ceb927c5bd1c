"""The stable fixed point, with the equations of the independent states around it."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.independent_states import IndependentStates, Structure
from romgen._equilibrium.operating_point import operating_point_notices
from romgen._equilibrium.probes import sample, scattered, sizes_of
from romgen._equilibrium.root import NOISE_MARGIN, Root
from romgen._equilibrium.search import EquilibriumSearch
from romgen._equilibrium.transient import Transient
from romgen._numerics import NullSpace
from romgen._ode import Equations, IntegrationError, NumericEquations
from romgen._support import interruptible
from surrogates import RomgenError

_CHECKED_STATES = 6  # along the trajectory, at which the structure is tested again
_LEAK = 1e-9  # of the terms that a law sums: far above their rounding error
_ABOVE_NOISE = 1e6  # a peak this far above the rounding error shows a state's size
_ROOT_ERROR = 1e-12  # the relative error of a root, for judging whether a rate there is zero
_DECAY_TIMES = 15  # after which what is left of a transient is linear
_MAX_RADIANS = 3000  # bounds the cost of following a lightly damped transient


@dataclass(frozen=True)
class Equilibrium:
    """A stable fixed point, in the states that conservation laws leave independent.

    It may be a point on a line of equilibria, along which the inputs drive the state.
    """

    equations: Equations  # of the independent states
    x: np.ndarray  # their fixed point
    u: np.ndarray  # the nominal input
    scale: np.ndarray  # a positive typical size for each of them
    states: IndependentStates
    outputs: np.ndarray  # the model's outputs that `equations` keeps: those that settle
    accumulating: np.ndarray  # a mask of all the states: only other such states depend on these
    growing: np.ndarray  # those of them that keep changing at the fixed point
    null_space: NullSpace | None  # of the Jacobian, on a line of equilibria
    notices: tuple[str, ...]

    @property
    def independent(self) -> np.ndarray:
        """The indices of the independent states among all the states."""
        return self.states.independent

    @property
    def offset(self) -> np.ndarray:
        """The constant in full = offset + link_matrix @ x."""
        return self.states.offset

    @property
    def link_matrix(self) -> sparse.csc_array:
        """The matrix in full = offset + link_matrix @ x."""
        return self.states.link_matrix

    @property
    def laws(self) -> sparse.csr_array:
        """One conservation law a row: laws @ full is constant."""
        return self.states.laws

    def expand(self, x: np.ndarray) -> np.ndarray:
        """The full states for independent ones, given as a vector or as rows."""
        return self.states.expand(x)


@interruptible()
@np.errstate(all="ignore")
def find_equilibrium(
    equations: Equations,
    start: np.ndarray,
    u: np.ndarray,
    names: Sequence[str],
    input_names: Sequence[str],
) -> Equilibrium:
    """The stable fixed point that the model settles on from `start`."""
    if not len(start):
        raise RomgenError("The model has no state that changes. Give it a differential equation.")
    if not (defined := np.isfinite(equations.rhs_at(start, u))).all():
        raise refuse.undefined(names[int(np.argmin(defined))], "at the initial state")
    search, root = _settle(equations, start, u, names, input_names)
    transient = search.transient
    scale = _scale(transient, root)
    notices = operating_point_notices(search, root) + search.notices
    transient.fit_differences(scale)
    if isinstance(equations, NumericEquations):  # later derivatives are taken near the fixed point
        equations.typical = equations.for_states_of(scale).typical
    states = root.line.states if root.line else root.states
    x = root.full[states.independent] if root.line else root.x
    outputs = np.arange(equations.n_outputs)
    accumulating = search.structure.accumulating
    growing = np.zeros_like(accumulating)
    if accumulating.any():
        outputs = _settling_outputs(transient, root.full)
        growing = _growing(transient, root)
        levels = np.where(growing, start, _final_levels(transient, root, growing))
        states = replace(states, offset=np.where(accumulating, levels, states.offset))
    scale = scale[states.independent]
    if len(states.independent) < len(start):
        equations = states.restrict(equations, outputs).for_states_of(scale)
    return Equilibrium(
        equations=equations,
        x=x,
        u=u,
        scale=scale,
        states=states,
        outputs=outputs,
        accumulating=accumulating,
        growing=growing,
        null_space=root.line.null_space if root.line else None,
        notices=tuple(notices),
    )


def _settle(
    equations: Equations,
    start: np.ndarray,
    u: np.ndarray,
    names: Sequence[str],
    input_names: Sequence[str],
) -> tuple[EquilibriumSearch, Root]:
    """The root, under a structure that holds both around the start and along the trajectory."""

    def search_around(centres: np.ndarray) -> tuple[EquilibriumSearch, Root]:
        structure = Structure.of(equations, *scattered(centres, u))
        if structure.accumulating.sum() + structure.laws.shape[0] == len(start):
            if (moving := equations.rhs_at(start, u) != 0).any():
                raise refuse.unbounded(names[int(np.argmax(moving))])
            raise refuse.degenerate()
        transient = Transient(equations, start, u, ~structure.accumulating)
        search = EquilibriumSearch(transient, structure, names, input_names)
        root = search.settle()
        if root.line:
            lines = search.lines_near(root.full)
            if refusal := lines.jordan_refusal(root.full, names):
                raise refusal
            if not lines.is_driven(root):
                raise refuse.undriven_line()
            return search, root
        # With the dependent states chosen at the root itself, every state gets its last digits.
        return search, search.root_from(root.full) or root

    search, root = search_around(start[None])
    if _structure_holds(search, root):
        return search, root
    return search_around(np.array([start, search.transient.peak, root.full]))


def _structure_holds(search: EquilibriumSearch, root: Root) -> bool:
    """Whether the laws and the accumulating states are still such where the trajectory went.

    A switch can hide a leak, or a dependence on an accumulating state, from the start.
    """
    laws = search.structure.laws
    accumulating = search.structure.accumulating
    if not (laws.shape[0] or accumulating.any()):
        return True
    equations = search.transient.equations
    u = search.transient.u
    x = np.array([*search.transient.ends, root.full])
    x = x[np.linspace(0, len(x) - 1, _CHECKED_STATES).astype(int)]
    dependence = sample(equations, x, np.tile(u, (len(x), 1))).dependence
    depends_on_accumulating = dependence[:, np.flatnonzero(accumulating)].sum(axis=1)
    if depends_on_accumulating[~accumulating].any():
        return False
    rates = equations.rhs(x, u)
    linear_terms = abs(equations.jacobians(x, u)) @ np.abs(x).ravel()
    terms = np.abs(rates) + linear_terms.reshape(x.shape)
    leaks = np.abs(laws @ rates.T) > _LEAK * (abs(laws) @ terms.T)
    return not leaks.any()


def _scale(transient: Transient, root: Root) -> np.ndarray:
    """A size for every state: its value at the root, else its peak, else that of the others."""
    x = np.abs(root.full)
    # A state of either sign may settle near zero by chance; the terms that drive it show its size.
    jacobian = abs(transient.equations.jacobian(root.full, transient.u))
    own_rate = jacobian.diagonal()
    driven = np.where(~transient.positive & (own_rate > 0), (jacobian @ x) / own_rate, 0)
    size = np.maximum(x, np.minimum(np.nan_to_num(driven), x.max()) / 100)
    noise = abs(root.states.link_matrix) @ root.noise
    peak = np.where(transient.peak > _ABOVE_NOISE * noise, transient.peak, 0)
    return sizes_of(np.where(x > 0, size, peak))


def _growing(transient: Transient, root: Root) -> np.ndarray:
    """Which of the accumulating states keep growing at the fixed point."""
    accumulating = ~transient.dynamic
    slopes = abs(transient.equations.jacobian(root.full, transient.u))
    state_error = _ROOT_ERROR * np.abs(root.x) + NOISE_MARGIN * root.noise
    rate_error = slopes @ (abs(root.states.link_matrix) @ state_error)
    growing = accumulating & ~(np.abs(transient.rates(root.full)) <= rate_error)
    # The integral of a state that grows also grows.
    while (fed := accumulating & ~growing & (slopes @ growing > 0)).any():
        growing = growing | fed
    return growing


def _final_levels(transient: Transient, root: Root, growing: np.ndarray) -> np.ndarray:
    """A full state whose accumulating entries are where they end, unless they are growing."""
    x = transient.x
    if transient.time and (~transient.dynamic & ~growing).any():
        slowest = root.eigenvalues[0]
        span = min(_DECAY_TIMES / -slowest.real, _MAX_RADIANS / abs(slowest))
        with contextlib.suppress(IntegrationError):
            x = transient.run(x, span)[-1]
    # What is left of the way is linear: the integral of x − x₀ is −J⁻¹(x − x₀).
    integral = -root.solve(x[root.states.independent] - root.x)
    jacobian = transient.equations.jacobian(root.full, transient.u)
    return x + jacobian @ (root.states.link_matrix @ integral)


def _settling_outputs(transient: Transient, x: np.ndarray) -> np.ndarray:
    """The outputs that depend on no accumulating state."""
    points, inputs = scattered(x[None], transient.u)
    here = transient.equations.output(points, inputs)
    moved = np.zeros(here.shape, dtype=bool)
    for factor in (np.nan, 1e6, -1.0):
        changed = np.where(transient.dynamic, points, factor * points)
        moved |= np.isfinite(here) & (transient.equations.output(changed, inputs) != here)
    return np.flatnonzero(~moved.any(axis=0))
