"""Which modes ring in the periodic orbits: those that the input drives, and those that they drive.

A mode is a function of the others for as long as none of their harmonics comes near its frequency.
Where one passes through it, the manifold of the others has a pole, and the mode needs coordinates
of its own. That matters only if the mode is coupled: it shows in an output, or it pushes back.
"""

from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import Equilibrium
from romgen._numerics import Spectrum, harmonics, phases
from romgen._runs import VISIBLE_SHARE, Run

_MAX_ORDER = 3  # of an internal resonance. A higher harmonic is too weak to be worth two states.
_NEAR = 0.1  # relative: a harmonic this near to a mode's frequency may make it ring
_DRIVEN_NEAR = 0.5  # and the input's own, since the resonance bends
_MAX_DAMPING = 0.3  # a mode with a higher damping ratio does not ring
_DRIVEN_SHARE = 0.2  # of an output's largest swing
_PUSH = 0.1  # of a driven mode's damping force: a smaller push back hardly moves its peak
_LARGE = 0.5  # of the largest orbit: these span the frequencies that the manifold must cover
_CROSSED = 0.4  # of that span: a pole this near to it cannot be resolved


@dataclass(frozen=True)
class _Orbit:
    """One period, without its last sample."""

    x: np.ndarray  # (sample, state): offsets from the fixed point
    frequency: float  # of the period, which may hold two cycles of the input
    cycles: int

    @classmethod
    def of(cls, run: Run, n_states: int) -> "_Orbit":
        strengths = np.abs(harmonics(run.inputs[1:]))[1:].max(axis=1)
        x = run.x[:-1] @ run.state_basis[:, :n_states]
        return cls(x, 2 * np.pi / run.t[-1], 1 + int(np.argmax(strengths)))


