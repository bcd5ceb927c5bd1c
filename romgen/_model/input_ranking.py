"""Which parameters would make good inputs."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from romgen._equilibrium import Equilibrium, scattered
from romgen._model.model import Model, equations_of, equilibrium_of, remake_model
from romgen._numerics import factorize
from surrogates import RomgenError

_NEGLIGIBLE = 1e-9  # a relative effect or size below this is within the fixed point's error
_LAW_TOLERANCE = 1e-12  # a total's rate, relative to its terms, above which it is not rounding
_PROBE_CHANGE = 0.3  # of a parameter, to test the laws: any change well above rounding will do
_PROBE_STATES = 3  # a broken law may hold at one state by chance, but hardly at three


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
    drifting: str  # an output whose steady rate of change it alters, or nothing


@dataclass(frozen=True)
class Ranking:
    """The candidates, best first, and the names of the other parameters by what rules them out."""

    candidates: list[InputCandidate]
    excluded: dict[str, list[str]]


@dataclass(frozen=True)
class _SteadyResponse:
    """To a small step in each input. The matrices are (n_outputs, n_inputs)."""

    effects: np.ndarray  # |∂y/∂u| relative to y and u; zero where y drifts or accumulates
    drifts: np.ndarray  # whether the steady dy/dt changes
    enters_rates: np.ndarray  # (n_inputs,)
    enters_outputs: np.ndarray  # (n_inputs,)


@np.errstate(all="ignore")
def rank_inputs(model: Model) -> Ranking:
    """The parameters by their relative steady effect on the outputs.

    Zero-valued ones come later, since their effect depends on their unit, and after them those
    that reach an output without passing through the dynamics.
    """
    names = list(dict.fromkeys([*model.input_names, *model.parameters]))
    outputs = model.output_names
    candidates = []
    reasons = dict.fromkeys(names, "cannot be inputs")
    for driven in _with_inputs(model, names):
        if driven.state_names != model.state_names:
            continue
        steady = _steady_response(model, driven)
        breaks_a_law = _breaks_a_law(model, driven)
        nominal = driven.nominal_input.tolist()
        for k, name in enumerate(driven.input_names):
            if breaks_a_law[k]:
                reasons[name] = "would break a conservation law"
            elif not steady.enters_rates[k]:
                reasons[name] = "do not move the states from the fixed point"
            else:
                best = int(np.argmax(steady.effects[:, k]))
                effect = float(steady.effects[best, k])
                drifting = next(compress(outputs, steady.drifts[:, k]), "")
                direct = bool(steady.enters_outputs[k])
                candidates.append(
                    InputCandidate(name, nominal[k], effect, outputs[best], direct, drifting)
                )
                del reasons[name]
    excluded: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        excluded.setdefault(reason, []).append(name)
    return Ranking(sorted(candidates, key=_rank), excluded)


def _rank(candidate: InputCandidate) -> tuple[bool, bool, bool, float]:
    # Effects that differ only by rounding keep the model's own order.
    effect = float(f"{candidate.effect:.6g}")
    is_idle = effect == 0 and not candidate.drifting
    return is_idle, candidate.direct, candidate.nominal == 0, -effect


def _with_inputs(model: Model, names: list[str]) -> list[Model]:
    """Models that have these inputs between them, less any name that cannot be an input."""
    if not names:
        return []
    try:
        return [remake_model(model, names, model.output_names, None)]
    except RomgenError:
        if len(names) == 1:
            return []
    half = len(names) // 2
    return _with_inputs(model, names[:half]) + _with_inputs(model, names[half:])


def _breaks_a_law(model: Model, driven: Model) -> np.ndarray:
    """For each input of `driven`, whether a change in it breaks one of the conservation laws."""
    laws = equilibrium_of(model).laws
    equations = equations_of(driven)
    u = driven.nominal_input
    breaks = np.zeros(len(u), dtype=bool)
    if not laws.shape[0]:
        return breaks
    points, _ = scattered(model.fixed_point[None], u)
    each_changed = u + _PROBE_CHANGE * np.diag(np.where(u == 0, 1, u))
    for point in points[:_PROBE_STATES]:
        rates = equations.rhs(np.tile(point, (len(u), 1)), each_changed)
        terms = np.abs(rates) + abs(equations.jacobian(point, u)) @ np.abs(point)
        drift = np.abs(laws @ rates.T)
        breaks |= (drift > _LAW_TOLERANCE * (abs(laws) @ terms.T)).any(axis=0)
    return breaks


def _uncancelled(matrix: Any, columns: np.ndarray, constant: Any = 0.0) -> np.ndarray:
    """matrix @ columns + constant, with zero for each sum that is lost among its terms."""
    sums = matrix @ columns + constant
    terms = abs(matrix) @ np.abs(columns) + np.abs(constant)
    return np.where(np.abs(sums) > _NEGLIGIBLE * terms, sums, 0)


def _steady_motion(equilibrium: Equilibrium, f_u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steady shift −J⁻¹ F_u of the independent states, and their velocity along a line."""
    jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
    null = equilibrium.null_space
    if null is None:
        return -factorize(jacobian)(f_u), np.zeros_like(f_u)
    directions = null.right / equilibrium.scale
    moved = np.abs(directions) > _NEGLIGIBLE * np.abs(directions).max(axis=1, keepdims=True)
    velocity = (null.right * moved).T @ _uncancelled(null.left, f_u)
    if not len(null.free):
        return np.zeros_like(f_u), velocity
    solve = factorize(jacobian[null.free] @ null.link_matrix)
    return -null.link_matrix @ solve((f_u - velocity)[null.free]), velocity


