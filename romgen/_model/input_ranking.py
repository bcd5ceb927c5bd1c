"""Which parameters would make good inputs."""

from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import scattered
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


@dataclass(frozen=True)
class Ranking:
    """The candidates, best first, and the names of the other parameters by what rules them out."""

    candidates: list[InputCandidate]
    excluded: dict[str, list[str]]


@np.errstate(all="ignore")
def rank_inputs(model: Model) -> Ranking:
    """The parameters by their relative steady effect on the outputs.

    Zero-valued ones come later, since their effect depends on their unit, and after them those
    that reach an output without passing through the dynamics.
    """
    names = list(dict.fromkeys([*model.input_names, *model.parameters]))
    outputs = [model.output_names[k] for k in equilibrium_of(model).outputs]
    candidates = []
    reasons = dict.fromkeys(names, "cannot be inputs")
    for driven in _with_inputs(model, names):
        if driven.state_names != model.state_names:
            continue
        effects, enters_rhs, enters_output = _steady_effects(model, driven)
        breaks_a_law = _breaks_a_law(model, driven)
        nominal = driven.nominal_input.tolist()
        for k, name in enumerate(driven.input_names):
            if breaks_a_law[k]:
                reasons[name] = "would break a conservation law"
            elif not enters_rhs[k]:
                reasons[name] = "do not move the states from the fixed point"
            else:
                best = int(np.argmax(effects[:, k]))
                effect = float(effects[best, k]) if effects[best, k] > _NEGLIGIBLE else 0.0
                candidates.append(
                    InputCandidate(name, nominal[k], effect, outputs[best], enters_output[k])
                )
                del reasons[name]
    excluded: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        excluded.setdefault(reason, []).append(name)
    return Ranking(sorted(candidates, key=_rank), excluded)


def _rank(candidate: InputCandidate) -> tuple[bool, bool, bool, float]:
    # Effects that differ only by rounding keep the model's own order.
    effect = float(f"{candidate.effect:.6g}")
    return effect == 0, candidate.direct, candidate.nominal == 0, -effect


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


def _steady_effects(model: Model, driven: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steady |∂y/∂u| relative to y and u; the inputs that F depends on; and those that G does.

    At the fixed point, ∂y/∂u = G_u − G_x J⁻¹ F_u.
    """
    equilibrium = equilibrium_of(model)
    equations = equations_of(driven)
    x = model.fixed_point
    u = driven.nominal_input
    jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
    f_u = _finite(equations.input_jacobian(x[None], u)[0][equilibrium.independent])
    g_x, g_u = equations.output_jacobians(x, u)
    g_x = g_x[equilibrium.outputs] @ equilibrium.link_matrix
    g_u = g_u[equilibrium.outputs]
    gain = _finite(g_u - g_x @ factorize(jacobian)(f_u))

    # An output that is zero at the fixed point is measured by the sizes of its states instead.
    y = np.abs(equations.output(x[None], u)[0][equilibrium.outputs])
    typical = abs(g_x) @ equilibrium.scale
    output_size = np.where(y > _NEGLIGIBLE * typical, y, np.where(typical > 0, typical, 1.0))
    input_size = np.where(u == 0, 1, np.abs(u))
    effects = np.abs(gain) / output_size[:, None] * input_size
    return effects, np.count_nonzero(f_u, axis=0) > 0, g_u.any(axis=0)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)
