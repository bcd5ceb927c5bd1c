"""One periodic orbit, by collocation at evenly spaced phases and Newton's method.

    ω E dx/dθ = F(x, s (offset + sin θ))

The size s of the input and the logarithm of ω are the two parameters. The cost does not depend on
the damping, nor on how fast the modes outside the band are.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from romgen._numerics import at_phases, differentiation_matrix, factorize, harmonics, phases
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.system import ForcedSystem

SIZE, LOG_FREQUENCY = 0, 1  # the parameters
SAMPLE_COUNTS = (9, 15, 21, 31, 45, 65)  # in one cycle of the input
RESOLVED = 2e-5  # of the orbit's size: the last two harmonics, whose square is about the error

_DENSE_UP_TO = 400  # unknowns, beyond which GMRES is quicker than a dense solve
_GMRES_TOLERANCE = 1e-6
_GMRES_STEPS = 150
_MAX_UNSOLVED = 1e-2  # the relative residual after GMRES at which Newton's method still converges
_MAX_ITERATIONS = 7  # where more are needed, a shorter step is cheaper
_CONVERGED = 1e-5  # Newton's last change, relative to the orbit; the error is near its square
_NOISE = 1e-3  # rounding in a fine mesh can stop Newton's method this far from the solution
_SHARE_OF_MOTION = 0.03  # of the largest swing: the floor under each state's size


@dataclass(frozen=True)
class Harmonic:
    """States at evenly spaced phases, less the fixed point, and the parameters; or their change."""

    x: np.ndarray  # (sample, state)
    p: np.ndarray  # (2,)
    cycles: int = 1  # of the input, in one period

    @property
    def frequency(self) -> float:
        """That of the input."""
        return float(np.exp(self.p[LOG_FREQUENCY]))

    @property
    def wave(self) -> np.ndarray:
        """sin θ at the samples."""
        return np.sin(self.cycles * phases(len(self.x)))

    def plus(self, factor: float, other: "Harmonic") -> "Harmonic":
        """self + factor · other, at the samples of self."""
        change = other.resampled(len(self.x)).x
        return replace(self, x=self.x + factor * change, p=self.p + factor * other.p)

    def times(self, factor: float) -> "Harmonic":
        """factor · self."""
        return replace(self, x=factor * self.x, p=factor * self.p)

    def dot(self, other: "Harmonic") -> float:
        """The mean over the samples of the states' products, plus the parameters' products."""
        return float(
            np.vdot(self.x, other.resampled(len(self.x)).x) / len(self.x) + self.p @ other.p
        )

    def resampled(self, count: int) -> "Harmonic":
        """The same functions at another number of samples."""
        return self if count == len(self.x) else replace(self, x=at_phases(self.x, phases(count)))

    def doubled(self) -> "Harmonic":
        """The same orbit, taken over two of its periods."""
        return Harmonic(at_phases(self.x, 2 * phases(2 * len(self.x) - 1)), self.p, 2 * self.cycles)

    def axis(self, parameter: int) -> "Harmonic":
        """The direction in which only one parameter grows."""
        return replace(self, x=np.zeros_like(self.x), p=np.eye(2)[parameter])


@dataclass(frozen=True)
class Balance:
    """The equations of a system's orbits."""

    system: ForcedSystem
    offset: float = 0.0  # of the sine's middle, in amplitudes

    def inputs(self, orbit: Harmonic) -> np.ndarray:
        """w at the samples."""
        return orbit.p[SIZE] * (self.offset + orbit.wave)

    def outputs(self, orbit: Harmonic) -> np.ndarray:
        """y at the samples."""
        return self.system.output(self.system.equilibrium + orbit.x, self.inputs(orbit))

    def sizes(self, orbit: Harmonic) -> np.ndarray:
        """A size for each state, such that the orbit has about unit length in these units."""
        scale = self.system.scale
        swing = np.abs(orbit.x).max(axis=0)
        motion = (swing / scale).max()
        if not motion:
            return scale
        sizes = swing + _SHARE_OF_MOTION * motion * scale
        return sizes * np.linalg.norm(orbit.x / sizes) / np.sqrt(len(orbit.x))

    def tails(self, orbit: Harmonic) -> np.ndarray:
        """For each harmonic, the larger of it and the one before, relative to the orbit."""
        lengths = np.linalg.norm(harmonics(orbit.x / self.sizes(orbit)), axis=1)
        return np.maximum(lengths, np.roll(lengths, 1))

    def correct(self, guess: Harmonic, normal: Harmonic, free: int) -> tuple[Harmonic, Harmonic]:
        """The orbit on the plane through `guess`, and its branch's tangent, with normal · it = 1.

        `free` is the parameter that may change.
        """
        orbit = guess
        last_change = np.inf
        for _ in range(_MAX_ITERATIONS):
            linear = _Linearised(self, orbit, normal, free)
            step = linear.solve(linear.residual, 0.0)
            orbit = orbit.plus(1, step)
            length = np.linalg.norm(step.x / linear.sizes) / np.sqrt(len(step.x))
            change = max(length, abs(step.p[free]))
            if change < _CONVERGED or last_change / 2 < change < _NOISE:
                return orbit, linear.solve(np.zeros_like(orbit.x), 1.0)
            if not change < min(2 * last_change, 2):  # diverging, or NaN
                break
            last_change = change
        raise SolveFailed

    def linear_response(self, rest: Harmonic) -> Harmonic:
        """The slope of the orbit by the input's size, at the fixed point."""
        return _Linearised(self, rest, rest.axis(SIZE), SIZE).solve(rest.x, 1.0)

    def sensitivity(self, orbit: Harmonic) -> float:
        """The orbit's relative change for a relative change of the input. It is large at a fold."""
        linear = _Linearised(self, orbit, orbit.axis(SIZE), SIZE)
        try:
            change = linear.solve(np.zeros_like(orbit.x), orbit.p[SIZE])
        except SolveFailed:
            return np.inf
        return float(np.linalg.norm(change.x / linear.sizes) / np.sqrt(len(orbit.x)))


