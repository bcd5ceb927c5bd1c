"""The numbers that define a surrogate.

The state is (q, z): the manifold's coordinates, and the lags and integrators. It is zero at the
fixed point and of order one. With the scaled input w = (u − nominal) / input_scale,

    d(q, z)/dt = rates(q, z, w)        y = rest_output + readout(q, z, w)

The names of the fields are the keys of the .npz file, so a change to them is a new format.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from surrogates._expansion import ChebyshevExpansion
from surrogates._polynomial import Polynomial

EDGE_LEVEL = 1.02  # the polynomials are used up to this level, so that the boundary is smooth
INNER_LEVEL = 0.999  # a state this far in is inside whatever the rounding
_NO_DECAY = 1e-9  # of the band's top: a slower pole is a zero with rounding error
# Of the best output's error. The solver's estimates are cautious, so it mostly errs far less.
_SOLVER_SHARE = 0.25
_MOST_SOLVER_ERROR = 3e-4  # however rough the surrogate is, so that its plots are smooth
_Helper = TypeVar("_Helper")


@dataclass(frozen=True)
class Region:
    """The convex polytope normals · state ≤ 1, which holds the fixed point."""

    normals: np.ndarray  # (n_faces, n_states)

    def level(self, states: np.ndarray) -> np.ndarray:
        """0 at the fixed point, 1 on the boundary, and more outside."""
        return (states @ self.normals.T).max(axis=-1, initial=0)

    def pulled_within(self, states: np.ndarray, level: float) -> np.ndarray:
        """The states, with the bounded entries of those beyond this level scaled down to it."""
        excess = np.maximum(self.level(states) / level, 1)[..., None]
        return np.where(self.bounded, states / excess, states)

    def of_first(self, count: int) -> "Region":
        """The slice through it in which only the first states vary."""
        normals = self.normals[:, :count]
        return Region(normals[normals.any(axis=1)])

    @functools.cached_property
    def bounded(self) -> np.ndarray:
        """Which states it bounds."""
        return np.count_nonzero(self.normals, axis=0) > 0


@dataclass(frozen=True)
class Dynamics:
    """The state equations and the output, as polynomials in (state, w).

    The methods take one point a row: `state` has the shape (n_points, n_states), and the scaled
    input `w` the shape (n_points, n_inputs). They do not check the region.
    """

    rates: Polynomial
    readout: Polynomial

    @property
    def dimension(self) -> int:
        """The length of q."""
        return len(self.rates.centre)

    @property
    def n_states(self) -> int:
        """The length of (q, z)."""
        return len(self.rates)

    @functools.cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues at the fixed point, slowest first."""
        poles = np.linalg.eigvals(self.rates.slopes_at_zero()[:, : self.n_states]).astype(complex)
        return poles[np.lexsort((-poles.imag, -poles.real))]

    @property
    def operations(self) -> int:
        """`operations_around` a fixed point with no input or output at zero, which is the most."""
        n_inputs = self.rates.powers.shape[1] - self.n_states
        return self.operations_around(
            np.ones(n_inputs), np.full(n_inputs, 2.0), np.ones(len(self.readout))
        )

    def operations_around(
        self, nominal: np.ndarray, input_scale: np.ndarray, rest_output: np.ndarray
    ) -> int:
        """The instructions in one evaluation of both, with the inputs' scaling and the offsets.

        Each offset but zero, and each scale but one, takes a constant and an operation.
        """
        of_input = np.count_nonzero([nominal, input_scale - 1], axis=0)
        conversions = np.count_nonzero(rest_output)
        for polynomial in (self.rates, self.readout):
            conversions += of_input[polynomial.powers[:, self.n_states :].any(axis=0)].sum()
        return self.rates.operations + self.readout.operations + 2 * int(conversions)

    def derivative(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """d(q, z)/dt: (n_points, n_states)."""
        return self.rates(np.hstack([state, w]))

    def output(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """y − rest_output: (n_points, n_outputs)."""
        return self.readout(np.hstack([state, w]))

    def state_jacobian(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """∂derivative/∂state: (n_points, n_states, n_states)."""
        return self.rates.jacobian(np.hstack([state, w]), slice(self.n_states))

    def input_jacobian(self, state: np.ndarray, w: np.ndarray) -> np.ndarray:
        """∂derivative/∂w: (n_points, n_states, n_inputs)."""
        return self.rates.jacobian(np.hstack([state, w]), slice(self.n_states, None))

    def output_jacobians(self, state: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∂y/∂state and ∂y/∂w: (n_points, n_outputs, n_states) and (…, n_inputs)."""
        jacobian = self.readout.jacobian(np.hstack([state, w]))
        return jacobian[..., : self.n_states], jacobian[..., self.n_states :]


@dataclass(frozen=True)
class IsostableMap:
    """ψ(q), as all its real parts and then all its imaginary ones."""

    psi: ChebyshevExpansion  # 2 · n_modes values
    seeds: np.ndarray  # (n_seeds, dimension): values of q from which ψ(q) is inverted
    error: float  # the measured relative error of ψ
    # Off the manifold, a state converges to the point q + Σ z_k shift_k(q), to first order in z.
    shift: ChebyshevExpansion | None = None  # dimension · n_shifting_lags values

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
class LagMap:
    """For the distance δ = x − X(q) from the manifold: z = projection δ, and δ ≈ z directions."""

    projection: np.ndarray  # (n_mapped_lags, n_full)
    directions: np.ndarray  # (n_mapped_lags, n_full)
    n_unused: int = 0  # the last rows are of integrators that `select` has dropped


@dataclass(frozen=True)
class StateMap:
    """What takes a full state to the surrogate's. Its size grows with the full model's."""

    fixed_point: np.ndarray  # (n_full,)
    scale: np.ndarray  # (n_full,): how far each state goes
    manifold: ChebyshevExpansion | None = None  # X(q) − fixed_point; None in dimension 0
    projection: ChebyshevExpansion | None = None  # P(q), along the fibres: dimension · n_full
    # These are None where they were not recorded. A model with no law has an empty record.
    lags: LagMap | None = None
    state_names: tuple[str, ...] | None = None
    laws: ConservationLaws | None = None


@dataclass(frozen=True)
class Accuracy:
    """Errors on the test runs. Format 1 held only one error, pooled over the outputs."""

    worst: float
    each: np.ndarray | None = None  # (n_outputs,): zero for an output that is constant


class Attempt(NamedTuple):
    """One step in the search for a manifold."""

    inputs: str
    tried: str
    outcome: str


class Candidate(NamedTuple):
    """Equations that the fit considered, with their worst error on the validation runs."""

    dimension: int
    n_states: int
    operations: int
    error: float
    is_chosen: bool


class Limit(NamedTuple):
    """The user's bounds on a state or an output."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class BuildRecord:
    """How the surrogate came about, for its report."""

    model_states: int
    model_operations: int  # zero if they cannot be counted
    shortfalls: tuple[str, ...]  # what was asked for and is not delivered
    constant_outputs: np.ndarray  # (n_outputs,): 1 where an output does not move
    restrictions: tuple[str, ...]  # the options that held the search back
    attempts: tuple[Attempt, ...]
    candidates: tuple[Candidate, ...]
    limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Identification:
    """What measured runs say about a surrogate that was fitted to them."""

    linear_errors: np.ndarray  # (n_outputs,): the best linear model's NRMSE on the test samples
    noise: np.ndarray  # (n_outputs,): on the same scale
    poles: np.ndarray  # (n_poles, 2): real and imaginary parts, with one of each pair
    pole_errors: np.ndarray  # (n_poles, 2): the standard error of each part


@dataclass(frozen=True)
class Uncorrected:
    """dψ/dt = λψ + i(ψ)u and y = x(ψ), written in q."""

    decay_rates: np.ndarray  # (n_modes,): Re λ
    frequencies: np.ndarray  # (n_modes,): Im λ
    isostables: IsostableMap
    dynamics: Dynamics
    accuracy: Accuracy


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
    fastest_rate: float  # a bound on the Jacobian's eigenvalues over the region
    accuracy: Accuracy
    region: Region
    dynamics: Dynamics
    plain: Uncorrected | None = None  # None in dimension 0
    state_map: StateMap | None = None
    record: BuildRecord | None = None
    units: str = ""  # JSON text, which only the FMU writer reads
    scale_of_inputs: np.ndarray | None = None  # `input_scale`, once the range has been edited
    solver_error: float | None = None  # `allowed_error`, where it does not follow from `accuracy`
    identification: Identification | None = None

    @property
    def dimension(self) -> int:
        """The length of q."""
        return self.dynamics.dimension

    @property
    def eigenvalues(self) -> np.ndarray:
        """λ of each of the manifold's modes, with one of each complex pair: (n_modes,)."""
        if self.plain is None:
            return np.zeros(0, dtype=complex)
        return self.plain.decay_rates + 1j * self.plain.frequencies

    @functools.cached_property
    def n_zero_poles(self) -> int:
        """How many of the linearisation's poles are zero, to within rounding."""
        return int(np.sum(np.abs(self.dynamics.poles) <= _NO_DECAY * self.band[1]))

    @functools.cached_property
    def accumulates(self) -> bool:
        """Whether some state never forgets: an integrator, or a line of equilibria."""
        return bool(self.n_zero_poles or not self.eigenvalues.all())

    @functools.cached_property
    def time_scales(self) -> np.ndarray:
        """The manifold's eigenvalues that decay; else such poles; else minus the band's top."""
        for values in (self.eigenvalues, self.dynamics.poles):
            decaying = values[values.real < -_NO_DECAY * self.band[1]]
            if decaying.size:
                return decaying
        return np.array([-self.band[1]], dtype=complex)

    @functools.cached_property
    def output_errors(self) -> dict[str, float]:
        """The error of each output that moves; NaN where only the pooled error is known."""
        names = self.output_names
        if self.accuracy.each is None:
            return dict.fromkeys(names, np.nan)
        constant = np.zeros(len(names)) if self.record is None else self.record.constant_outputs
        rows = zip(names, self.accuracy.each.tolist(), constant, strict=True)
        return {name: error for name, error, is_constant in rows if not is_constant}

    @functools.cached_property
    def input_scale(self) -> np.ndarray:
        """Each input's largest offset from its nominal value, in the range that was built for."""
        if self.scale_of_inputs is not None:
            return self.scale_of_inputs
        return np.abs(self.input_range - self.nominal[:, None]).max(axis=1)

    def spread_points(self, count: int) -> np.ndarray:
        """Rows of (state, w): the fixed point, and then others all over the region."""
        n = self.dynamics.n_states
        points = np.random.default_rng(0).uniform(-1, 1, (count, n + len(self.nominal)))
        points[:, :n] = self.region.pulled_within(points[:, :n], INNER_LEVEL)
        points[0] = 0
        return points

    @functools.cached_property
    def allowed_error(self) -> float:
        """The solver's error by default, relative to the response. Zero asks for 1e-8 a step."""
        if self.solver_error is not None:
            return self.solver_error
        errors = [self.accuracy.worst, *self.output_errors.values()]
        least = float(np.nan_to_num(errors).min())
        return min(_SOLVER_SHARE * least, _MOST_SOLVER_ERROR)

    @functools.cached_property
    def helpers(self) -> dict[type, Any]:
        """What `helper` has made so far."""
        return {}

    def helper(self, kind: type[_Helper]) -> _Helper:
        """kind(self), made once: an object that works with these parts, and is slow to set up."""
        helpers = self.helpers
        return helpers[kind] if kind in helpers else helpers.setdefault(kind, cast(Any, kind)(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "helpers"}

    def scaled_input(self, u: np.ndarray) -> np.ndarray:
        """w, for actual values u of shape (..., n_inputs)."""
        w = np.subtract(u, self.nominal, dtype=float)
        w /= self.input_scale
        return w
