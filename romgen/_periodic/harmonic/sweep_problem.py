"""A sweep whose orbits come from harmonic balance, for a structure with many lasting modes.

Collocation must resolve each of those modes in every step of Newton's method. Here only the
multipliers need that, once for each orbit. The mesh is even, and its edges are the samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romgen._numerics import at_phases, is_resonant
from romgen._periodic.continuation.mesh import STAGES, Mesh
from romgen._periodic.continuation.orbits import Orbit, OrbitVector, PeriodicProblem, largest_first
from romgen._periodic.harmonic.balance import SAMPLE_COUNTS, Balance
from romgen._periodic.harmonic.samples import LOG_FREQUENCY, SIZE, Harmonic
from romgen._periodic.system import ForcedSystem

_FEW_STATES = 12  # up to which collocation is quick, whatever it must resolve
_COUNTS = (*SAMPLE_COUNTS[1:], 91, 129)  # of the samples in one cycle
_MARGIN = 4  # fewer samples are taken only if they would be this far within the tolerance
# The intervals for the multipliers, times the states squared, and the least that are always taken.
# A mode that they do not resolve is damped, and so taken to be stable.
_FLOQUET_WORK = 16_000
_FLOQUET_INTERVALS = 12


def suits_balance(system: ForcedSystem) -> bool:
    """Whether a system is large and smooth, and has several lightly damped modes."""
    n_resonances = int(is_resonant(system.eigenvalues).sum()) // 2
    return len(system.equilibrium) > _FEW_STATES and n_resonances > 1 and not system.has_kinks


def _even(cycles: int, count: int) -> Mesh:
    return Mesh(np.linspace(0, cycles, count + 1))


@dataclass(frozen=True)
class BalancedProblem(PeriodicProblem):
    """The same orbits as a `PeriodicProblem`'s."""

    @property
    def _balance(self) -> Balance:
        return Balance(self.system, self.offset)

    @property
    def _free(self) -> int:
        return SIZE if self.swept == "amplitude" else LOG_FREQUENCY

    def _harmonic(self, vector: OrbitVector) -> Harmonic:
        amplitude, frequency = self.sine(vector.p)
        samples = np.roll(vector.x[:, -1], 1, axis=0) - self.system.equilibrium
        return Harmonic(samples, np.array([amplitude, np.log(frequency)]), vector.mesh.cycles)

    @staticmethod
    def _at_stages(harmonic: Harmonic, mesh: Mesh) -> np.ndarray:
        angles = 2 * np.pi * mesh.times.ravel() / mesh.cycles
        return at_phases(harmonic.x, angles).reshape(len(mesh.widths), STAGES, -1)

    def correct(self, guess: OrbitVector, normal: OrbitVector) -> Orbit:
        mesh = guess.mesh
        start = self._harmonic(guess)
        slope = 1.0 if self._free == SIZE else guess.p  # of p, by the balance's own parameter
        across = len(start.x) * np.roll(normal.x[:, -1], 1, axis=0)
        plane = replace(start, x=across, p=normal.p * slope * np.eye(2)[self._free])
        orbit, tangent = self._balance.correct(start, plane, self._free)
        p = guess.p
        if across.any():
            p = orbit.p[SIZE] if self._free == SIZE else orbit.frequency
        vector = OrbitVector(mesh, self.system.equilibrium + self._at_stages(orbit, mesh), float(p))
        direction = OrbitVector(mesh, self._at_stages(tangent, mesh), slope * tangent.p[self._free])
        return Orbit(vector, direction, self.multipliers(orbit, vector.p), noise=0.0)

    @cached_property
    def _floquet_intervals(self) -> int:
        """In one cycle. They are the same all along a branch, so that no multiplier jumps."""
        n = len(self.system.equilibrium)
        at_rest = OrbitVector(_even(1, 1), np.zeros((1, STAGES, n)), self.low)
        (wanted,) = self.min_density(at_rest, None)
        return int(max(min(wanted, _FLOQUET_WORK / n**2), _FLOQUET_INTERVALS))

    def multipliers(self, orbit: Harmonic, p: float) -> np.ndarray:
        """Floquet's, of the orbit at this value of the swept parameter."""
        mesh = _even(orbit.cycles, max(orbit.cycles * self._floquet_intervals, len(orbit.x) // 2))
        vector = OrbitVector(mesh, self.system.equilibrium + self._at_stages(orbit, mesh), p)
        linear = self.linearised(vector, np.zeros_like(vector.x), self._balance.sizes(orbit))
        return largest_first(linear.floquet()[0])

    def error_ratios(self, vector: OrbitVector) -> np.ndarray:
        return self._balance.tails(self._harmonic(vector))[-1:] / self.tolerance

    def better_mesh(self, orbit: Orbit) -> Mesh | None:
        cycles = orbit.vector.mesh.cycles
        own = len(orbit.vector.mesh.widths)
        tails = self._balance.tails(self._harmonic(orbit.vector)) / self.tolerance
        counts = [cycles * count for count in _COUNTS]
        if tails[-1] > 1:
            better = [count for count in counts if count > own]
        else:
            better = [c for c in counts if c < own and _MARGIN * tails[c // 2 :].max() < 1]
        return _even(cycles, better[0]) if better else None

    def at_fixed_point(self) -> Orbit:
        states = np.tile(self.system.equilibrium, (_COUNTS[0], STAGES, 1))
        guess = OrbitVector(_even(1, _COUNTS[0]), states, 0.0)
        return self.correct(guess, guess.parameter_axis())

    @cached_property
    def expected_swing(self) -> np.ndarray:
        if self.swept == "frequency":
            return np.zeros_like(self.system.scale)
        return np.abs(self.at_fixed_point().tangent.x).max(axis=(0, 1)) * self.high / 3
