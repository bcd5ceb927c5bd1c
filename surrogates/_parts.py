"""The numbers that define a surrogate.

The state is (q, z): the reduced coordinates and the lags, both zero at the fixed point and of order
one. With w = (u − nominal) / input_scale and the drive v = (w, z),

    dq/dt = flow(q, v)      dz/dt = lag_matrix z + lag_input w      y = rest_output + readout(q, v)

The names of the fields are the keys of the .npz file, so they cannot change.
"""

import functools
from dataclasses import dataclass

import numpy as np

from surrogates._expansion import ChebyshevExpansion

EDGE_LEVEL = 1.02  # the polynomials are used up to this level, so that the boundary is smooth


@dataclass(frozen=True)
class Region:
    """The convex polytope normals · q ≤ 1, which holds the fixed point."""

    normals: np.ndarray  # (n_faces, dimension)

    def level(self, q: np.ndarray) -> np.ndarray:
        """0 at the fixed point, 1 on the boundary, and more outside."""
        return (q @ self.normals.T).max(axis=-1)


@dataclass(frozen=True)
class Dynamics:
    """The state equations and the output.

    The methods take one point a row: `state` is (q, z), of shape (n_points, n_states), and `w` is
    the scaled input, of shape (n_points, n_inputs). They do not check the region.
    """

    flow: ChebyshevExpansion
    readout: ChebyshevExpansion
    lag_matrix: np.ndarray  # (n_lags, n_lags)
    lag_input: np.ndarray  # (n_lags, n_inputs)

    @property
    def dimension(self) -> int:
        """The length of q."""
        return len(self.flow.centre)

    @property
    def n_states(self) -> int:
        """The length of (q, z)."""
        return self.dimension + len(self.lag_matrix)

    @functools.cached_property
    def lag_rates(self) -> np.ndarray:
        """The matrix that takes the drive v to dz/dt: (n_lags, n_inputs + n_lags)."""
        return np.hstack([self.lag_input, self.lag_matrix])

    def split(self, state: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reduced coordinates q and the drive v = (w, z)."""
        q = state[:, : self.dimension]
        z = state[:, self.dimension :]
        return q, np.concatenate([w, z], axis=1)

    def derivative(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """d(q, z)/dt: (n_points, n_states)."""
        q, v = self.split(state, w)
        return np.concatenate([self.flow(q, v), v @ self.lag_rates.T], axis=1)

    def output(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """y − rest_output: (n_points, n_outputs)."""
        return self.readout(*self.split(state, w))

    def state_jacobian(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """∂derivative/∂state: (n_points, n_states, n_states)."""
        d = self.dimension
        jacobian = np.zeros((len(state), self.n_states, self.n_states))
        jacobian[:, :d] = self._by_state(self.flow, state, w)
        jacobian[:, d:, d:] = self.lag_matrix
        return jacobian

    def input_jacobian(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """∂derivative/∂w: (n_points, n_states, n_inputs)."""
        d = self.dimension
        jacobian = np.zeros((len(state), self.n_states, w.shape[1]))
        jacobian[:, :d] = self._by_input(self.flow, state, w)
        jacobian[:, d:] = self.lag_input
        return jacobian

    def output_jacobians(self, state: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∂y/∂state and ∂y/∂w: (n_points, n_outputs, n_states) and (…, n_inputs)."""
        return self._by_state(self.readout, state, w), self._by_input(self.readout, state, w)

    def _by_state(self, term: ChebyshevExpansion, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        q, v = self.split(state, w)
        first_lag = self.dimension + w.shape[1]
        axes = [*range(self.dimension), *range(first_lag, first_lag + len(self.lag_matrix))]
        return np.stack([term(q, v, axis) for axis in axes], axis=-1)

    def _by_input(self, term: ChebyshevExpansion, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        q, v = self.split(state, w)
        axes = range(self.dimension, self.dimension + w.shape[1])
        return np.stack([term(q, v, axis) for axis in axes], axis=-1)


@dataclass(frozen=True)
class IsostableMap:
    """ψ(q), as all its real parts and then all its imaginary ones."""

    psi: ChebyshevExpansion  # 2 · n_modes values
    seeds: np.ndarray  # (n_seeds, dimension): values of q from which ψ(q) is inverted
    error: float  # the measured relative error of ψ

    @functools.cached_property
    def at_seeds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The size of each part of ψ; then, in those units, ψ and ∂q/∂ψ at the seeds."""
        values, slopes = self.psi.with_slopes(self.seeds)
        size = np.abs(values).max(axis=0)
        size[size == 0] = 1
        return size, values / size, np.linalg.pinv(slopes / size[:, None])


Isostables = IsostableMap  # the name in surrogates that were pickled with romgen 0.1


@dataclass(frozen=True)
class ConservationLaws:
    """The nonzero entries of the matrix L for which L x is constant in the full model."""

    law: np.ndarray  # (n_entries,): the row
    state: np.ndarray  # (n_entries,): the column
    weight: np.ndarray  # (n_entries,)


@dataclass(frozen=True)
class StateMap:
    """What takes a full state to q. Its size grows with the full model's."""

    fixed_point: np.ndarray  # (n_full,)
    manifold: ChebyshevExpansion  # X(q) − fixed_point: n_full values
    projection: ChebyshevExpansion  # P(q), along the fast fibres: dimension · n_full values
    state_names: tuple[str, ...] | None = None  # None where they were not recorded
    laws: ConservationLaws | None = None  # likewise; a model with no law has an empty record


@dataclass(frozen=True)
class Parts:
    """Everything that a surrogate file holds."""

    name: str
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    notices: tuple[str, ...]
    nominal: np.ndarray  # (n_inputs,)
    input_range: np.ndarray  # (n_inputs, 2)
    band: np.ndarray  # (2,)
    rest_output: np.ndarray  # (n_outputs,): y at the fixed point
    decay_rates: np.ndarray  # (n_modes,): Re λ
    frequencies: np.ndarray  # (n_modes,): Im λ
    fastest_rate: float  # a bound on the Jacobian's eigenvalues over the region
    expected_error: float
    plain_error: float
    region: Region
    dynamics: Dynamics
    plain: Dynamics  # the uncorrected model
    isostables: IsostableMap
    state_map: StateMap | None

    @property
    def dimension(self) -> int:
        """The length of q."""
        return self.region.normals.shape[1]

    @property
    def eigenvalues(self) -> np.ndarray:
        """λ of each slow mode, with one of each complex pair: (n_modes,)."""
        return self.decay_rates + 1j * self.frequencies

    @functools.cached_property
    def input_scale(self) -> np.ndarray:
        """Each input's largest offset from its nominal value."""
        return np.abs(self.input_range - self.nominal[:, None]).max(axis=1)

    def scaled_input(self, u: np.ndarray) -> np.ndarray:
        """w, for actual values u of shape (..., n_inputs)."""
        return (u - self.nominal) / self.input_scale
