"""ψ = ψ(x(t)) e^(-λt), for a time t that brings x(t) within reach of the series."""

import functools
from dataclasses import dataclass

import numpy as np

from romgen._isostables.ensemble import Ensemble, surviving
from romgen._isostables.series.inverse import locate
from romgen._isostables.series.parameterisation import PowerSeries

_ON_MANIFOLD = 1e-3
_PATIENCE = 30  # slowest time constants in which a trajectory has to come nearer to rest
_BATCH_STATES = 3000


@dataclass(frozen=True)
class IsostableValues:
    """ψ and its gradient by the independent states. They are NaN where they cannot be found."""

    psi: np.ndarray  # (n_points, n_modes)
    gradient: np.ndarray  # (n_points, n_modes, n_states)
    error: np.ndarray  # (n_points, n_modes): an estimate, relative to the size of ψ
    outside: np.ndarray  # (n_points,): not in the basin


def isostables(
    expansion: PowerSeries, x: np.ndarray, with_gradient: bool = True, tolerance: float = 1e-8
) -> IsostableValues:
    """For rows of independent states, to about this relative tolerance in ψ."""
    equilibrium = expansion.equilibrium
    variables = expansion.variables
    unit = variables.unit[variables.modes]
    offsets = (x - equilibrium.x) / equilibrium.scale
    psi = np.zeros((len(x), len(unit)), complex)
    error = np.zeros((len(x), len(unit)))
    gradient = np.zeros((*psi.shape, x.shape[1] * with_gradient), complex)
    outside = np.zeros(len(x), dtype=bool)
    order = np.argsort(np.abs(offsets).max(axis=1))  # like with like, for their steps are shared
    count = max(1, _BATCH_STATES // x.shape[1])
    for first in range(0, len(x), count):
        batch = order[first : first + count]
        descent = ForwardLimit(expansion, offsets[batch], tolerance)
        psi[batch] = descent.z * unit
        error[batch] = descent.error
        outside[batch] = descent.outside
        if with_gradient:
            gradient[batch] = descent.gradient() * unit[:, None] / equilibrium.scale
    real = variables.rates[variables.modes].imag == 0
    psi[:, real] = psi[:, real].real
    gradient[:, real] = gradient[:, real].real
    psi[np.isinf(error)] = gradient[np.isinf(error)] = np.nan
    return IsostableValues(psi, gradient, error, outside)


class ForwardLimit:
    """Follows states towards rest, in legs, until the estimates after successive legs agree.

    The estimate for a faster mode amplifies rounding as time goes on, so each keeps its best.
    """

    def __init__(self, expansion: PowerSeries, offsets: np.ndarray, tolerance: float) -> None:
        variables = expansion.variables
        self._expansion = expansion
        self._rates = variables.rates[variables.modes]
        self._flow = Ensemble(expansion.equilibrium, np.abs(self._rates).max())
        self._tolerance = tolerance
        self._rtol = tolerance / 100
        shape = (len(offsets), len(self._rates))
        self.z = np.zeros(shape, complex)
        self.error = np.full(shape, np.inf)
        self.outside = np.zeros(len(offsets), dtype=bool)
        self._slope = np.zeros((*shape, offsets.shape[1]), complex)
        self._leg = np.zeros(shape, int)
        self._legs: list[tuple[float, np.ndarray, np.ndarray]] = []
        with np.errstate(all="ignore"):
            self._descend(offsets)
        self.error[self.outside] = np.inf
        self._leg[self.outside] = 0

    def _duration(self, time: float) -> float:
        """A leg spans more than a turn, or a time constant, so that a wrong estimate shows."""
        decay = -self._rates.real
        turning = self._rates.imag[self._rates.imag > 0]
        shortest = min(1 / decay.max(), 7.3 / turning.min() if turning.size else np.inf)
        longest = min(1 / decay.min(), 100 / turning.max() if turning.size else np.inf)
        return max(shortest, min(time / 4, longest))

    def _descend(self, offsets: np.ndarray) -> None:
        equilibrium = self._expansion.equilibrium
        variables = self._expansion.variables
        decay = -self._rates.real
        weights = np.abs(variables.left[variables.modes])
        first = np.abs(offsets).max(axis=1)
        rounding = (
            1e-15 * weights @ (np.abs(equilibrium.x) / equilibrium.scale) + np.finfo(float).tiny
        )
        size = (np.abs(offsets) + 1e-3 * first[:, None]) @ weights.T + 1e8 * rounding
        near = _ON_MANIFOLD * np.minimum(first, 1) + 1e-12
        nearest = first.copy()
        when = np.zeros(len(first))
        estimate = locate(self._expansion, offsets).z
        change = np.zeros_like(self.error)
        time = 0.0
        active = np.arange(len(offsets))
        while active.size:
            duration = self._duration(time)
            self._legs.append((duration, active, offsets))
            offsets = self._flow.landing(offsets, duration, self._rtol)
            time = time + duration
            local = locate(self._expansion, offsets)
            growth = np.exp(-self._rates * time)
            z = local.z * growth
            distance = np.abs(offsets).max(axis=1)
            scale = np.maximum(np.abs(z), size[active])
            latest = np.abs(z - estimate) / scale / np.minimum(1, decay * duration)
            error = np.maximum(latest, change / 300)  # one small change may be an accident
            point, mode = np.nonzero(error < self.error[active])
            chosen = active[point], mode
            self.z[chosen] = z[point, mode]
            self.error[chosen] = error[point, mode]
            self._slope[chosen] = local.gradient[point, mode]
            self._leg[chosen] = len(self._legs)

            noise = (self._rtol * np.abs(offsets) @ weights.T + rounding) * np.abs(growth) / scale
            settled = ~(self.error[active] > np.maximum(self._tolerance, noise))
            done = settled.all(axis=1) & (local.distance <= near[active])
            done &= self.error[active, 0] < np.inf
            closer = distance < 0.999 * nearest[active]
            nearest[active[closer]] = distance[closer]
            when[active[closer]] = time
            stalled = time - when[active] > _PATIENCE / decay[0]
            done |= (stalled | (distance < 1e-12 * first[active])) & (distance <= near[active])
            self.outside[active] = np.isnan(distance) | (stalled & ~done)
            going = ~(done | self.outside[active])
            active, offsets, estimate, change = (a[going] for a in (active, offsets, z, latest))

    def gradient(self) -> np.ndarray:
        """∂z/∂offset: each estimate's gradient, carried to the start by the adjoint equation."""
        gradient = np.zeros_like(self._slope)
        paired = self._rates.imag > 0
        for count in range(self._leg.max(), 0, -1):
            duration, active, offsets = self._legs[count - 1]
            gradient[self._leg == count] = self._slope[self._leg == count]
            needed = self._leg[active].max(axis=1) >= count
            needed &= np.isfinite(gradient[active]).all(axis=(1, 2))
            if not needed.any():
                continue
            end = gradient[active[needed]]
            rows = np.concatenate([offsets[needed, None], end.real, end.imag[:, paired]], axis=1)
            parts = surviving(functools.partial(self._carried, duration), rows)[:, 1:]
            start = parts[:, : len(paired)].astype(complex)
            start[:, paired] += 1j * parts[:, len(paired) :]
            gradient[active[needed]] = start * np.exp(-self._rates * duration)[:, None]
        return gradient

    def _carried(self, duration: float, rows: np.ndarray) -> np.ndarray:
        """For each leg's first state and then its last gradients, that state and its first ones."""
        path = self._flow.forward(rows[:, 0], duration, 10 * self._rtol, dense=True)[1]
        gradients = self._flow.backward(path, rows[:, 1:], duration, self._tolerance)
        return np.concatenate([rows[:, :1], gradients], axis=1)
