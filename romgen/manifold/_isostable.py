"""The isostable coordinates of any state in the basin of the fixed point, and their gradients."""

import warnings
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import splu

from romgen.manifold._flow import Flow, FlowError
from romgen.manifold._modes import slow_modes
from romgen.manifold._rest import Rest
from romgen.manifold._series._expansion import Expansion
from romgen.manifold._series._local import local_expansion, locate
from romgen.models._model import Model
from surrogates import RomgenError, RomgenWarning
from surrogates._errors import ArgumentError
from surrogates._signals import real_array

_TOLERANCE = 1e-9  # of ψ, relative
_WARN_ABOVE = 1e-4
_RTOL, _ADJOINT_RTOL = 1e-11, 1e-9
_ON_MANIFOLD = 1e-3
_PATIENCE = 30  # slowest time constants in which a trajectory has to come nearer to rest
_BATCH_STATES = 6000
_EXPANSIONS: WeakKeyDictionary[Model, dict[int, Expansion]] = WeakKeyDictionary()


def isostable(model: Model, x: Any, dimension: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """ψ and its gradient I for the slow modes, at states x of shape (..., n_states).

    Both are complex, of shapes (..., n_modes) and (..., n_modes, n_states). Without input
    dψ/dt = λψ throughout the basin, and near the fixed point ψ = wᵀ(x - x₀). `dimension` chooses the
    modes; by default the spectral gap does. A state outside the basin raises RomgenError.

    With conservation laws, x must have the model's own totals, and I is the gradient along the
    states that have them. Where one slow eigenvalue is a sum of others, as in λ₂ = 2λ₁, ψ₂ holds a
    term in ψ₁² log|ψ₁| and none in ψ₁²; this warns, as does a ψ that cannot be found to 1e-4.
    """
    psi, gradient, shape = _evaluate(model, x, dimension, with_gradient=True)
    gradient = full_gradient(model._rest, gradient)
    return psi.reshape(*shape, psi.shape[1]), gradient.reshape(*shape, *gradient.shape[1:])


def isostable_values(model: Model, x: Any, dimension: int | None = None) -> np.ndarray:
    """ψ alone, at about a third of the cost."""
    psi, _, shape = _evaluate(model, x, dimension, with_gradient=False)
    return psi.reshape(*shape, psi.shape[1])


def full_gradient(rest: Rest, gradient: np.ndarray) -> np.ndarray:
    """The shortest gradient by the full states that equals this one along the independent states."""
    if len(rest.keep) == len(rest.offset):
        return gradient[..., np.argsort(rest.keep)]
    rows = gradient.reshape(-1, len(rest.keep))
    solve = splu((rest.link.T @ rest.link).tocsc().astype(complex)).solve
    return (rest.link @ solve(rows.T.astype(complex))).T.reshape(
        *gradient.shape[:-1], len(rest.offset)
    )


def model_expansion(model: Model, dimension: int | None) -> Expansion:
    """The series that `isostable` ends in, made once for each model and dimension."""
    modes = slow_modes(model._rest, model._spectrum, dimension)
    known = _EXPANSIONS.setdefault(model, {})
    if modes.dimension not in known:
        known[modes.dimension] = local_expansion(model._rest, modes, model._spectrum.eigenvalues)
    return known[modes.dimension]


def _evaluate(
    model: Model, x: Any, dimension: int | None, with_gradient: bool
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    if not isinstance(model, Model):
        raise ArgumentError(f"{model!r} is not a Model. Make one with romgen.load_model.")
    x, size = real_array(x, "x"), len(model.state_names)
    if x.shape[-1:] != (size,):
        raise ArgumentError(
            f"x has shape {x.shape}. Give the model's {size} states on its last axis."
        )
    expansion = model_expansion(model, dimension)
    found = isostables(expansion, _independent(model, x.reshape(-1, size)), with_gradient)
    for resonance in expansion.resonances:
        if resonance.internal and not resonance.vanishes:
            _warn(
                f"The slow modes are in resonance, {resonance}, so the faster one's ψ holds a "
                "logarithm and is fixed only by convention. See `isostable`."
            )
    for mode in np.flatnonzero((found.error > _WARN_ABOVE).any(axis=0)):
        _warn(
            f"ψ of mode {mode + 1} is uncertain by {found.error[:, mode].max():.0e} of its size: it "
            "is what remains after slower terms are taken away. Use a smaller `dimension`, or "
            "states nearer to the fixed point."
        )
    return found.psi, found.gradient, x.shape[:-1]


def _warn(message: str) -> None:
    warnings.warn(message, RomgenWarning, stacklevel=4)


def _independent(model: Model, x: np.ndarray) -> np.ndarray:
    """The independent states. The others must be what those imply, unless they act on nothing."""
    rest = model._rest
    kept = x[:, rest.keep]
    if len(rest.keep) < x.shape[1]:
        acts = model._equations.pattern.tocsr()[rest.keep].sum(axis=0) > 0
        size = np.abs(rest.offset) + (np.abs(kept) + rest.scale) @ abs(rest.link).T
        wrong = (acts & (np.abs(x - rest.expand(kept)) > 1e-6 * size)).any(axis=0)
        if wrong.any():
            raise RomgenError(
                f"A state is outside the basin of the fixed point: its {model.state_names[wrong.argmax()]} "
                "breaks a conservation law. Give states with the totals of the model's initial state."
            )
    return kept


@dataclass(frozen=True)
class Isostables:
    """ψ, its gradient by the independent states, and an estimate of ψ's relative error."""

    psi: np.ndarray  # (n_points, n_modes)
    gradient: np.ndarray  # (n_points, n_modes, n_states)
    error: np.ndarray  # (n_points, n_modes)


def isostables(expansion: Expansion, x: np.ndarray, with_gradient: bool = True) -> Isostables:
    """For rows of independent states: ψ = ψ(x(t)) e^(-λt), with x(t) inside the series."""
    rest, variables = expansion.rest, expansion.variables
    unit, offsets = variables.unit[variables.modes], (x - rest.x) / rest.scale
    psi, error = np.zeros((len(x), len(unit)), complex), np.zeros((len(x), len(unit)))
    gradient = np.zeros((*psi.shape, x.shape[1] * with_gradient), complex)
    order = np.argsort(np.abs(offsets).max(axis=1))  # like with like, for their steps are shared
    count = max(1, _BATCH_STATES // x.shape[1])
    for first in range(0, len(x), count):
        batch = order[first : first + count]
        try:
            descent = _Descent(expansion, offsets[batch])
            if with_gradient:
                gradient[batch] = descent.gradient() * unit[:, None] / rest.scale
        except FlowError:
            raise _outside("grows without bound or reaches a state where F is NaN") from None
        psi[batch], error[batch] = descent.z * unit, descent.error
    real = variables.rates[variables.modes].imag == 0
    psi[:, real], gradient[:, real] = psi[:, real].real, gradient[:, real].real
    return Isostables(psi, gradient, error)


def _outside(reason: str) -> RomgenError:
    return RomgenError(
        f"A state is outside the basin of the fixed point: without input its trajectory {reason}. "
        "Isostable coordinates exist only for states that come to rest there."
    )


class _Descent:
    """Follows states towards rest, in legs, until the estimates after successive legs agree.

    The estimate for a faster mode amplifies rounding as time goes on, so each keeps its best.
    """

    def __init__(self, expansion: Expansion, offsets: np.ndarray) -> None:
        variables = expansion.variables
        self._expansion, self._rates = expansion, variables.rates[variables.modes]
        self._flow = Flow(expansion.rest, np.abs(self._rates).max())
        shape = (len(offsets), len(self._rates))
        self.z, self.error = np.zeros(shape, complex), np.full(shape, np.inf)
        self._slope, self._leg = np.zeros((*shape, offsets.shape[1]), complex), np.zeros(shape, int)
        self._legs: list[tuple[float, float, np.ndarray, np.ndarray]] = []
        with np.errstate(all="ignore"):
            self._descend(offsets)

    def _durations(self, time: float) -> float:
        """A leg spans more than a turn, or a time constant, so that a wrong estimate shows."""
        decay, turning = -self._rates.real, self._rates.imag[self._rates.imag > 0]
        shortest = min(1 / decay.max(), 7.3 / turning.min() if turning.size else np.inf)
        longest = min(1.5 / decay.min(), 100 / turning.max() if turning.size else np.inf)
        return max(shortest, min(time / 2, longest))

    def _descend(self, offsets: np.ndarray) -> None:
        rest, variables, decay = self._expansion.rest, self._expansion.variables, -self._rates.real
        weights = np.abs(variables.left[variables.modes])
        rounding = 1e-15 * weights @ (np.abs(rest.x) / rest.scale) + np.finfo(float).tiny
        size = np.abs(offsets) @ weights.T + 1e6 * rounding
        first = np.abs(offsets).max(axis=1)
        size += 1e-3 * first[:, None] * weights.max(axis=1)
        near = _ON_MANIFOLD * np.minimum(first, 1) + 1e-12
        nearest, when = first.copy(), np.zeros(len(first))
        estimate, change = locate(self._expansion, offsets).z, np.zeros_like(self.error)
        time, active = 0.0, np.arange(len(offsets))
        while active.size:
            duration = self._durations(time)
            self._legs.append((time, duration, active, offsets))
            offsets, time = self._flow.forward(offsets, duration, _RTOL)[0], time + duration
            local, growth = locate(self._expansion, offsets), np.exp(-self._rates * time)
            z, distance = local.z * growth, np.abs(offsets).max(axis=1)
            scale = np.maximum(np.abs(z), size[active])
            latest = np.abs(z - estimate) / scale / np.minimum(1, decay * duration)
            error = np.maximum(latest, change / 300)  # one small change may be an accident
            point, mode = np.nonzero(error < self.error[active])
            chosen = active[point], mode
            self.z[chosen], self.error[chosen] = z[point, mode], error[point, mode]
            self._slope[chosen], self._leg[chosen] = local.gradient[point, mode], len(self._legs)

            noise = (_RTOL * np.abs(offsets) @ weights.T + rounding) * np.abs(growth) / scale
            settled = ~(self.error[active] > np.maximum(_TOLERANCE, noise))
            done = settled.all(axis=1) & (local.distance <= near[active])
            done &= self.error[active, 0] < np.inf
            closer = distance < 0.999 * nearest[active]
            nearest[active[closer]], when[active[closer]] = distance[closer], time
            stalled = time - when[active] > _PATIENCE / decay[0]
            done |= (stalled | (distance < 1e-12 * first[active])) & (distance <= near[active])
            if (stalled & ~done).any():
                raise _outside("settles on another fixed point or keeps moving")
            active, offsets, estimate, change = (a[~done] for a in (active, offsets, z, latest))
        if not np.isfinite(self.error).all():
            raise RomgenError(
                "ψ of a faster mode is too large to represent at this distance from the fixed "
                "point. Use a smaller `dimension`, or states nearer to the fixed point."
            )

    def gradient(self) -> np.ndarray:
        """∂z/∂offset: each estimate's gradient, carried back to the start by the adjoint equation."""
        gradient, paired = np.zeros_like(self._slope), self._rates.imag > 0
        for count in range(self._leg.max(), 0, -1):
            _, duration, active, offsets = self._legs[count - 1]
            gradient[self._leg == count] = self._slope[self._leg == count]
            needed = self._leg[active].max(axis=1) >= count
            path = self._flow.forward(offsets[needed], duration, _ADJOINT_RTOL / 10, dense=True)[1]
            end = gradient[active[needed]]
            parts = np.concatenate([end.real, end.imag[:, paired]], axis=1)
            parts = self._flow.backward(path, parts, duration, _ADJOINT_RTOL)
            start = parts[:, : len(paired)].astype(complex)
            start[:, paired] += 1j * parts[:, len(paired) :]
            gradient[active[needed]] = start * np.exp(-self._rates * duration)[:, None]
        return gradient
