"""Periodic orbits of E dx/dt = F(x, a sin ωt), by collocation and Newton's method."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romgen._periodic.continuation.kinks import Quadrature, kinked_intervals
from romgen._periodic.continuation.mesh import SLOPES, STAGES, Mesh, interval_errors, starts
from romgen._periodic.continuation.monodromy import (
    DENSE_UP_TO,
    Linearisation,
    SolveFailed,
    linearisation,
)
from romgen._periodic.system import ForcedSystem

_CONVERGED = 1e-8  # Newton's last change, relative to each state's size; the error is far smaller
_NOISE = 1e-6  # rounding in a stiff model can stop Newton's method this far from the solution
_MAX_ITERATIONS = 8  # where more are needed, a shorter step is cheaper
_MIN_INTERVALS = 8  # in one cycle; they resolve the sine itself
_MAX_INTERVALS = 400  # in one cycle; it bounds the cost of a step
_LASTING_DECAY = 3  # a mode that decays by less than e⁻³, to 5%, in a cycle outlasts it
_STRONG_GROWTH = 3  # perturbations that grow by e³ along a part of the orbit need resolving
_RADIANS_PER_INTERVAL = 1.5  # of a lasting mode; the method then has an error near 1e-7
_KINK_SLACK = 100  # the error inside an interval with a kink, over the error that it passes on
_MESH_MARGIN = 6  # a new mesh aims this far below the tolerance, so that it lasts some steps
_TOO_WIDE = 2  # times the width that the lasting modes ask for
_WORTH_COARSENING = 0.6  # a mesh that meets the tolerance gives way to one this much smaller
_REGION_MARGIN = 1.001  # covers the orbit between its samples
SAMPLES_PER_INTERVAL = 16  # where an orbit's extremes are sought
_NEUTRAL = 1e-10  # a multiplier this close to the unit circle cannot be told from it
MULTIPLIER_NOISE = 1e-6  # an imaginary part, or a growth at a bifurcation, below this is zero


@dataclass(frozen=True)
class OrbitVector:
    """A periodic function and a value of the swept parameter."""

    mesh: Mesh
    x: np.ndarray
    p: float

    def plus(self, factor: float, other: "OrbitVector") -> "OrbitVector":
        """self + factor · other, on the same mesh."""
        return OrbitVector(self.mesh, self.x + factor * other.x, self.p + factor * other.p)

    def times(self, factor: float) -> "OrbitVector":
        """factor · self."""
        return OrbitVector(self.mesh, factor * self.x, factor * self.p)

    def dot(self, other: "OrbitVector") -> float:
        """The sum of products over the ends of the intervals and the parameter."""
        return float(np.vdot(self.x[:, -1], other.x[:, -1]) + self.p * other.p)

    def on(self, mesh: Mesh) -> "OrbitVector":
        """The same function on another mesh."""
        return OrbitVector(mesh, self.at(mesh.times), self.p)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states at these times, counted in forcing cycles."""
        return self.mesh.evaluate(self.x, times)

    def parameter_axis(self) -> "OrbitVector":
        """The direction in which only the parameter grows."""
        return OrbitVector(self.mesh, np.zeros_like(self.x), 1.0)


@dataclass(frozen=True)
class Orbit:
    """A solution, the direction of its branch, and its multipliers, largest first."""

    vector: OrbitVector
    tangent: OrbitVector
    multipliers: np.ndarray
    noise: float  # the last change that Newton's method made to the parameter
    exponents: np.ndarray | None = None  # the eigenvalues of h J in each interval

    @property
    def p(self) -> float:
        """The swept parameter."""
        return self.vector.p

    @cached_property
    def growth(self) -> np.ndarray:
        """Positive for each multiplier that lies outside the unit circle."""
        return np.abs(self.multipliers) - 1 - _NEUTRAL

    @property
    def n_unstable(self) -> int:
        """How many multipliers lie outside the unit circle."""
        return int(np.count_nonzero(self.growth > 0))


