"""Which parameters would make good inputs, and over what range."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from romgen._equilibrium import IndependentStates, newton, scattered, signs
from romgen._model.model import equations_of, equilibrium_of, remake_model
from romgen._numerics import factorize
from surrogates import RomgenError

if TYPE_CHECKING:
    from romgen._model.model import Model

_NEGLIGIBLE = 1e-9
_HALVINGS = 10
_SHARE = 0.5  # of its nominal value, by which an input is first moved either way
_LARGEST_CHANGE = 10.0  # of a state at the end of a range, in units of its typical size


@dataclass(frozen=True)
class InputCandidate:
    """A parameter, and the largest steady change of an output, relative to the output's size.

    `effect` is for a relative change of the parameter, or for a unit change if it is zero.
    """

    name: str
    nominal: float
    effect: float
    output: str
    direct: bool  # whether it enters an output directly, as a compartment's volume does


@dataclass(frozen=True)
class Ranking:
    """The candidates, best first, and the names of the other parameters by what rules them out."""

    candidates: list[InputCandidate]
    excluded: dict[str, list[str]]


def _with_inputs(model: "Model", names: list[str]) -> list["Model"]:
    """Models that have these inputs between them, less any name that cannot be an input."""
    try:
        return [remake_model(model, names, model.output_names, None)] if names else []
    except RomgenError:
        half = len(names) // 2
        return _with_inputs(model, names[:half]) + _with_inputs(model, names[half:]) if half else []


def _breaking(model: "Model", driven: "Model") -> np.ndarray:
    """For each input of `driven`, whether a change in it breaks one of the conservation laws."""
    equilibrium = equilibrium_of(model)
    equations = equations_of(driven)
    u = driven.nominal_input
    breaking = np.zeros(len(u), dtype=bool)
    if not equilibrium.laws.shape[0]:
        return breaking
    x = scattered(model.fixed_point[None], u)[0][:3]
    for point in x:
        changed = u + 0.3 * np.diag(np.where(u == 0, 1, u))
        rates = equations.rhs(np.tile(point, (len(u), 1)), changed)
        terms = np.abs(rates) + abs(equations.jacobian(point, u)) @ np.abs(point)
        breaking |= (
            np.abs(equilibrium.laws @ rates.T) > 1e-12 * (abs(equilibrium.laws) @ terms.T)
        ).any(axis=0)
    return breaking


def _effects(model: "Model", driven: "Model") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """|∂y/∂u| at rest relative to y and u; the inputs that F depends on; and those that G does.

    The steady change is ∂y/∂u = G_u − G_x J⁻¹ F_u.
    """
    equilibrium = equilibrium_of(model)
    equations = equations_of(driven)
    u = driven.nominal_input
    x = model.fixed_point
    push = np.nan_to_num(
        equations.input_jacobian(x[None], u)[0][equilibrium.independent], posinf=0, neginf=0
    )
    by_state, by_input = (block[equilibrium.outputs] for block in equations.output_jacobians(x, u))
    by_state = by_state @ equilibrium.link_matrix
    jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
    size = np.abs(equations.output(x[None], u)[0][equilibrium.outputs])
    typical = abs(by_state) @ equilibrium.scale
    size = np.where(size > 1e-9 * typical, size, np.where(typical > 0, typical, 1.0))
    steady = np.nan_to_num(by_input - by_state @ factorize(jacobian)(push), posinf=0, neginf=0)
    effects = np.abs(steady) / size[:, None] * np.where(u == 0, 1, np.abs(u))
    return effects, push.any(axis=0), by_input.any(axis=0)


@np.errstate(all="ignore")
def rank_inputs(model: "Model") -> Ranking:
    """The parameters by their relative steady effect on the outputs.

    Zero-valued ones come later, since their effect depends on their unit, and after them those
    that reach an output without passing through the dynamics.
    """
    names = list(dict.fromkeys([*model.input_names, *model.parameters]))
    found = []
    reasons = dict.fromkeys(names, "cannot be inputs")
    for driven in _with_inputs(model, names):
        if driven.state_names != model.state_names:
            continue
        (effects, acting, direct) = _effects(model, driven)
        breaking = _breaking(model, driven)
        for k, name in enumerate(driven.input_names):
            best = int(np.argmax(effects[:, k]))
            if breaking[k]:
                reasons[name] = "would break a conservation law"
            elif not acting[k]:
                reasons[name] = "do not move the states from rest"
            else:
                effect = float(effects[best, k]) if effects[best, k] > _NEGLIGIBLE else 0.0
                output = model.output_names[equilibrium_of(model).outputs[best]]
                found.append(
                    InputCandidate(name, float(driven.nominal_input[k]), effect, output, direct[k])
                )
                del reasons[name]
    found.sort(key=lambda c: (c.effect == 0, c.direct, c.nominal == 0, -float(f"{c.effect:.6g}")))
    excluded: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        excluded.setdefault(reason, []).append(name)
    return Ranking(found, excluded)


def _holds(model: "Model", change: np.ndarray, positive: np.ndarray) -> bool:
    """Whether the fixed point stays stable, and nearby, as the input moves by `change`."""
    equilibrium = equilibrium_of(model)
    equations = equations_of(model)
    reduction = IndependentStates(
        equilibrium.independent, equilibrium.offset, equilibrium.link_matrix, equilibrium.laws
    )
    x = model.fixed_point
    unsigned = np.zeros(equations.n_states, dtype=bool)
    slowest = model.eigenvalues[0].real
    for share in (0.125, 0.25, 0.5, 0.75, 1.0):
        root = newton(equations, equilibrium.u + share * change, reduction, x, unsigned)
        if (
            root is None
            or (np.abs(root.x - equilibrium.x) > _LARGEST_CHANGE * equilibrium.scale).any()
        ):
            return False
        x = root.full
        if (x[positive] < 0).any():
            return False
        checked = share == 1 or len(x) < 100
        if checked and (root.degenerate or root.eigenvalues[0].real > 0.1 * slowest):
            return False
    return True


@np.errstate(all="ignore")
def stable_range(model: "Model", index: int) -> tuple[float, float] | None:
    """A range for one of the model's inputs, at whose ends the model keeps its stable fixed point.

    It starts at ±50%. For an input that is zero it starts where the resonant or steady response
    of a state is half its size, and the input stays positive if a negative one is not stable.
    """
    equilibrium = equilibrium_of(model)
    nominal = equilibrium.u[index]
    direction = np.arange(len(equilibrium.u)) == index
    positive = signs(equations_of(model), model.fixed_point, equilibrium.u)[0]
    width = _SHARE * abs(nominal)
    if not nominal:
        push = equilibrium.equations.input_jacobian(equilibrium.x[None], equilibrium.u)[0][
            :, index
        ].astype(complex)
        jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u).astype(complex)
        shifts = (0, 1j * model.eigenvalues[0].imag)
        gain = max(np.abs(factorize(jacobian, s)(push) / equilibrium.scale).max() for s in shifts)
        width = float(f"{_SHARE / gain:.1g}") if 0 < gain < np.inf else 1.0
    for ends in [(-1, 1)] + ([] if nominal else [(0, 1), (-1, 0)]):
        for halvings in range(_HALVINGS if nominal or ends != (-1, 1) else 4):
            step = width / 2**halvings
            digits = 1 - int(np.floor(np.log10(step)))
            low, high = (round(float(nominal + end * step), digits) for end in ends)
            if all(_holds(model, (end - nominal) * direction, positive) for end in (low, high)):
                return low, high
    return None
