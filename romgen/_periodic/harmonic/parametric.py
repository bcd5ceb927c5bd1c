"""Branches that are born where an orbit, or the input itself, excites a mode parametrically.

Along an orbit a mode obeys dψ/dt = a(t) ψ + c(t) conj(ψ). If its frequency is near m ω / 2, the
average over a cycle makes it grow where |c_m| > |mean(a) − i m ω / 2|. That places the bifurcation
well enough to start Newton's method on the new branch.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from romgen._numerics import Spectrum, harmonics, phases
from romgen._periodic.continuation.monodromy import SolveFailed
from romgen._periodic.harmonic.balance import Balance
from romgen._periodic.harmonic.path import Continuation, Path
from romgen._periodic.harmonic.samples import Harmonic

_NEAR = 0.3  # relative: a mode whose frequency is farther from m ω / 2 is not examined
_UNEXCITED = 1e-3  # of the orbit: a mode with a larger part in it is forced, and no branch is born
_SUBDIVISIONS = 32  # of a step, so that a narrow tongue is not passed over
# The first size of the new motion. Beside an orbit at rest nothing says what size is small.
_SEEDS_BESIDE_MOTION = (0.05,)
_SEEDS_BESIDE_REST = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
_MAX_SHIFT = 0.05  # of the range: a first orbit farther from the estimate was not a small one


class _Resonance:
    """One mode at m / 2 times the input's frequency."""

    def __init__(self, balance: Balance, spectrum: Spectrum, mode: int, order: int) -> None:
        self._balance = balance
        self._right = spectrum.right[mode]
        self._left = spectrum.left[mode]
        self._on_forces = balance.system.over_mass(self._left[None], transposed=True)[0]
        self._order = order

    def averages(self, orbit: Harmonic) -> np.ndarray:
        """mean(a) − i m ω / 2, and c_m."""
        system = self._balance.system
        entries = system.by_state(system.equilibrium + orbit.x, self._balance.inputs(orbit))
        weighted = entries * self._on_forces[system.rows]
        own = weighted @ self._right[system.columns]
        conjugate = weighted @ self._right[system.columns].conj()
        turns = np.exp(-1j * self._order * phases(len(orbit.x)))
        detuned = own.mean() - 0.5j * self._order * orbit.frequency
        return np.array([detuned, np.mean(conjugate * turns)])

    def motion(self, orbit: Harmonic, amplitude: complex) -> np.ndarray:
        """The states of the mode alone, at the orbit's samples."""
        angles = self._order * orbit.cycles / 2 * phases(len(orbit.x))
        return 2 * np.outer(amplitude * np.exp(1j * angles), self._right).real

    def amplitude(self, orbit: Harmonic) -> complex:
        """The complex amplitude of the mode in an orbit."""
        return complex(harmonics(orbit.x)[self._order * orbit.cycles // 2] @ self._left / 2)

    def vanishes(self, least: float, orbit: Harmonic, following: Harmonic) -> bool:
        """Whether the mode's amplitude passes through zero in a step, or falls below `least`."""
        after = self.amplitude(following)
        return abs(after) < least or (after * self.amplitude(orbit).conjugate()).real < 0

    def length(self, orbit: Harmonic, amplitude: complex) -> float:
        """The size of the mode's motion, relative to the orbit's."""
        relative = self.motion(orbit, amplitude) / self._balance.sizes(orbit)
        return float(np.linalg.norm(relative) / np.sqrt(len(orbit.x)))

    def is_forced(self, orbit: Harmonic) -> bool:
        """Whether the orbit holds this motion already."""
        return self._order == 2 and self.length(orbit, self.amplitude(orbit)) > _UNEXCITED

    def bifurcations(self, path: Path) -> Iterator[tuple[Harmonic, complex]]:
        """Each orbit at which the mode is neutral, and the phase that it has there."""
        averages = np.array([self.averages(orbit) for orbit in path.orbits])
        nodes = np.arange(len(averages))
        positions = np.arange(_SUBDIVISIONS * nodes[-1]) / _SUBDIVISIONS
        detuned, pumping = (np.interp(positions, nodes, column) for column in averages.T)
        for k in np.flatnonzero(np.diff(np.abs(pumping) > np.abs(detuned))):
            orbit = path.between(int(positions[k]), positions[k] % 1)
            if not self.is_forced(orbit):
                phase = np.exp(0.5j * np.angle(-pumping[k] / detuned[k]))
                yield (orbit.doubled() if self._order == 1 else orbit), phase


def _born(
    continuation: Continuation, resonance: _Resonance, orbit: Harmonic, phase: complex
) -> Path | None:
    """The branch that leaves a bifurcation, until it joins the old one again."""
    free = continuation.free
    unit = phase / resonance.length(orbit, phase)
    for size in _SEEDS_BESIDE_MOTION if orbit.x.any() else _SEEDS_BESIDE_REST:
        motion = replace(orbit, x=resonance.motion(orbit, size * unit), p=np.zeros(2))
        guess = orbit.plus(1, motion)
        normal = replace(motion, x=motion.x / continuation.balance.sizes(guess) ** 2)
        try:
            start, tangent = continuation.resolved(guess, normal)
        except SolveFailed:
            continue
        shift = abs(start.p[free] - orbit.p[free]) / (continuation.high - continuation.low)
        is_inside = continuation.low < start.p[free] < continuation.high
        if is_inside and (shift < _MAX_SHIFT or orbit.x.any()):
            has_joined = partial(resonance.vanishes, size * abs(unit) / 2)
            return continuation.follow(start, tangent, has_joined)
    return None


def born_branches(continuation: Continuation, path: Path, spectrum: Spectrum) -> list[Path]:
    """The branches of twice the period, or of a broken symmetry, that are born along a path."""
    frequencies = [orbit.frequency for orbit in path.orbits]
    own = spectrum.eigenvalues[: len(spectrum.right)].imag
    branches: list[Path] = []
    for order in (1, 2):
        is_near = own > (1 - _NEAR) * order * min(frequencies) / 2
        is_near &= own < (1 + _NEAR) * order * max(frequencies) / 2
        for mode in np.flatnonzero(is_near).tolist():
            resonance = _Resonance(continuation.balance, spectrum, mode, order)
            waiting = list(resonance.bifurcations(path))
            while waiting:
                if (branch := _born(continuation, resonance, *waiting.pop(0))) is None:
                    continue
                branches.append(branch)
                end = branch.orbits[-1].p[continuation.free]
                if waiting and branch.is_whole and continuation.low < end < continuation.high:
                    # It has joined the old branch again, at the nearest of the other bifurcations.
                    gaps = [abs(orbit.p[continuation.free] - end) for orbit, _ in waiting]
                    del waiting[int(np.argmin(gaps))]
    return branches