def _scaled_normal(
    normal: OrbitVector, size: np.ndarray, span: float
) -> tuple[np.ndarray, float, float]:
    """The unit normal for scaled unknowns, as its x and p parts, and its length before that."""
    x = normal.x[:, -1] * size
    p = normal.p * span
    length = float(np.sqrt(np.vdot(x, x) + p**2))
    return x / length, p / length, length


def largest_first(multipliers: np.ndarray) -> np.ndarray:
    """By modulus, and within a complex pair the upper one first."""
    values = multipliers.astype(complex)
    return values[np.lexsort((-values.imag, -np.abs(values)))]


@dataclass(frozen=True)
class PeriodicProblem:
    """The orbits along one parameter, from `low` to `high`, with the other one `fixed`."""

    system: ForcedSystem
    swept: str  # "amplitude" or "frequency"
    low: float
    high: float
    fixed: float
    tolerance: float
    offset: float = 0.0  # of the sine's middle, in amplitudes

    def sine(self, p: float) -> tuple[float, float]:
        """The amplitude and the frequency."""
        return (float(p), self.fixed) if self.swept == "amplitude" else (self.fixed, float(p))

    def span(self, p: float) -> float:
        """The change of the parameter that counts as the whole range, seen from p."""
        if self.swept == "frequency":
            return p * float(np.log(self.high / self.low))
        return self.high - self.low if p >= self.low else self.high

    def period(self, vector: OrbitVector) -> float:
        """The time after which the orbit repeats."""
        return 2 * np.pi * vector.mesh.cycles / self.sine(vector.p)[1]

    def level(self, orbit: Orbit) -> float:
        """More than 1 if the orbit leaves a surrogate's region, at or between its samples."""
        times = orbit.vector.mesh.split(SAMPLES_PER_INTERVAL).edges
        return _REGION_MARGIN * self.system.level(orbit.vector.at(times))

    def _stages(self, vector: OrbitVector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the collocation points: the states as rows, the wave, and the intervals' durations."""
        wave = self._wave(vector.mesh.times.ravel())
        durations = vector.mesh.widths[:, None, None] * 2 * np.pi / self.sine(vector.p)[1]
        return vector.x.reshape(len(wave), -1), wave, durations

    def _wave(self, times: np.ndarray) -> np.ndarray:
        return self.offset + np.sin(2 * np.pi * times)

    def _input(self, vector: OrbitVector, times: np.ndarray) -> np.ndarray:
        return self.sine(vector.p)[0] * self._wave(times)

    def _kinked(self, vector: OrbitVector) -> list[Quadrature]:
        def switches(x: np.ndarray, times: np.ndarray) -> np.ndarray:
            return self.system.switches(x, self._input(vector, times))

        return kinked_intervals(vector.mesh, vector.x, switches) if self.system.has_kinks else []

    def _inertia(self, vector: OrbitVector) -> np.ndarray:
        """h E dx/dt at the collocation points."""
        slopes = SLOPES @ (vector.x - starts(vector.x))
        return (self.system.mass @ slopes.reshape(-1, slopes.shape[2]).T).T.reshape(slopes.shape)

    def residual(self, vector: OrbitVector) -> np.ndarray:
        """h (E dx/dt − F) at the collocation points."""
        rows, wave, durations = self._stages(vector)
        rate = self.system.rhs(rows, self.sine(vector.p)[0] * wave).reshape(vector.x.shape)
        for kinked in self._kinked(vector):
            w = self._input(vector, kinked.times)
            rate[kinked.interval] = kinked.projection @ self.system.rhs(kinked.x, w)
        return self._inertia(vector) - durations * rate

    def linearised(
        self, vector: OrbitVector, residual: np.ndarray, size: np.ndarray
    ) -> Linearisation:
        """The derivative of `residual`, for states in units of `size` and p in units of `span`."""
        system = self.system
        rows, wave, durations = self._stages(vector)
        w = self.sine(vector.p)[0] * wave
        scaling = size[system.columns] / size[system.rows]
        entries = durations * (system.by_state(rows, w) * scaling).reshape(
            len(durations), STAGES, -1
        )
        coupled = {}
        for kinked in self._kinked(vector):
            k = kinked.interval
            slopes = (
                durations[k]
                * scaling
                * system.by_state(kinked.x, self._input(vector, kinked.times))
            )
            coupled[k] = np.einsum("ap,pb,pe->abe", kinked.projection, kinked.interpolation, slopes)
            entries[k] = 0
        if self.swept == "amplitude":
            by_amplitude = system.by_input(rows, w) * wave[:, None]
            by_parameter = -durations * by_amplitude.reshape(vector.x.shape)
        else:
            by_parameter = (self._inertia(vector) - residual) / vector.p
        if not all(np.isfinite(part).all() for part in (residual, entries, by_parameter)):
            raise SolveFailed
        by_parameter = by_parameter * self.span(vector.p) / size
        mass = system.mass.copy()
        mass.data *= np.repeat(size, np.diff(mass.indptr)) / size[mass.indices]
        return linearisation(mass, entries, system.rows, system.columns, by_parameter, coupled)

    def correct(self, guess: OrbitVector, normal: OrbitVector) -> Orbit:
        """The orbit on the plane through `guess` with this normal; normal · tangent = 1."""
        vector = guess
        last_change = np.inf
        for _ in range(_MAX_ITERATIONS):
            if self.sine(vector.p)[1] <= 0:
                break
            size = self.system.size(vector.x)
            span = self.span(vector.p)
            residual = self.residual(vector)
            linear = self.linearised(vector, residual, size)
            normal_x, normal_p, length = _scaled_normal(normal, size, span)
            dx, dp = linear.solve(residual / size, normal_x, normal_p, 0.0)
            if not normal_x.any():  # the plane fixes the parameter, which must stay exact
                dp = 0.0
            update = OrbitVector(vector.mesh, dx * size, dp * span)
            vector = vector.plus(1, update)
            change = max(np.abs(dx).max(), abs(dp))
            stagnates = change > last_change / 2
            if change < _CONVERGED or (stagnates and self._is_rounding(update, size)):
                tx, tp = linear.solve(np.zeros_like(dx), normal_x, normal_p, 1 / length)
                tangent = OrbitVector(vector.mesh, tx * size, tp * span)
                multipliers = largest_first(linear.floquet()[0])
                return Orbit(vector, tangent, multipliers, abs(update.p), linear.exponents())
            if not change < max(2 * last_change, 1e3 * _NOISE):  # diverging, or NaN
                break
            last_change = change
        raise SolveFailed

    def _is_rounding(self, update: OrbitVector, size: np.ndarray) -> bool:
        """Whether Newton's update is no more than noise in the states' actual values."""
        relative = np.abs(update.x / (size + np.abs(self.system.equilibrium))).max()
        return bool(relative < _NOISE and abs(update.p) < _NOISE * self.high)

    def mode(self, orbit: Orbit, multiplier: int) -> np.ndarray:
        """Over one period, the perturbation whose multiplier is nearest this real one."""
        size = self.system.size(orbit.vector.x)
        residual = self.residual(orbit.vector)
        linear = self.linearised(orbit.vector, residual, size)
        values, eigenvectors = linear.floquet()
        eigenvector = eigenvectors[:, np.abs(values - multiplier).argmin()]
        largest_entry = eigenvector[np.abs(eigenvector).argmax()]
        return linear.carry((eigenvector / largest_entry).real) * size

    def min_density(self, vector: OrbitVector, exponents: np.ndarray | None) -> np.ndarray:
        """The intervals a cycle that the multipliers need, however smooth the orbit is.

        Every perturbation that outlasts a cycle must be resolved. So must the slowest decay, if
        perturbations grow along another part of the orbit: the multiplier is their balance.
        """
        widths = vector.mesh.widths[:, None]
        if exponents is None:  # the eigenvalues at the fixed point stand in for them
            per_cycle = self.system.eigenvalues * 2 * np.pi / self.sine(vector.p)[1]
            rates = np.tile(per_cycle, (len(widths), 1))
        else:
            rates = exponents / widths
        leading = rates.real.max(axis=1, keepdims=True)
        grows = np.sum(np.maximum(leading, 0) * widths) > _STRONG_GROWTH
        lasting = (rates.real > -_LASTING_DECAY) | (grows & (rates.real == leading))
        density = np.where(lasting, np.abs(rates), 0).max(axis=1) / _RADIANS_PER_INTERVAL
        return np.clip(density, _MIN_INTERVALS, _MAX_INTERVALS // 2)

    def error_ratios(self, vector: OrbitVector) -> np.ndarray:
        """Each interval's error over the tolerance."""
        ratios = interval_errors(vector.x, self.system.size(vector.x)) / self.tolerance
        ratios[[kinked.interval for kinked in self._kinked(vector)]] /= _KINK_SLACK
        return ratios

    def better_mesh(self, orbit: Orbit) -> Mesh | None:
        """A mesh that meets the tolerance with few intervals, or None if the present one does."""
        mesh = orbit.vector.mesh
        min_density = self.min_density(orbit.vector, orbit.exponents)
        error_ratios = self.error_ratios(orbit.vector)
        better = mesh.adapted(_MESH_MARGIN * error_ratios, min_density, _MAX_INTERVALS)
        too_coarse = error_ratios.max() > 1 or (mesh.widths * min_density).max() > _TOO_WIDE
        too_fine = len(better.widths) < _WORTH_COARSENING * len(mesh.widths)
        return better if too_coarse or too_fine else None

    def misses_modes(self) -> bool:
        """Whether some oscillation outlasts a cycle, yet may be too fast for the mesh."""
        eigenvalues = self.system.eigenvalues
        _, slowest = self.sine(self.low)
        _, fastest = self.sine(self.high)
        lasts_above = -2 * np.pi * eigenvalues.real / _LASTING_DECAY  # a forcing frequency
        lasting = lasts_above < fastest
        radians_per_cycle = 2 * np.pi * eigenvalues.imag / np.maximum(slowest, lasts_above)
        if np.any(lasting & (radians_per_cycle > _MAX_INTERVALS)):
            return True
        # A large model lists only its slowest eigenvalues, and the next ones may last too.
        n_states = len(self.system.equilibrium)
        is_partial_list = n_states > max(len(eigenvalues), DENSE_UP_TO)
        return bool(is_partial_list and lasting.all() and eigenvalues[-1].imag)

    def at_fixed_point(self) -> Orbit:
        """The orbit at amplitude zero."""

        def constant(mesh: Mesh) -> OrbitVector:
            states = np.tile(self.system.equilibrium, (len(mesh.widths), STAGES, 1))
            return OrbitVector(mesh, states, 0.0)

        one_interval = Mesh(np.array([0.0, 1.0]))
        (density,) = self.min_density(constant(one_interval), None)
        guess = constant(one_interval.split(int(np.ceil(density))))
        return self.correct(guess, guess.parameter_axis())

    @cached_property
    def expected_swing(self) -> np.ndarray:
        """In an amplitude sweep, the linearisation's swing at a third of the top amplitude."""
        scale = self.system.scale
        if self.swept == "frequency":
            return np.zeros_like(scale)
        origin = self.at_fixed_point().vector
        residual = self.residual(origin)
        forced_residual = self.residual(replace(origin, p=self.high / 3))
        forcing = np.nan_to_num(forced_residual - residual, posinf=0)
        linear = self.linearised(origin, residual, scale)
        response, _ = linear.solve(forcing / scale, np.zeros_like(origin.x[:, -1]), 1.0, 0.0)
        return np.abs(response).max(axis=(0, 1)) * scale
