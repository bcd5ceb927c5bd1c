"""The slow modes, and how many of them the spectral gap calls for."""

from dataclasses import dataclass

import numpy as np

from romgen._equilibrium.equilibrium import Equilibrium
from romgen._equilibrium.errors import eigenvalue_text
from romgen._numerics import Spectrum, least_damping_ratio
from romgen._support import whole_number
from surrogates import RomgenError

# The number of terms in a polynomial on the manifold grows exponentially with its dimension.
MAX_DIMENSIONS = 6
MAX_SLOW_DIMENSIONS = 4  # that are chosen for their gap. Only resonances are worth more.
# A spectral gap is the decay rate of the first mode left out, over that of the last one kept.
CLEAR_GAP = 2.0  # wide enough that a wider gap is not worth a higher dimension
USABLE_GAP = 1.1  # the narrowest that is chosen without being asked for
_NO_GAP = 1 + 1e-6  # the two rates are equal but for rounding, so no manifold is the slower
_EQUAL_ENTRIES = 1e-9  # entries of an eigenvector this close in size are equal by symmetry


@dataclass(frozen=True)
class Modes:
    """The modes that span the slow manifold at the fixed point, on the independent states.

    A real eigenvalue is one mode. So is a complex pair, held as its member with Im λ > 0.

    Expanded to the full state, a right eigenvector has unit length and its largest entry is real
    and positive. left[k] · right[k] = 1, with no conjugation.
    """

    eigenvalues: np.ndarray  # (n_modes,)
    right: np.ndarray  # (n_modes, n_states)
    left: np.ndarray  # (n_modes, n_states)
    gap: float  # Re λ of the slowest mode left out, over that of the last one kept
    positions: np.ndarray  # (dimension,): in the spectrum, with both members of a pair
    rate: float  # |λ| of the first mode; on a line of equilibria, of the first that decays

    @property
    def is_neutral(self) -> bool:
        """Whether the modes span a line of equilibria, with λ = 0."""
        return not self.eigenvalues.any()

    @property
    def damping_ratio(self) -> float:
        """The lowest among the modes: 1 if none oscillates."""
        return least_damping_ratio(self.eigenvalues)

    def describe(self) -> str:
        """The eigenvalues in words."""
        return "λ = " + ", ".join(map(eigenvalue_text, self.eigenvalues))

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


def _ratio(faster: float, slower: float) -> float:
    """Of two decay rates, either of which may be zero."""
    if not slower:
        return np.inf if faster else 1.0
    return float(faster / slower)


def spectral_gaps(eigenvalues: np.ndarray, most: int = MAX_SLOW_DIMENSIONS) -> dict[int, float]:
    """{dimension: the gap after it}, for eigenvalues that are sorted slowest first.

    A dimension that splits a complex pair is left out. The gap after the last mode is infinite.
    """
    rates = np.append(-eigenvalues.real, np.inf)
    return {
        dimension: _ratio(rates[dimension], rates[dimension - 1])
        for dimension in range(1, min(most, len(eigenvalues)) + 1)
        if eigenvalues[dimension - 1].imag <= 0
    }


def dimensions_by_gap(eigenvalues: np.ndarray) -> list[int]:
    """The usable dimensions, best first: clear gaps by dimension, then the others by width."""
    gaps = spectral_gaps(eigenvalues)
    usable = [d for d, gap in gaps.items() if gap >= USABLE_GAP]
    return sorted(usable, key=lambda dimension: (-min(gaps[dimension], CLEAR_GAP), dimension))


def _best_dimension(eigenvalues: np.ndarray) -> int:
    for dimension in dimensions_by_gap(eigenvalues):
        return dimension
    gaps = spectral_gaps(eigenvalues)
    ratios = ", ".join(f"{gap:.3g} after {d}" for d, gap in gaps.items())
    raise RomgenError(
        f"There is no usable spectral gap within {MAX_SLOW_DIMENSIONS} dimensions: the ratios of "
        f"decay rates are {ratios}, and {USABLE_GAP} is needed. Choose parameters that "
        "separate the time scales, or force a choice with `dimension` (--dimension)."
    )


def _is_distinct(dimension: int, eigenvalues: np.ndarray, gap: float) -> bool:
    """Whether the modes on either side of a cut differ, in their decay or else in their ringing."""
    if gap > _NO_GAP:
        return True
    last, following = eigenvalues[dimension - 1 : dimension + 1]
    return bool(following.imag > _NO_GAP * -last.imag > -last.real)


def _check_dimension(dimension: int, eigenvalues: np.ndarray, most: int) -> None:
    """Refuse a dimension that is out of range, splits a pair, or has no gap after it."""
    gaps = spectral_gaps(eigenvalues, most)
    allowed = " or ".join(
        str(option) for option, gap in gaps.items() if _is_distinct(option, eigenvalues, gap)
    )
    remedy = f"Use dimension {allowed}." if allowed else "Choose parameters that separate them."
    most = min(most, len(eigenvalues))
    whole_number(dimension, "The dimension", 1, most, remedy)
    if dimension not in gaps:
        value = eigenvalues[dimension - 1]
        raise RomgenError(
            f"Dimension {dimension} splits the complex pair {value.real:.4g} ± {value.imag:.4g}i. "
            + remedy
        )
    if not _is_distinct(dimension, eigenvalues, gaps[dimension]):
        raise RomgenError(
            f"There is no spectral gap after dimension {dimension}: the modes on either side "
            f"decay at the same rate. {remedy}"
        )


def _normalising_factors(vectors: np.ndarray) -> np.ndarray:
    """What to divide each row by, so that its length is 1 and its largest entry is positive."""
    sizes = np.abs(vectors)
    # Of entries that are equal by symmetry the first is taken, whatever the rounding.
    among_largest = sizes >= (1 - _EQUAL_ENTRIES) * sizes.max(axis=1, keepdims=True)
    largest = np.argmax(among_largest, axis=1)
    phase = np.sign(vectors[np.arange(len(vectors)), largest])
    return np.linalg.norm(vectors, axis=1) * phase


def chosen_modes(
    equilibrium: Equilibrium, spectrum: Spectrum, positions: np.ndarray, gap: float
) -> Modes:
    """The modes of the eigenvalues at these positions, among which no pair is split."""
    chosen = positions[spectrum.eigenvalues[positions].imag >= 0]
    on_all_states = spectrum.right[chosen] @ equilibrium.link_matrix.T
    factor = _normalising_factors(on_all_states)[:, None]
    moduli = np.abs(spectrum.eigenvalues[positions[0] :])
    return Modes(
        eigenvalues=spectrum.eigenvalues[chosen],
        right=spectrum.right[chosen] / factor,
        left=spectrum.left[chosen] * factor,
        gap=gap,
        positions=positions,
        rate=float(next(iter(moduli[moduli > 0]), 1.0)),
    )


def slow_modes(
    equilibrium: Equilibrium,
    spectrum: Spectrum,
    dimension: int | None = None,
    most: int = MAX_SLOW_DIMENSIONS,
) -> Modes:
    """The slowest modes that span this dimension, or the one with the best gap."""
    if dimension is None:
        dimension = _best_dimension(spectrum.eigenvalues)
    _check_dimension(dimension, spectrum.eigenvalues, min(most, len(spectrum.right)))
    gap = spectral_gaps(spectrum.eigenvalues, most)[dimension]
    return chosen_modes(equilibrium, spectrum, np.arange(dimension), gap)
