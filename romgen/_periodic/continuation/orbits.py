"""Periodic orbits of dx/dt = F(x, a sin ωt), by collocation and Newton's method."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romgen._periodic.continuation.mesh import SLOPES, STAGES, Mesh, interval_errors, starts
from romgen._periodic.continuation.monodromy import (
    DENSE_UP_TO,
    Linearisation,
    SolveFailed,
    linearisation,
)
from romgen._periodic.system import ForcedSystem

_CONVERGED = 1e-8
_NOISE = 1e-6  # rounding in a stiff model can stop Newton's method this far from the solution
_MIN_INTERVALS = 8
_MAX_INTERVALS = 400
NEUTRAL = 1e-10  # a multiplier this close to the unit circle cannot be told from it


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

    point: OrbitVector
    tangent: OrbitVector
    multipliers: np.ndarray
    noise: float  # the last change that Newton's method made to the parameter
    exponents: np.ndarray | None = None  # the eigenvalues of h J in each interval

    @property
    def p(self) -> float:
        """The swept parameter."""
        return self.point.p

    @cached_property
    def growth(self) -> np.ndarray:
        """Positive for each multiplier that lies outside the unit circle."""
        return np.abs(self.multipliers) - 1 - NEUTRAL

    @property
    def n_unstable(self) -> int:
        """How many multipliers lie outside the unit circle."""
        return int(np.count_nonzero(self.growth > 0))


@dataclass(frozen=True)
class PeriodicProblem:
    """The orbits along one parameter, from `low` to `high`, with the other one `fixed`."""

    system: ForcedSystem
    swept: str  # "amplitude" or "frequency"
    low: float
    high: float
    fixed: float
    tolerance: float

    def sine(self, p: float) -> tuple[float, float]:
        """The amplitude and the frequency."""
        return (float(p), self.fixed) if self.swept == "amplitude" else (self.fixed, float(p))

    def span(self, p: float) -> float:
        """The change of the parameter that counts as the whole range, seen from p."""
        if self.swept == "frequency":
            return p * float(np.log(self.high / self.low))
        return self.high - self.low if p >= self.low else self.high

    def period(self, point: OrbitVector) -> float:
        """The time after which the orbit repeats."""
        return 2 * np.pi * point.mesh.cycles / self.sine(point.p)[1]

    def level(self, orbit: Orbit) -> float:
        """More than 1 if the orbit leaves a surrogate's region, at or between its samples."""
        return 1.001 * self.system.level(orbit.point.at(orbit.point.mesh.split(16).edges))

    def _stages(self, point: OrbitVector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the collocation points: the states as rows, sin ωt, and the intervals' durations."""
        wave = np.sin(2 * np.pi * point.mesh.times.ravel())
        durations = point.mesh.widths[:, None, None] * 2 * np.pi / self.sine(point.p)[1]
        return point.x.reshape(len(wave), -1), wave, durations

    def residual(self, point: OrbitVector) -> np.ndarray:
        """h (dx/dt − F) at the collocation points."""
        rows, wave, durations = self._stages(point)
        rate = self.system.rhs(rows, self.sine(point.p)[0] * wave).reshape(point.x.shape)
        return SLOPES @ (point.x - starts(point.x)) - durations * rate

    def linearised(
        self, point: OrbitVector, residual: np.ndarray, size: np.ndarray
    ) -> Linearisation:
        """The derivative of `residual`, for states in units of `size` and p in units of `span`."""
        system = self.system
        (rows, wave, durations) = self._stages(point)
        w = self.sine(point.p)[0] * wave
        entries = system.by_state(rows, w) * (size[system.columns] / size[system.rows])
        entries = durations * entries.reshape(len(durations), STAGES, -1)
        if self.swept == "amplitude":
            by_amplitude = system.by_input(rows, w) * wave[:, None]
            by_parameter = -durations * by_amplitude.reshape(point.x.shape)
        else:
            by_parameter = (SLOPES @ (point.x - starts(point.x)) - residual) / point.p
        if not all(np.isfinite(part).all() for part in (residual, entries, by_parameter)):
            raise SolveFailed
        by_parameter = by_parameter * self.span(point.p) / size
        return linearisation(entries, system.rows, system.columns, by_parameter)

    def correct(self, guess: OrbitVector, normal: OrbitVector, iterations: int = 8) -> Orbit:
        """The orbit on the plane through `guess` with this normal; normal · tangent = 1."""
        point = guess
        last = np.inf
        for _ in range(iterations):
            if self.sine(point.p)[1] <= 0:
                break
            size = self.system.size(point.x)
            span = self.span(point.p)
            residual = self.residual(point)
            linear = self.linearised(point, residual, size)
            plane = normal.x[:, -1] * size, normal.p * span
            length = float(np.sqrt(np.vdot(plane[0], plane[0]) + plane[1] ** 2))
            plane = plane[0] / length, plane[1] / length
            dx, dp = linear.solve(residual / size, *plane, 0.0)
            dp = dp if plane[0].any() else 0.0
            point = point.plus(1, OrbitVector(point.mesh, dx * size, dp * span))
            change = max(np.abs(dx).max(), abs(dp))
            overall = np.abs(dx * size / (size + np.abs(self.system.equilibrium))).max()
            stuck = change > last / 2 and overall < _NOISE and abs(dp) * span < _NOISE * self.high
            if change < _CONVERGED or stuck:
                tx, tp = linear.solve(np.zeros_like(dx), *plane, 1 / length)
                values = linear.floquet()[0].astype(complex)
                multipliers = values[np.lexsort((-values.imag, -np.abs(values)))]
                tangent = OrbitVector(point.mesh, tx * size, tp * span)
                return Orbit(point, tangent, multipliers, abs(dp) * span, linear.exponents())
            if not change < max(2 * last, 1e3 * _NOISE):
                break
            last = change
        raise SolveFailed

    def mode(self, orbit: Orbit, multiplier: int) -> np.ndarray:
        """Over one period, the perturbation whose multiplier is nearest this real one."""
        point = orbit.point
        size = self.system.size(orbit.point.x)
        residual = self.residual(point)
        linear = self.linearised(point, residual, size)
        linear.solve(residual / size, orbit.tangent.x[:, -1] / size, 1.0, 0.0)
        values, vectors = linear.floquet()
        vector = vectors[:, np.abs(values - multiplier).argmin()]
        return linear.carry((vector / vector[np.abs(vector).argmax()]).real) * size

    def _least_density(self, point: OrbitVector, exponents: np.ndarray | None) -> np.ndarray:
        """The intervals a cycle that the multipliers need, however smooth the orbit is.

        Every perturbation that outlasts a cycle must be resolved. So must the slowest decay, if
        perturbations grow along another part of the orbit: the multiplier is their balance.
        """
        widths = point.mesh.widths[:, None]
        at_rest = self.system.eigenvalues * 2 * np.pi / self.sine(point.p)[1]
        rates = at_rest + 0 * widths if exponents is None else exponents / widths
        leading = rates.real.max(axis=1, keepdims=True)
        grows = np.sum(np.maximum(leading, 0) * widths) > 3
        lasting = (rates.real > -3) | (grows & (rates.real == leading))
        density = np.abs(rates * lasting).max(axis=1) / 1.5
        return np.clip(density, _MIN_INTERVALS, _MAX_INTERVALS // 2)

    def better_mesh(self, orbit: Orbit) -> Mesh | None:
        """A mesh that meets the tolerance with few intervals, or None if the present one does."""
        point = orbit.point
        mesh = orbit.point.mesh
        least = self._least_density(point, orbit.exponents)
        excess = interval_errors(point.x, self.system.size(point.x)) / self.tolerance
        better = mesh.adapted(6 * excess, least, _MAX_INTERVALS)
        coarse = excess.max() > 1 or (mesh.widths * least).max() > 2
        return better if coarse or len(better.widths) < 0.6 * len(mesh.widths) else None

    def misses_modes(self) -> bool:
        """Whether some oscillation outlasts a cycle, yet may be too fast for the mesh."""
        eigenvalues = self.system.eigenvalues
        n = len(self.system.equilibrium)
        slowest, fastest = (self.sine(p)[1] for p in (self.low, self.high))
        lasting = eigenvalues[2 * np.pi * eigenvalues.real > -3 * fastest]
        frequency = np.maximum(slowest, -2 * np.pi * lasting.real / 3)  # from which each one lasts
        too_fast = 2 * np.pi * lasting.imag / frequency > _MAX_INTERVALS
        unlisted = len(lasting) == len(eigenvalues) < n and n > DENSE_UP_TO and lasting[-1].imag
        return bool(too_fast.any() or unlisted)

    def at_rest(self) -> Orbit:
        """The orbit at amplitude zero."""
        point = OrbitVector(
            Mesh(np.array([0.0, 1.0])), np.tile(self.system.equilibrium, (1, STAGES, 1)), 0.0
        )
        mesh = point.mesh.split(int(np.ceil(self._least_density(point, None)[0])))
        point = OrbitVector(mesh, np.repeat(point.x, len(mesh.widths), axis=0), 0.0)
        return self.correct(point, point.parameter_axis())

    @cached_property
    def expected_swing(self) -> np.ndarray:
        """In an amplitude sweep, the swing that the rest state's Jacobian predicts part-way."""
        scale = self.system.scale
        if self.swept == "frequency":
            return 0 * scale
        origin = self.at_rest().point
        residual = self.residual(origin)
        push = np.nan_to_num(self.residual(replace(origin, p=self.high / 3)) - residual, posinf=0)
        linear = self.linearised(origin, residual, scale)
        response, _ = linear.solve(push / scale, 0 * origin.x[:, -1], 1.0, 0.0)
        return np.abs(response).max(axis=(0, 1)) * scale