def _steady_response(model: Model, driven: Model) -> _SteadyResponse:
    """At the fixed point, ∂y/∂u = G_u − G_x J⁻¹ F_u for the outputs that settle."""
    equilibrium = equilibrium_of(model)
    link_matrix = equilibrium.link_matrix
    accumulating = np.flatnonzero(equilibrium.accumulating)
    equations = equations_of(driven)
    x = model.fixed_point
    u = driven.nominal_input
    f_u = _finite(equations.input_jacobian(x[None], u)[0])
    g_x, g_u = equations.output_jacobians(x, u)
    shift, velocity = (
        link_matrix @ each for each in _steady_motion(equilibrium, f_u[equilibrium.independent])
    )
    gain = _finite(g_u + g_x @ shift)

    drifts = _uncancelled(g_x, velocity) != 0
    if len(accumulating):
        slopes = equations.jacobian(x, u)[accumulating]
        moving = velocity != 0
        moving[accumulating] = _uncancelled(slopes, shift, f_u[accumulating]) != 0
        while (fed := ~moving[accumulating] & (abs(slopes) @ moving > 0)).any():
            moving[accumulating] |= fed
        drifts |= abs(g_x[:, accumulating]) @ moving[accumulating] > 0

    # An output that is zero at the fixed point is measured by the sizes of its states instead.
    y = np.abs(equations.output(x[None], u)[0])
    typical = abs(g_x @ link_matrix) @ equilibrium.scale
    output_size = np.where(y > _NEGLIGIBLE * typical, y, np.where(typical > 0, typical, 1.0))
    input_size = np.where(u == 0, 1, np.abs(u))
    effects = np.abs(gain) / output_size[:, None] * input_size
    settles = np.isin(np.arange(len(y)), equilibrium.outputs)[:, None] & ~drifts
    return _SteadyResponse(
        effects=np.where(settles & (effects > _NEGLIGIBLE), effects, 0),
        drifts=drifts,
        enters_rates=f_u[equilibrium.independent].any(axis=0) | drifts.any(axis=0),
        enters_outputs=g_u[equilibrium.outputs].any(axis=0),
    )


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)