class _Linearised:
    """Newton's equations about an orbit, with one more for the plane that the orbit lies on."""

    def __init__(self, balance: Balance, orbit: Harmonic, normal: Harmonic, free: int) -> None:
        system = balance.system
        count = len(orbit.x)
        x = system.equilibrium + orbit.x
        w = balance.inputs(orbit)
        self._system = system
        self._orbit = orbit
        self._free = free
        self._rate = orbit.frequency / orbit.cycles
        inertia = self._rate * differentiation_matrix(count) @ (system.mass @ orbit.x.T).T
        self.residual = system.rhs(x, w) - inertia
        self._entries = system.by_state(x, w)
        self._by_parameter = inertia
        if free == SIZE:
            self._by_parameter = -system.by_input(x, w) * (balance.offset + orbit.wave)[:, None]
        parts = self.residual, self._entries, self._by_parameter
        if not all(np.isfinite(part).all() for part in parts):
            raise SolveFailed
        self.sizes = balance.sizes(orbit)
        plane = np.append(normal.resampled(count).x * self.sizes / count, normal.p[free])
        self._plane_length = float(np.linalg.norm(plane))
        self._plane = plane / self._plane_length

    def solve(self, residual: np.ndarray, gap: float) -> Harmonic:
        """The change that cancels a residual, and moves the orbit this far across the plane."""
        solver = self._dense if residual.size <= _DENSE_UP_TO else self._iterative
        try:
            solution = solver(residual, gap / self._plane_length)
        except np.linalg.LinAlgError as error:
            raise SolveFailed from error
        x = solution[:-1].reshape(residual.shape) * self.sizes
        is_held = not self._plane[:-1].any()  # the plane fixes the parameter, which must stay exact
        change = gap / (self._plane_length * self._plane[-1]) if is_held else solution[-1]
        return replace(self._orbit, x=x, p=change * np.eye(2)[self._free])

    @cached_property
    def _matrix(self) -> np.ndarray:
        system = self._system
        count, n = self._orbit.x.shape
        blocks = np.kron(self._rate * differentiation_matrix(count), system.mass.toarray())
        first = n * np.arange(count)[:, None]
        blocks[first + system.rows, first + system.columns] -= self._entries
        sizes = np.tile(self.sizes, count)
        rows = np.column_stack([blocks * sizes, self._by_parameter.ravel()])
        return np.vstack([rows / (self._rate * sizes[:, None]), self._plane])

    def _dense(self, residual: np.ndarray, gap: float) -> np.ndarray:
        return np.linalg.solve(self._matrix, np.append(residual / (self._rate * self.sizes), gap))

    @cached_property
    def _preconditioned(self) -> tuple[LinearOperator, LinearOperator]:
        """The inverse of the equations with ∂F/∂x at its mean, and that times the equations.

        The mean couples no harmonics, so it takes one sparse factorisation of the model's size for
        each. What is left changes only the few modes that the nonlinear terms act on.
        """
        system = self._system
        count, n = self._orbit.x.shape
        mean = self._entries.mean(axis=0)

        def block_diagonal(entries: np.ndarray) -> sparse.csr_array:
            first = n * np.arange(len(entries))[:, None]
            places = (first + system.rows).ravel(), (first + system.columns).ravel()
            return sparse.csr_array((entries.ravel(), places), shape=(n * len(entries),) * 2)

        orders = np.arange(count // 2 + 1)
        orders[2 * orders == count] = 0  # that harmonic has no slope at the samples
        inertia = sparse.kron(sparse.diags_array(1j * self._rate * orders), system.mass)
        solve = factorize(inertia - block_diagonal(np.tile(mean, (len(orders), 1))))
        variation = block_diagonal((self._entries - mean) * self.sizes[system.columns])

        def inverse(forces: np.ndarray) -> np.ndarray:
            coefficients = solve(np.fft.rfft(forces.reshape(count, n), axis=0).ravel())
            return (np.fft.irfft(coefficients.reshape(-1, n), count, axis=0) / self.sizes).ravel()

        by_parameter = inverse(self._by_parameter)
        unit = float(np.linalg.norm(by_parameter)) or 1.0
        self._parameter_unit = max(unit / np.sqrt(count), 1.0)

        def equations(unknowns: np.ndarray) -> np.ndarray:
            x = unknowns[:-1]
            change = unknowns[-1] / self._parameter_unit
            across = self._plane[:-1] @ x + self._plane[-1] * change
            return np.append(x - inverse(variation @ x) + change * by_parameter, across)

        size = count * n
        return (
            LinearOperator((size, size), inverse, dtype=float),
            LinearOperator((size + 1, size + 1), equations, dtype=float),
        )

    def _iterative(self, residual: np.ndarray, gap: float) -> np.ndarray:
        inverse, equations = self._preconditioned
        right = np.append(inverse @ residual.ravel(), gap)
        solution, _ = gmres(
            equations, right, rtol=_GMRES_TOLERANCE, restart=_GMRES_STEPS, maxiter=1
        )
        unsolved = np.linalg.norm(equations @ solution - right)
        if not unsolved <= _MAX_UNSOLVED * np.linalg.norm(right):
            raise SolveFailed
        solution[-1] /= self._parameter_unit
        return solution
