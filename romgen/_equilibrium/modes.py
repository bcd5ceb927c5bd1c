"""The slow modes, and how many of them the spectral gap calls for."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from romgen._equilibrium.equilibrium import Equilibrium
from romgen._numerics import Spectrum
from surrogates import RomgenError

MAX_DIMENSIONS = 4
CLEAR_GAP = 2.0
USABLE_GAP = 1.1
_NO_GAP = 1 + 1e-6


@dataclass(frozen=True)
class Modes:
    """Real eigenvalues, and the members of pairs with Im λ > 0, on the independent states.

    Expanded to the full state, a right eigenvector has unit length and its largest entry is real
    and positive. left[k] · right[k] = 1, with no conjugation.
    """

    eigenvalues: np.ndarray  # (n_modes,)
    right: np.ndarray  # (n_modes, n_states)
    left: np.ndarray  # (n_modes, n_states)
    gap: float  # Re λ of the first mode left out, over that of the last one kept

    @property
    def paired(self) -> np.ndarray:
        """Which modes stand for a complex pair."""
        return self.eigenvalues.imag > 0

    @property
    def dimension(self) -> int:
        """The real dimension of the slow manifold."""
        return len(self.eigenvalues) + int(self.paired.sum())

    @property
    def real_left(self) -> np.ndarray:
        """W, (dimension, n_states): the real parts of ψ, then the pairs' imaginary parts."""
        return np.vstack([self.left.real, self.left[self.paired].imag])

    @property
    def real_right(self) -> np.ndarray:
        """V, (n_states, dimension), with W V = 1."""
        right = self.right * np.where(self.paired, 2, 1)[:, None]
        return np.vstack([right.real, -right[self.paired].imag]).T


def spectral_gaps(eigenvalues: np.ndarray) -> dict[int, float]:
    """The gap after each dimension that splits no pair; infinite if no state is left out."""
    rates = np.append(-eigenvalues.real, np.inf)
    return {
        dimension: float(rates[dimension] / rates[dimension - 1])
        for dimension in range(1, min(MAX_DIMENSIONS, len(eigenvalues)) + 1)
        if eigenvalues[dimension - 1].imag <= 0
    }


def ranked_dimensions(eigenvalues: np.ndarray) -> list[int]:
    """The usable dimensions, best first: clear gaps by dimension, then the others by width."""
    gaps = spectral_gaps(eigenvalues)
    usable = [dimension for dimension, gap in gaps.items() if gap >= USABLE_GAP]
    if not usable:
        listed = ", ".join(f"{gap:.3g} after {dimension}" for dimension, gap in gaps.items())
        raise RomgenError(
            f"There is no usable spectral gap within {MAX_DIMENSIONS} dimensions: the ratios of "
            f"decay rates are {listed}, and {USABLE_GAP} is needed. Choose parameters that "
            "separate the time scales, or force a choice with `dimension` (--dimension)."
        )
    return sorted(usable, key=lambda dimension: (-min(gaps[dimension], CLEAR_GAP), dimension))


def higher_dimensions(eigenvalues: np.ndarray, dimension: int) -> list[int]:
    """The usable dimensions above this one, best first."""
    if max(spectral_gaps(eigenvalues).values()) < USABLE_GAP:
        return []
    return [option for option in ranked_dimensions(eigenvalues) if option > dimension]


def _check_dimension(dimension: int, eigenvalues: np.ndarray) -> None:
    gaps = spectral_gaps(eigenvalues)
    allowed = " or ".join(str(option) for option, gap in gaps.items() if gap > _NO_GAP)
    remedy = f"Use dimension {allowed}." if allowed else "Choose parameters that separate them."
    most = min(MAX_DIMENSIONS, len(eigenvalues))
    if not isinstance(dimension, Integral) or not 1 <= dimension <= most:
        raise RomgenError(f"The dimension {dimension!r} is not from 1 to {most}. {remedy}")
    if dimension not in gaps:
        value = eigenvalues[dimension - 1]
        raise RomgenError(
            f"Dimension {dimension} splits the complex pair {value.real:.4g} ± {value.imag:.4g}i. "
            + remedy
        )
    if gaps[dimension] <= _NO_GAP:
        raise RomgenError(
            f"There is no spectral gap after dimension {dimension}: the modes on either side "
            f"decay at the same rate. {remedy}"
        )


def slow_modes(equilibrium: Equilibrium, spectrum: Spectrum, dimension: int | None = None) -> Modes:
    """The modes of the slow manifold of this dimension, or of the best one."""
    if dimension is None:
        dimension = ranked_dimensions(spectrum.eigenvalues)[0]
    _check_dimension(dimension, spectrum.eigenvalues)
    chosen = np.flatnonzero(spectrum.eigenvalues[:dimension].imag >= 0)
    full = spectrum.right[chosen] @ equilibrium.link_matrix.T
    sizes = np.abs(full)
    # Of entries that are equal by symmetry the first is taken, whatever the rounding.
    largest = np.argmax(sizes >= (1 - 1e-9) * sizes.max(axis=1, keepdims=True), axis=1)
    phase = np.sign(full[np.arange(len(chosen)), largest])
    factor = (np.linalg.norm(full, axis=1) * phase)[:, None]
    return Modes(
        spectrum.eigenvalues[chosen],
        spectrum.right[chosen] / factor,
        spectrum.left[chosen] * factor,
        spectral_gaps(spectrum.eigenvalues)[dimension],
    )
