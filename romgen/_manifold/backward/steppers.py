"""One step backwards in time along the slow manifold, by each of Wilson's two methods.

With the slow gradients as the rows of I, and any basis G of the manifold's tangent space,

    dx/ds = -G (I G)⁻¹ Λψ,    dI/ds = I J - Λ I,    dψ/ds = -Λψ,    s = -t.

The first is the paper's equation for dx/ds with the fast gradients eliminated, since these span
the complement of G. Everything here is real: a pair's z is split into its two parts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from romgen._isostables import Ensemble, PowerSeries, isostables, surviving

_MAX_SUBSTEPS = 80  # beyond which implicit steps are cheaper
TOLERANCE = 0.01  # of forward invariance, relative to the distance from the fixed point


class Method(ABC):
    """The state of a trajectory is an array (2 + dimension, n_states).

    Its rows are the scaled offset from rest, the coordinates (padded), and their gradients.
    `local` is the long series that gives the true ψ and I.
    """

    name: str
    substeps: int  # the fewest explicit steps in one of the method's
    rtol: float  # of implicit steps
    limit: float  # the departure from invariance at which a trajectory has left the manifold

    def __init__(self, local: PowerSeries) -> None:
        self.local = local
        variables = local.variables
        self.dimension = len(variables.rates)
        self.flow = Ensemble(local.equilibrium, np.abs(variables.rates).max())
        self._paired = variables.rates[variables.modes].imag > 0
        parts = np.eye(len(self._paired))
        modal = np.vstack([parts, 1j * parts[self._paired]]) * variables.unit[variables.modes]
        self.to_z = variables.from_psi(modal)  # z = coordinates @ to_z
        self.rates = ((self.to_z * variables.rates) @ np.linalg.inv(self.to_z)).real.T
        self.plane = (self.to_z @ variables.right).real

    def split(self, values: np.ndarray) -> np.ndarray:
        """Real and imaginary parts along axis 1, which counts modes."""
        return np.concatenate([values.real, values.imag[:, self._paired]], axis=1)

    def psi(self, states: np.ndarray) -> np.ndarray:
        """The running value of ψ."""
        variables = self.local.variables
        z = states[..., 1, : self.dimension] @ self.to_z
        return (z * variables.unit)[..., variables.modes].astype(complex)

    def start(self, z: np.ndarray) -> np.ndarray:
        """The states for rows of small z. The gradients are the true ones there."""
        states = self._measured(self.position(z), 1e-8)
        states[:, 1, : self.dimension] = self.split(z[:, self.local.variables.modes])
        return states

    def _measured(self, offsets: np.ndarray, tolerance: float) -> np.ndarray:
        """The states at these offsets, with ψ and I from the forward trajectories."""
        equilibrium = self.local.equilibrium
        variables = self.local.variables
        found = isostables(
            self.local, equilibrium.x + equilibrium.scale * offsets, tolerance=tolerance
        )
        unit = variables.unit[variables.modes]
        states = np.zeros((len(offsets), 2 + self.dimension, offsets.shape[1]))
        states[:, 0] = offsets
        states[:, 1, : self.dimension] = self.split(found.psi / unit)
        states[:, 2:] = self.split(found.gradient * equilibrium.scale / unit[:, None])
        return states

    def plane_errors(self, z: np.ndarray) -> np.ndarray:
        """How far the tangent plane is from the manifold at rows of z, over their distance."""
        offsets = (z @ self.local.variables.right).real
        left = self.local.variables.left
        jacobian = self.flow.matrix(self.flow.entries(0 * offsets[:1]))
        miss = splu(jacobian).solve(self.flow.field(offsets).T).T
        miss -= (miss @ left.T @ self.local.variables.right).real
        return np.abs(miss).max(axis=1) / np.abs(offsets).max(axis=1)

    @abstractmethod
    def position(self, z: np.ndarray) -> np.ndarray:
        """The method's own estimate of the offset, near the fixed point."""

    @abstractmethod
    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        """The method's estimate of Gᵀ: (n_points, dimension, n_states)."""

    def along(self, states: np.ndarray, change: np.ndarray) -> np.ndarray:
        """G (I G)⁻¹ change: the displacement along the manifold that changes the coordinates so."""
        tangents = self.tangents(states[:, 1, : self.dimension])
        pairing = states[:, 2:] @ tangents.transpose(0, 2, 1)
        pairing[~(np.abs(np.linalg.det(pairing)) > 0)] = np.nan
        return (np.linalg.solve(pairing, change[..., None]) * tangents).sum(axis=1)

    def step(self, states: np.ndarray, duration: float) -> np.ndarray:
        """The states `duration` earlier, with NaN for a trajectory that breaks down."""
        count = self._substeps(states[:, 0], duration, 2.0)
        if count <= _MAX_SUBSTEPS:
            end = _runge_kutta(self._rates_of, states, duration, max(count, self.substeps))
        else:
            end = surviving(lambda some: self._stiff_step(some, duration), states)
        back = linalg.expm(-self.rates * duration)
        end[:, 1, : self.dimension] = states[:, 1, : self.dimension] @ back.T
        return self._sane(states, end, duration)

    def _sane(self, start: np.ndarray, end: np.ndarray, duration: float) -> np.ndarray:
        """`end`, with NaN where one step has thrown a state far beyond any growth of ψ."""
        allowed = 2 * np.exp(4 * duration * np.abs(self.rates.diagonal()).max())
        growth = np.abs(end[:, 0]).max(axis=1) / np.abs(start[:, 0]).max(axis=1)
        end[(growth > allowed) | ~(np.abs(end).max(axis=(1, 2)) < 1e100)] = np.nan
        return end

    def refresh(self, states: np.ndarray) -> np.ndarray:
        """The states, put right as far as the method does so from time to time."""
        return states

    def glide(self, offsets: np.ndarray, duration: float) -> np.ndarray:
        """The unforced flow over a short time, with NaN for a state that does not get there."""
        count = self._substeps(offsets, duration, 0.7)
        if count <= _MAX_SUBSTEPS:
            return _runge_kutta(self.flow.field, offsets, duration, max(count, 4))
        return self.flow.landing(offsets, duration, 1e-6, most=150)

    def _substeps(self, offsets: np.ndarray, duration: float, longest: float) -> int:
        """How many explicit steps, each at most `longest` of the fastest time constants."""
        some = offsets[np.isfinite(offsets).all(axis=1)]
        origin = np.zeros_like(offsets[:1])
        rates = self.flow.fastest(np.vstack([origin, some[:: 1 + len(some) // 200]]))
        fastest = min(np.nanmax(rates), 3 * np.nanmedian(rates), 10 * rates[0])
        return int(np.ceil(duration * fastest / longest))

    def _rates_of(self, states: np.ndarray) -> np.ndarray:
        d = self.dimension
        flow = self.flow
        rates = np.zeros_like(states)
        rates[:, 1, :d] = -states[:, 1, :d] @ self.rates.T
        rates[:, 0] = self.along(states, rates[:, 1, :d])
        rates[:, 2:] = flow.transposed(flow.entries(states[:, 0]), states[:, 2:])
        rates[:, 2:] -= self.rates @ states[:, 2:]
        return rates

    def _stiff_step(self, states: np.ndarray, duration: float) -> np.ndarray:
        shape = states.shape
        flow = self.flow

        def rhs(_: float, flat: np.ndarray) -> np.ndarray:
            return self._rates_of(flat.reshape(shape)).ravel()

        def stiff_part(_: float, flat: np.ndarray) -> sparse.csc_array:
            entries = flow.entries(flat.reshape(shape)[:, 0])
            entries = entries[:, None] * (np.arange(shape[1]) >= 2)[:, None]
            return flow.matrix(entries.reshape(-1, entries.shape[2])).T

        span = (0, duration)
        return flow.solve(rhs, stiff_part, states, span, self.rtol, 1e-300, True, most=100)[0]


def _runge_kutta(
    rates: Callable[[np.ndarray], np.ndarray], y: np.ndarray, duration: float, count: int
) -> np.ndarray:
    """Classical fixed steps, so that a trajectory which runs away holds up no other."""
    h = duration / count
    with np.errstate(all="ignore"):
        for _ in range(count):
            k1 = rates(y)
            k2 = rates(y + h / 2 * k1)
            k3 = rates(y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + h * k3))
    return y


class Asymptotic(Method):
    """G is the derivative of the series x(ψ), truncated at some order."""

    substeps = 4
    rtol = 1e-9
    limit = TOLERANCE

    def __init__(self, local: PowerSeries, series: PowerSeries) -> None:
        super().__init__(local)
        self.series = series
        self.name = f"The expansion of order {series.monomials.order}"

    def position(self, z: np.ndarray) -> np.ndarray:
        return (self.series.monomials.values(z) @ self.series.x.T).real

    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        monomials = self.series.monomials
        slopes = self.to_z @ monomials.slopes(monomials.values(coordinates @ self.to_z))
        return np.tensordot(slopes, self.series.x, (2, 1)).real


class PredictorCorrector(Method):
    """The prediction takes the slow eigenvectors V for G. The correction that follows it is

        Δx = P J⁻¹ (V (I V)⁻¹ Λψ - F),

    where P projects on the null space of I, so that ψ stays as it is. The corrected points lie only
    near the manifold. It is their forward trajectories that trace it.
    """

    name = "The predictor-corrector"
    substeps = 1
    rtol = 1e-5
    limit = 0.5

    def position(self, z: np.ndarray) -> np.ndarray:
        return (z @ self.local.variables.right).real

    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.plane, (len(coordinates), *self.plane.shape))

    def step(self, states: np.ndarray, duration: float) -> np.ndarray:
        end = super().step(states, duration)
        alive = np.isfinite(end).all(axis=(1, 2))
        if alive.any():
            end[alive, 0] += self._correction(end[alive])
        return self._sane(states, end, duration)

    def _correction(self, states: np.ndarray) -> np.ndarray:
        offsets = states[:, 0]
        gradients = states[:, 2:]
        velocity = self.along(states, states[:, 1, : self.dimension] @ self.rates.T)
        residual = velocity - self.flow.field(offsets)
        jacobians = self.flow.matrix(self.flow.entries(offsets))
        # The tiny shift stands in for the pseudo-inverse where J is exactly singular.
        shift = 1e-14 * np.abs(self.rates).max() * sparse.eye_array(offsets.size, format="csc")
        move = splu(jacobians - shift).solve(residual.ravel()).reshape(offsets.shape)
        slow = np.linalg.qr(gradients.transpose(0, 2, 1))[0]
        return move - (slow @ (move[:, None] @ slow).transpose(0, 2, 1))[..., 0]

    def refresh(self, states: np.ndarray) -> np.ndarray:
        """ψ and I from the forward trajectory: corrections make their running values drift."""
        return self._measured(states[:, 0], 1e-3)


class Naive(PredictorCorrector):
    """dx/ds = -F(x), which the fast modes soon carry away."""

    name = "Backward integration"

    def step(self, states: np.ndarray, duration: float) -> np.ndarray:
        states = states.copy()
        states[:, 0] = self.flow.landing(states[:, 0], -duration, 1e-10)
        coordinates = states[:, 1, : self.dimension]
        coordinates[:] = coordinates @ linalg.expm(-self.rates * duration).T
        return states

    def refresh(self, states: np.ndarray) -> np.ndarray:
        return states