class _Ringing:
    """The modes' motions in the orbits."""

    def __init__(self, equilibrium: Equilibrium, spectrum: Spectrum, runs: list[Run]) -> None:
        self._equilibrium = equilibrium
        self._spectrum = spectrum
        self._orbits = [_Orbit.of(run, len(equilibrium.x)) for run in runs]
        self._by_state = equilibrium.equations.output_jacobians(equilibrium.x, equilibrium.u)[0]
        swings = [np.abs(self._by_state @ orbit.x.T).max(axis=1) for orbit in self._orbits]
        self._swings = np.max(swings, axis=0)

    def amplitude(self, mode: int, orbit: _Orbit, harmonic: int) -> complex:
        """c, where the mode's part of that harmonic is 2 Re(c v exp(i k θ))."""
        return complex(harmonics(orbit.x)[harmonic] @ self._spectrum.left[mode] / 2)

    def strongest(self, mode: int, is_driven: bool) -> tuple[_Orbit, int, complex] | None:
        """The orbit and the harmonic in which the mode rings most, with its amplitude there."""
        own = self._spectrum.eigenvalues[mode].imag
        cases = []
        for orbit in self._orbits:
            harmonic = max(1, round(own / orbit.frequency))
            highest = orbit.cycles * (1 if is_driven else _MAX_ORDER)
            reach = _DRIVEN_NEAR if is_driven else _NEAR
            if harmonic <= highest and abs(harmonic * orbit.frequency / own - 1) < reach:
                cases.append((orbit, harmonic, self.amplitude(mode, orbit, harmonic)))
        return max(cases, key=lambda case: abs(case[2]), default=None)

    def share(self, mode: int, amplitude: complex) -> float:
        """Of the output in which a motion of the mode shows most."""
        shown = 2 * np.abs(amplitude * (self._by_state @ self._spectrum.right[mode]))
        return float(np.max(shown / (self._swings + 1e-6 * self._swings.max() + 1e-300)))

    def _push(self, mode: int, orbit: _Orbit, harmonic: int, amplitude: complex, on: int) -> float:
        """The force of a mode's motion on another mode, over that one's damping force."""
        equilibrium = self._equilibrium
        spectrum = self._spectrum
        turns = np.exp(1j * harmonic * phases(len(orbit.x)))
        motion = 2 * np.outer(amplitude * turns, spectrum.right[mode]).real
        x = equilibrium.x + orbit.x
        with_it, without = (
            equilibrium.equations.rhs(each, equilibrium.u) for each in (x, x - motion)
        )
        own = max(1, round(spectrum.eigenvalues[on].imag / orbit.frequency))
        own = min(own, len(orbit.x) // 2)
        force = harmonics(np.nan_to_num(with_it - without))[own] @ spectrum.left[on] / 2
        damping = spectrum.eigenvalues[on].real * self.amplitude(on, orbit, own)
        return float(abs(force) / (abs(damping) + 1e-300))

    def coupling(
        self, mode: int, orbit: _Orbit, harmonic: int, amplitude: complex, kept: list[int]
    ) -> tuple[float, bool]:
        """Above 1 if the mode matters to those that are kept; and whether they cross it."""
        eigenvalues = self._spectrum.eigenvalues
        pushes = [self._push(mode, orbit, harmonic, amplitude, on=main) for main in kept]
        main = kept[int(np.argmax(pushes))]
        strength = max(max(pushes) / _PUSH, self.share(mode, amplitude) / VISIBLE_SHARE)
        ratio = harmonic / max(1, round(eigenvalues[main].imag / orbit.frequency))
        return strength, self.is_in_band(mode) or ratio < 1 or self._is_crossed(mode, ratio, main)

    def is_in_band(self, mode: int) -> bool:
        """Whether the orbits' frequencies pass through the mode's."""
        swept = [orbit.frequency * orbit.cycles for orbit in self._orbits]
        return bool(min(swept) <= self._spectrum.eigenvalues[mode].imag <= max(swept))

    def _is_crossed(self, mode: int, ratio: float, main: int) -> bool:
        """Whether this multiple of the main mode's frequency passes the mode's, as it bends."""
        eigenvalues = self._spectrum.eigenvalues
        sizes = np.array(
            [np.abs(orbit.x @ self._spectrum.left[main]).max() for orbit in self._orbits]
        )
        frequencies = [
            orbit.frequency * max(1, round(eigenvalues[main].imag / orbit.frequency))
            for orbit, size in zip(self._orbits, sizes, strict=True)
            if size > _LARGE * sizes.max()
        ]
        low, high = ratio * np.sort([eigenvalues[main].imag, *frequencies])[[0, -1]]
        nearest = complex(
            ratio * eigenvalues[main].real, np.clip(eigenvalues[mode].imag, low, high)
        )
        return bool(abs(eigenvalues[mode] - nearest) < _CROSSED * (high - low - nearest.real))


def ringing_modes(
    equilibrium: Equilibrium, spectrum: Spectrum, orbits: list[Run]
) -> tuple[list[int], list[int], list[int]]:
    """Positions in the spectrum, with the strongest first in each of three lists.

    They are the modes that the input drives, the coupled modes that a harmonic of theirs crosses,
    and those that one only comes near.
    """
    if not orbits:
        return [], [], []
    ringing = _Ringing(equilibrium, spectrum, orbits)
    eigenvalues = spectrum.eigenvalues[: len(spectrum.right)]
    modes = np.flatnonzero(-eigenvalues.real < _MAX_DAMPING * eigenvalues.imag).tolist()
    cases = {mode: ringing.strongest(mode, is_driven=True) for mode in modes}
    shares = {mode: ringing.share(mode, case[2]) for mode, case in cases.items() if case}
    # Beside the strongest, a mode outside the band only follows the input, however much it shows.
    shown = sorted((m for m in shares if shares[m] > _DRIVEN_SHARE), key=lambda m: -shares[m])
    driven = shown[:1] + [mode for mode in shown[1:] if ringing.is_in_band(mode)]
    crossed: list[int] = []
    near: list[int] = []
    others = {
        mode: ringing.strongest(mode, is_driven=False) for mode in modes if mode not in driven
    }
    # A mode may be coupled to the driven ones only through another, so the strongest goes first.
    while driven:
        kept = driven + crossed
        couplings = [
            (*ringing.coupling(mode, *case, kept), mode)
            for mode, case in others.items()
            if case and mode not in crossed + near
        ]
        strength, is_crossed, mode = max(couplings, default=(0, False, 0))
        if strength <= 1:
            break
        (crossed if is_crossed else near).append(mode)
    return driven, crossed, near
