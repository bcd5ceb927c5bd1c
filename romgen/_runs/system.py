"""The part of a model that a surrogate stands for: independent states, integrators and outputs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from romgen._equilibrium import Equilibrium
from romgen._model import Model, equations_of, equilibrium_of
from romgen._ode import Equations
from romgen._periodic import ForcedModel
from romgen._runs.envelope import Range
from romgen._runs.integrators import Integrators, find_integrators
from romgen._runs.limits import Limits, MissingLimitsError, checked_limits, limits_usage
from romgen._support import short_list

_UNMOVED = 1e-9  # of its limits' width: a quantity that moves less does not bound a direction
_MOVED = 0.1  # of the largest relative motion along a line: a state worth naming
_KINK = "The response crosses a kink of the equations"


def is_on_kink(notice: str) -> bool:
    """Whether a notice is the sentence of `DrivenSystem.kink_crossed`."""
    return notice.startswith(_KINK)


@dataclass(frozen=True)
class DrivenSystem:
    """The equations that runs integrate, of the independent states and then the integrators."""

    equilibrium: Equilibrium
    equations: Equations
    x: np.ndarray  # where every run starts
    scale: np.ndarray  # a positive typical size for each state
    output_names: list[str]
    integrators: Integrators
    named_limits: dict[str, Range]  # as the user gave them
    limits: Limits  # those at which a run is cut short
    dropped: str  # a sentence on the model's outputs that are left out, or nothing
    state_names: list[str]  # of the states that are not integrators
    forced: ForcedModel | None  # the same without its integrators, if it has an input

    @property
    def u(self) -> np.ndarray:
        """The nominal input."""
        return self.equilibrium.u

    @property
    def n_dynamic(self) -> int:
        """The number of states that are not integrators."""
        return len(self.equilibrium.x)

    def kink_crossed(self, paths: Iterable[tuple[np.ndarray, np.ndarray]]) -> str:
        """A sentence on the first kink of the equations that a path of (x, u) crosses, if any."""
        equations = self.equilibrium.equations
        if not equations.switches(self.equilibrium.x[None], self.u).size:
            return ""
        for states, inputs in paths:
            x = states[:, : self.n_dynamic]
            levels = equations.switches(x, inputs)
            for k, switch in np.argwhere(levels[:-1] * levels[1:] < 0):
                one_at_a_time = x[k] + np.diag(x[k + 1] - x[k])
                changes = (
                    equations.switches(one_at_a_time, inputs[k])[:, switch] - levels[k, switch]
                )
                involved = np.flatnonzero(changes)
                if not involved.size:
                    continue
                place = f"in {short_list([self.state_names[j] for j in involved])}"
                if len(involved) == 1:
                    share = levels[k, switch] / (levels[k, switch] - levels[k + 1, switch])
                    value = (x[k] + share * (x[k + 1] - x[k]))[involved[0]]
                    value = round(value / np.ptp(x[:, involved[0]]), 6) * np.ptp(x[:, involved[0]])
                    place = f"at {self.state_names[involved[0]]} = {value + 0:.3g}"
                return (
                    f"{_KINK} {place}, such as a contact or a "
                    "saturation, which polynomials follow poorly. Narrow the input range to stay "
                    "clear of it, or round the kink off."
                )
        return ""


def _unbounded_directions(system: DrivenSystem) -> np.ndarray:
    """Rows that span the directions along a line of equilibria which no limit stops."""
    equilibrium = system.equilibrium
    if equilibrium.null_space is None:
        return np.zeros((0, system.n_dynamic))
    directions = equilibrium.null_space.right
    directions = directions / np.abs(directions / equilibrium.scale).max(axis=1, keepdims=True)
    limits = system.limits
    if not limits:
        return directions
    by_state = system.equations.output_jacobians(system.x, system.u)[0]
    moves = np.pad(directions, ((0, 0), (0, len(system.integrators.states))))
    limited = limits.values(moves, moves @ by_state.T) / (limits.high - limits.low)
    combinations, sizes, _ = np.linalg.svd(limited)
    return combinations.T[np.sum(sizes > _UNMOVED) :] @ directions


def _require_bounded(system: DrivenSystem, model: Model) -> None:
    """Refuse a line of equilibria along which no limit stops the inputs from driving the state."""
    directions = _unbounded_directions(system)
    if not len(directions):
        return
    link_matrix = system.equilibrium.link_matrix
    sizes = abs(link_matrix) @ system.equilibrium.scale
    motion = directions @ link_matrix.T / np.where(sizes > 0, sizes, 1)
    motion = linalg.orth(motion.T).T
    extent = np.linalg.norm(motion, axis=0)
    moves = extent > _MOVED * extent.max()
    # One state is suggested for each direction. An output's bounds are the likeliest to be known.
    is_output = np.isin(model.state_names, model.output_names)
    preferred = motion * moves * np.where(is_output, 2 / _MOVED, 1)
    pivots = linalg.qr(preferred.round(6), mode="r", pivoting=True)[1][: len(directions)]
    names = [model.state_names[k] for k in pivots]
    moved = dict.fromkeys([*names, *(model.state_names[k] for k in np.flatnonzero(moves))])
    raise MissingLimitsError(
        f"The model has a line of equilibria, along which {short_list(moved)} can move, and the "
        f"input range does not bound how far. Bound the motion, as with {limits_usage(names)}.",
        names,
    )


def driven_system(model: Model, limits: Mapping[str, Range] | None = None) -> DrivenSystem:
    """The model's independent states, with the integrators that its outputs need."""
    limits = checked_limits(model, limits)
    equilibrium = equilibrium_of(model)
    integrators, outputs, dropped = find_integrators(model, limits)
    states = equilibrium.states.with_accumulating(integrators.states)
    levels = model.fixed_point[integrators.states]
    scale = np.append(equilibrium.scale, np.where(levels, np.abs(levels), equilibrium.scale.min()))
    equations = equilibrium.equations
    if len(levels) or not np.array_equal(outputs, equilibrium.outputs):
        equations = states.restrict(equations_of(model), outputs).for_states_of(scale)
    output_names = [model.output_names[k] for k in outputs]

    # A linear integrator's limits bound the surrogate's region, and need not cut any run short.
    exempt = {model.state_names[k] for k in integrators.states[integrators.linear]}
    stopping = {name: ends for name, ends in limits.items() if name not in exempt}
    system = DrivenSystem(
        equilibrium=equilibrium,
        equations=equations,
        x=np.append(equilibrium.x, levels),
        scale=scale,
        output_names=output_names,
        integrators=integrators,
        named_limits=limits,
        limits=Limits.of(
            stopping, model.state_names, output_names, states.offset, states.link_matrix
        ),
        dropped=dropped,
        state_names=[model.state_names[k] for k in equilibrium.independent],
        forced=ForcedModel(model, model.input_names[0]) if model.input_names else None,
    )
    _require_bounded(system, model)
    return system
