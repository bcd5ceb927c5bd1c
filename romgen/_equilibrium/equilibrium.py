"""The model at rest: its independent states and their stable fixed point."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.independent_states import Structure
from romgen._equilibrium.newton import Root
from romgen._equilibrium.probes import sample, scattered, sizes_of
from romgen._equilibrium.search import Settling
from romgen._equilibrium.transient import Motion
from romgen._ode.equations import Equations
from romgen._ode.finite_difference import NumericEquations
from romgen._ode.integrate import IntegrationError
from surrogates import RomgenError


@dataclass(frozen=True)
class Rest:
    """The independent states are full[keep], and full = offset + link @ independent."""

    equations: Equations  # of the independent states
    x: np.ndarray  # their fixed point
    u: np.ndarray  # the nominal input
    scale: np.ndarray  # a positive typical size for each of them
    keep: np.ndarray
    offset: np.ndarray
    link: sparse.csc_array
    outputs: np.ndarray  # the model's outputs that `equations` keeps: those that come to rest
    notices: tuple[str, ...]
    # One conservation law a row, on the full states: laws @ full is constant.
    laws: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))

    def expand(self, x: np.ndarray) -> np.ndarray:
        """The full states for independent ones, given as a vector or as rows."""
        return self.offset + (self.link @ x.T).T


def _settled(
    equations: Equations, start: np.ndarray, u: np.ndarray, names: Sequence[str]
) -> tuple[Settling, Root]:
    """The root, under a structure that holds both around the start and where the motion led."""
    centres = start[None]
    while True:
        structure = Structure.of(equations, *scattered(centres, u))
        if structure.aside.sum() + structure.laws.shape[0] == len(start):
            if (moving := equations.rhs_at(start, u) != 0).any():
                raise refuse.unbounded(names[int(np.argmax(moving))])
            raise refuse.degenerate()
        settling = Settling(Motion(equations, start, u, ~structure.aside), structure, names)
        root = settling.settle()
        # With the dependent states chosen at the root itself, every state gets its last digits.
        root = settling.root_from(root.full) or root
        if len(centres) > 1 or not (structure.laws.shape[0] or structure.aside.any()):
            return settling, root
        centres = np.array([start, settling.motion.peak, root.full])
        visited = np.array([*settling.motion.ends, root.full])
        visited = visited[np.linspace(0, len(visited) - 1, 6).astype(int)]
        seen = sample(equations, visited, np.tile(u, (len(visited), 1)))
        felt = seen.dependence[:, np.flatnonzero(structure.aside)].sum(axis=1)[~structure.aside]
        if not felt.any() and not _leaks(equations, structure.laws, visited, u):
            return settling, root


def _leaks(equations: Equations, laws: sparse.csr_array, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether a law fails at one of the states x, as it may behind a switch."""
    rates = equations.rhs(x, u)
    terms = np.abs(rates) + (abs(equations.jacobians(x, u)) @ np.abs(x).ravel()).reshape(x.shape)
    return bool((np.abs(laws @ rates.T) > 1e-9 * (abs(laws) @ terms.T)).any())


def _scale(motion: Motion, root: Root) -> np.ndarray:
    """A size for every state: its value at rest, else how far it went, else that of the others."""
    x, noise = np.abs(root.full), abs(root.reduction.link) @ root.noise
    # A state of either sign may rest near zero by chance; the terms that drive it show its size.
    jacobian = abs(motion.equations.jacobian(root.full, motion.u))
    own = jacobian.diagonal()
    driven = np.where(~motion.positive & (own > 0), (jacobian @ x) / own, 0)
    size = np.maximum(x, np.minimum(np.nan_to_num(driven), x.max()) / 100)
    return sizes_of(np.where(x > 0, size, np.where(motion.peak > 1e6 * noise, motion.peak, 0)))


def _accumulated(motion: Motion, root: Root) -> tuple[np.ndarray, np.ndarray]:
    """Which of the states set aside keep growing, and where the others end."""
    equations, u, reduction, aside = motion.equations, motion.u, root.reduction, ~motion.watched
    x, slowest = motion.x, root.eigenvalues[0]
    jacobian = equations.jacobian(root.full, u)
    error = abs(jacobian) @ (abs(reduction.link) @ (1e-12 * np.abs(root.x) + 30 * root.noise))
    growing = aside & ~(np.abs(equations.rhs_at(root.full, u)) <= error)
    for _ in range(aside.sum()):  # so does the integral of a state that grows
        wider = growing | (aside & (abs(jacobian) @ growing > 0))
        if (wider == growing).all():
            break
        growing = wider
    if motion.time and (aside & ~growing).any():
        with contextlib.suppress(IntegrationError):
            x = motion.run(x, min(15 / -slowest.real, 3000 / abs(slowest)))[-1]
    # What is left of the way is linear: the integral of x − x₀ is −J⁻¹(x − x₀).
    ends = x - jacobian @ (reduction.link @ root.solve(x[reduction.keep] - root.x))
    return growing, np.where(growing, motion.ends[0], ends)


def _steady_outputs(motion: Motion, x: np.ndarray) -> np.ndarray:
    """The outputs that depend on no state that is set aside."""
    points, inputs = scattered(x[None], motion.u)
    here = motion.equations.output(points, inputs)
    moved = np.zeros(here.shape, dtype=bool)
    for factor in (np.nan, 1e6, -1.0):
        changed = np.where(motion.watched, points, factor * points)
        moved |= np.isfinite(here) & (motion.equations.output(changed, inputs) != here)
    return np.flatnonzero(~moved.any(axis=0))


@np.errstate(all="ignore")
def find_rest(equations: Equations, start: np.ndarray, u: np.ndarray, names: Sequence[str]) -> Rest:
    """The stable fixed point that the model settles on from `start`."""
    if not len(start):
        raise RomgenError("The model has no state that changes. Give it a differential equation.")
    if not (defined := np.isfinite(equations.rhs_at(start, u))).all():
        raise refuse.undefined(names[int(np.argmin(defined))], "at the initial state")
    settling, root = _settled(equations, start, u, names)
    motion, reduction, aside = settling.motion, root.reduction, settling.structure.aside
    keep, offset, link = reduction.keep, reduction.offset, reduction.link
    scale, outputs = _scale(motion, root), np.arange(equations.n_outputs)
    notices = list(settling.notices)
    if isinstance(equations, NumericEquations):
        equations.typical = scale / 100
    if aside.any():
        growing, ends = _accumulated(motion, root)
        offset, outputs = np.where(aside, ends, offset), _steady_outputs(motion, root.full)
        reasons = (growing, "without bound"), (aside & ~growing, "to a level that history decides")
        notices += [
            f"Set aside, with the outputs that use them: {refuse.listed(names, chosen)}. Nothing "
            f"depends on these states, which only accumulate, {reason}."
            for chosen, reason in reasons
            if chosen.any()
        ]
        if equations.n_outputs and not len(outputs):
            raise RomgenError(
                f"Every output depends on a state that only accumulates and has no fixed point "
                f"({refuse.listed(names, aside)}). Choose another output (--output NAME)."
            )
    if len(keep) < len(start):
        equations = equations.restricted(keep, offset, link, outputs)
        if isinstance(equations, NumericEquations):
            equations.typical = scale[keep] / 100
    return Rest(
        equations, root.x, u, scale[keep], keep, offset, link, outputs, (*notices,), reduction.laws
    )
