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

from romgen._isostables import Ensemble, PowerSeries, isolate_failures, isostables

_MAX_SUBSTEPS = 80  # beyond which implicit steps are cheaper
_STABLE_SUBSTEP = 2.0  # fastest time constants: RK4 is stable up to 2.8
_ACCURATE_SUBSTEP = 0.7  # the same, where the fast modes must be followed and not only damped
_MAX_IMPLICIT_STEPS = 100  # in one step of a method: a trajectory that needs more has broken down
_MAX_FLOW_STEPS = 150  # the same for a short run of the unforced flow
_OVERFLOW = 1e100  # a larger entry has diverged, and its products would soon overflow
_START_TOLERANCE = 1e-8  # of ψ and I at the first points, whose error the whole march inherits
_REFRESH_TOLERANCE = 1e-3  # of ψ and I along the way, well below the predictor-corrector's error
INVARIANCE_TOLERANCE = 0.01  # of forward invariance, relative to the distance from the fixed point


class Method(ABC):
    """The state of a trajectory is an array (2 + dimension, n_states).

    Row 0 is the scaled offset from the fixed point. Row 1 begins with the real coordinates, and the
    other rows are their gradients. `local` is the long series that gives the true ψ and I.
    """

    name: str
    substeps: int  # the fewest explicit steps in one of the method's
    rtol: float  # of implicit steps
    max_defect: float  # the departure from invariance at which a trajectory has left the manifold

    def __init__(self, local: PowerSeries) -> None:
        self.local = local
        variables = local.variables
        self.dimension = len(variables.eigenvalues)
        self.ensemble = Ensemble(local.equilibrium, np.abs(variables.eigenvalues).max())
        self._paired = variables.eigenvalues[variables.modes].imag > 0
        parts = np.eye(len(self._paired))
        modal = np.vstack([parts, 1j * parts[self._paired]]) * variables.unit[variables.modes]
        self.to_z = variables.from_psi(modal)  # z = coordinates @ to_z
        # Λ and Vᵀ in the real coordinates.
        self.rate_matrix = ((self.to_z * variables.eigenvalues) @ np.linalg.inv(self.to_z)).real.T
        self.tangent_plane = (self.to_z @ variables.right).real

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
        states = self._with_true_isostables(self.position(z), _START_TOLERANCE)
        states[:, 1, : self.dimension] = self.split(z[:, self.local.variables.modes])
        return states

    def _with_true_isostables(self, offsets: np.ndarray, tolerance: float) -> np.ndarray:
        """The states at these offsets, with ψ and I from the forward trajectories."""
        equilibrium = self.local.equilibrium
        variables = self.local.variables
        x = equilibrium.x + equilibrium.scale * offsets
        found = isostables(self.local, x, tolerance=tolerance)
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
        jacobian = self.ensemble.matrix(self.ensemble.entries(np.zeros_like(offsets[:1])))
        miss = splu(jacobian).solve(self.ensemble.field(offsets).T).T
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
        invertible = np.abs(np.linalg.det(pairing)) > 0
        pairing[~invertible] = np.nan
        return (np.linalg.solve(pairing, change[..., None]) * tangents).sum(axis=1)

    def step(self, states: np.ndarray, duration: float) -> np.ndarray:
        """The states `duration` earlier, with NaN for a trajectory that breaks down."""
        count = self._substeps(states[:, 0], duration, _STABLE_SUBSTEP)
        if count <= _MAX_SUBSTEPS:
            end = _runge_kutta(self._rates_of, states, duration, max(count, self.substeps))
        else:
            end = isolate_failures(lambda some: self._stiff_step(some, duration), states)
        back = linalg.expm(-self.rate_matrix * duration)
        end[:, 1, : self.dimension] = states[:, 1, : self.dimension] @ back.T
        return self._without_jumps(states, end, duration)

    def _without_jumps(self, start: np.ndarray, end: np.ndarray, duration: float) -> np.ndarray:
        """`end`, with NaN where one step has thrown a state far beyond any growth of ψ."""
        allowed = 2 * np.exp(4 * duration * np.abs(self.rate_matrix.diagonal()).max())
        growth = np.abs(end[:, 0]).max(axis=1) / np.abs(start[:, 0]).max(axis=1)
        bounded = np.abs(end).max(axis=(1, 2)) < _OVERFLOW
        end[(growth > allowed) | ~bounded] = np.nan
        return end

    def refresh(self, states: np.ndarray) -> np.ndarray:
        """The states, put right as far as the method does so from time to time."""
        return states

    def flow_map_explicit(self, offsets: np.ndarray, duration: float) -> np.ndarray:
        """The unforced flow over a short time, with NaN for a state that does not get there."""
        count = self._substeps(offsets, duration, _ACCURATE_SUBSTEP)
        if count <= _MAX_SUBSTEPS:
            return _runge_kutta(self.ensemble.field, offsets, duration, max(count, 4))
        return self.ensemble.flow_map(offsets, duration, 1e-6, max_steps=_MAX_FLOW_STEPS)

    def _substeps(self, offsets: np.ndarray, duration: float, longest: float) -> int:
        """How many explicit steps, each at most `longest` of the fastest time constants."""
        finite = offsets[np.isfinite(offsets).all(axis=1)]
        sample = finite[:: 1 + len(finite) // 200]
        origin = np.zeros_like(offsets[:1])
        rates = self.ensemble.fastest(np.vstack([origin, sample]))
        # A few trajectories that run away do not set the step for all.
        fastest = min(np.nanmax(rates), 3 * np.nanmedian(rates), 10 * rates[0])
        return int(np.ceil(duration * fastest / longest))

    def _rates_of(self, states: np.ndarray) -> np.ndarray:
        """d/ds of the states, by the equations at the top of this module."""
        d = self.dimension
        ensemble = self.ensemble
        rates = np.zeros_like(states)
        rates[:, 1, :d] = -states[:, 1, :d] @ self.rate_matrix.T
        rates[:, 0] = self.along(states, rates[:, 1, :d])
        rates[:, 2:] = ensemble.transposed(ensemble.entries(states[:, 0]), states[:, 2:])
        rates[:, 2:] -= self.rate_matrix @ states[:, 2:]
        return rates

    def _stiff_step(self, states: np.ndarray, duration: float) -> np.ndarray:
        """An implicit step. Its Jacobian holds only the gradients' equation, the stiff part."""
        shape = states.shape
        ensemble = self.ensemble

        def rhs(_: float, flat: np.ndarray) -> np.ndarray:
            return self._rates_of(flat.reshape(shape)).ravel()

        def stiff_part(_: float, flat: np.ndarray) -> sparse.csc_array:
            entries = ensemble.entries(flat.reshape(shape)[:, 0])
            is_gradient = np.arange(shape[1]) >= 2
            entries = np.where(is_gradient[:, None], entries[:, None], 0.0)
            return ensemble.matrix(entries.reshape(-1, entries.shape[2])).T

        end, _ = ensemble.solve(
            rhs,
            stiff_part,
            states,
            span=(0, duration),
            rtol=self.rtol,
            floor=1e-300,
            stiff=True,
            max_steps=_MAX_IMPLICIT_STEPS,
        )
        return end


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
            k4 = rates(y + h * k3)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return y


class Asymptotic(Method):
    """G is the derivative of the series x(ψ), truncated at some order."""

    substeps = 4
    rtol = 1e-9
    max_defect = INVARIANCE_TOLERANCE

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
    max_defect = 0.5  # loose, since its points are meant to lie only near the manifold

    def position(self, z: np.ndarray) -> np.ndarray:
        return (z @ self.local.variables.right).real

    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.tangent_plane, (len(coordinates), *self.tangent_plane.shape))

    def step(self, states: np.ndarray, duration: float) -> np.ndarray:
        end = super().step(states, duration)
        alive = np.isfinite(end).all(axis=(1, 2))
        if alive.any():
            end[alive, 0] += self._correction(end[alive])
        return self._without_jumps(states, end, duration)

    def _correction(self, states: np.ndarray) -> np.ndarray:
        offsets = states[:, 0]
        gradients = states[:, 2:]
        velocity = self.along(states, states[:, 1, : self.dimension] @ self.rate_matrix.T)
        residual = velocity - self.ensemble.field(offsets)
        jacobians = self.ensemble.matrix(self.ensemble.entries(offsets))
        # The tiny shift stands in for the pseudo-inverse where J is exactly singular.
        shift = (
            1e-14 * np.abs(self.rate_matrix).max() * sparse.eye_array(offsets.size, format="csc")
        )
        move = splu(jacobians - shift).solve(residual.ravel()).reshape(offsets.shape)
        slow = np.linalg.qr(gradients.transpose(0, 2, 1))[0]
        return move - (slow @ (move[:, None] @ slow).transpose(0, 2, 1))[..., 0]

    def refresh(self, states: np.ndarray) -> np.ndarray:
        """ψ and I from the forward trajectory: corrections make their running values drift."""
        return self._with_true_isostables(states[:, 0], _REFRESH_TOLERANCE)


class Naive(PredictorCorrector):
    """dx/ds = -F(x), which the fast modes soon carry away."""

    name = "Backward integration"

    def step(self, states: np.ndarray, duration: float) -> np.ndarray:
        states = states.copy()
        states[:, 0] = self.ensemble.flow_map(states[:, 0], -duration, 1e-10)
        coordinates = states[:, 1, : self.dimension]
        coordinates[:] = coordinates @ linalg.expm(-self.rate_matrix * duration).T
        return states

    def refresh(self, states: np.ndarray) -> np.ndarray:
        return states
