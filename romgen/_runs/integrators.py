"""The accumulating states that a surrogate keeps, because its outputs depend on them."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from romgen._equilibrium import scattered
from romgen._model import Model, equations_of, equilibrium_of
from romgen._runs.envelope import Range
from romgen._runs.limits import MissingLimitsError, limits_usage
from romgen._support import short_list
from surrogates import RomgenError

MAX_INTEGRATORS = 16  # each is a state of the surrogate
_PROBE_STEPS = (1e-3, 1.0, -3.0, 1e4)  # in sizes of a state: a linear term has one slope for all
_SAME_SLOPE = 1e-7  # relative: far above the error of the longest step's slope
_ROUNDING = 1e-13  # of the terms in a value


@dataclass(frozen=True)
class Integrators:
    """States that only accumulate, and that an output needs.

    A linear one enters the outputs and the integrators' rates with constant coefficients, so the
    surrogate holds for any value of it. Any other must be bounded by limits.
    """

    states: np.ndarray  # (n_integrators,): positions among the model's states
    linear: np.ndarray  # (n_integrators,)
    coefficients: np.ndarray  # (n_integrators + n_outputs, n_integrators); zero unless linear
    bounds: np.ndarray  # (n_integrators, 2): the user's limits as offsets, or infinity
    outputs: np.ndarray  # (n_outputs,): whether each depends on an integrator


@dataclass(frozen=True)
class _Dependence:
    """Of the accumulating states' rates and then the outputs (rows), on each such state."""

    slopes: np.ndarray
    exists: np.ndarray
    is_linear: np.ndarray


@np.errstate(all="ignore")
def _dependence(model: Model, accumulating: np.ndarray) -> _Dependence:
    """What secants of several lengths show, at the fixed point and at points scattered about it."""
    equations = equations_of(model)
    shape = (len(accumulating) + equations.n_outputs, len(accumulating))
    found = _Dependence(np.zeros(shape), np.zeros(shape, dtype=bool), np.ones(shape, dtype=bool))
    if not len(accumulating):
        return found
    x, u = scattered(model.fixed_point[None], model.nominal_input)
    sizes = np.abs(x[0])
    x = np.vstack([model.fixed_point, x])
    u = np.vstack([model.nominal_input, u])

    def values(points: np.ndarray) -> np.ndarray:
        return np.hstack([equations.rhs(points, u)[:, accumulating], equations.output(points, u)])

    here = values(x)
    defined = np.isfinite(here)
    # A value may be a small difference of large terms, which a change of every state brings out.
    terms = np.abs(here) + np.nan_to_num(np.abs(values(x * np.geomspace(1, 2, len(sizes)))))
    for column, state in enumerate(accumulating):
        steps = sizes[state] * np.array(_PROBE_STEPS)[:, None, None]
        direction = np.arange(len(sizes)) == state
        changes = np.array([values(x + step * direction) - here for step in steps])
        changes[:, ~defined] = 0
        slope = changes[-1, 0] / steps[-1, 0]
        linear_part = slope * steps
        allowed = _SAME_SLOPE * np.abs(linear_part) + _ROUNDING * terms
        agrees = np.abs(changes - linear_part) <= allowed
        found.slopes[:, column] = slope
        found.exists[:, column] = (changes != 0).any(axis=(0, 1))
        found.is_linear[:, column] = (agrees | ~defined).all(axis=(0, 1))
    return found


def _needs(exists: np.ndarray) -> np.ndarray:
    """(n_outputs, n_accumulating): the states in each output, those in their rates, and so on."""
    in_rates, needs = np.split(exists, [exists.shape[1]])
    while ((wider := needs | needs @ in_rates) != needs).any():
        needs = wider
    return needs


def _kept_outputs(
    model: Model, names: list[str], needs: np.ndarray, unbounded: np.ndarray
) -> tuple[np.ndarray, str]:
    """A mask of the outputs that a surrogate can have, and a sentence on the others.

    `unbounded` marks each nonlinear dependence on one of the named states that has no limits.
    """
    in_rates, in_outputs = np.split(unbounded, [len(names)])
    lacking = in_outputs | needs @ in_rates
    kept = ~lacking.any(axis=1)
    culprits = list(compress(names, lacking.any(axis=0)))
    cause = (
        f"a nonlinear function of {short_list(culprits)}, which only accumulates. "
        f"Bound it, with {limits_usage(culprits[:MAX_INTEGRATORS])}"
    )
    if needs[kept].any(axis=0).sum() > MAX_INTEGRATORS:
        kept &= ~needs.any(axis=1)
        culprits = []
        cause = f"more than {MAX_INTEGRATORS} states that only accumulate. Choose fewer outputs"
    if kept.all():
        return kept, ""
    if not kept.any():
        message = f"No output can be kept. They need {cause}."
        raise MissingLimitsError(message, culprits) if culprits else RomgenError(message)
    left_out = short_list(compress(model.output_names, ~kept))
    return kept, f"Outputs left out: {left_out}. They need {cause}."


def find_integrators(model: Model, limits: dict[str, Range]) -> tuple[Integrators, np.ndarray, str]:
    """The integrators to keep, the outputs that can then be kept, and a sentence on the others."""
    accumulating = np.flatnonzero(equilibrium_of(model).accumulating)
    names = [model.state_names[k] for k in accumulating]
    dependence = _dependence(model, accumulating)
    needs = _needs(dependence.exists)
    has_limits = np.array([name in limits for name in names], dtype=bool)
    kept, dropped = _kept_outputs(model, names, needs, ~dependence.is_linear & ~has_limits)

    used = needs[kept].any(axis=0)
    block = np.ix_(np.append(used, kept), used)
    linear = dependence.is_linear[block].all(axis=0)
    states = accumulating[used]
    ends = [limits.get(name, (-np.inf, np.inf)) for name in compress(names, used)]
    integrators = Integrators(
        states=states,
        linear=linear,
        coefficients=np.where(linear, dependence.slopes[block], 0.0),
        bounds=np.reshape(ends, (-1, 2)) - model.fixed_point[states, None],
        outputs=needs[kept].any(axis=1),
    )
    return integrators, np.flatnonzero(kept), dropped
