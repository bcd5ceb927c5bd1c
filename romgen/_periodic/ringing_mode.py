"""The mode that a backbone is of, and the output in which it is seen."""

from dataclasses import dataclass

import numpy as np

from romgen._model import Model
from romgen._numerics import Spectrum, with_modes_near
from romgen._periodic.system import ForcedSurrogate, ForcedSystem, forced
from romgen._support import require_known
from surrogates import RomgenError, Surrogate

_MAX_DAMPING = 0.3  # a damping ratio at which one cycle leaves a seventh of the amplitude
_SAME_EIGENVALUE = 1e-2  # relative: a surrogate's Jacobian need not have its eigenvalues exactly
_NEAR_BAND = 0.2  # relative: a resonance this near to the band may bend into it


@dataclass(frozen=True)
class RingingMode:
    """Near the fixed point x = x₀ + 2 Re(ψ right), ψ = left · (x − x₀) and y = y₀ + Re ψ."""

    system: ForcedSystem
    index: int  # among the oscillating modes
    output: int
    eigenvalue: complex
    right: np.ndarray
    left: np.ndarray
    alone: bool  # every state is on the manifold already

    @property
    def period(self) -> float:
        """That of a small oscillation."""
        return 2 * np.pi / self.eigenvalue.imag

    @property
    def decrement(self) -> float:
        """The logarithmic decrement of a small oscillation."""
        return -self.eigenvalue.real * self.period


def _oscillating_modes(system: ForcedSystem, spectrum: Spectrum) -> np.ndarray:
    """Where the modes that may have a backbone are in the spectrum."""
    values = spectrum.eigenvalues[: len(spectrum.right)]
    oscillates = values.imag > 0
    if isinstance(system, ForcedSurrogate):  # its Jacobian also has the eigenvalues of its lags
        distances = np.abs(system.modes - values[:, None]).min(axis=1)
        oscillates &= distances < _SAME_EIGENVALUE * np.abs(values)
    return np.flatnonzero(oscillates)


def _first_in_band(frequencies: np.ndarray, band: tuple[float, float] | None) -> int:
    """The index of the first frequency in the band, or of the nearest if that is near; else 0."""
    if band is None or not frequencies.size:
        return 0
    outside = np.abs(frequencies / np.clip(frequencies, *band) - 1)
    return int(np.argmin(outside)) if outside.min() < _NEAR_BAND else 0


def _check_mode(system: ForcedSystem, values: np.ndarray, index: int) -> None:
    """Refuse an index that is not among these eigenvalues, or a mode that does not ring."""
    if index >= len(values):
        remedy = "Count them from 0." if len(values) else "Use sweep for its forced response."
        raise RomgenError(
            f"{system.name!r} has {len(values)} oscillating slow mode(s), so mode {index} has no "
            f"backbone. {remedy}"
        )
    value = values[index]
    damping_ratio = -value.real / abs(value)
    if damping_ratio > _MAX_DAMPING:
        raise RomgenError(
            f"Mode {index} has a damping ratio of {damping_ratio:.2g}: it dies within a cycle, so "
            "it has no backbone. Use sweep for the forced response."
        )


def _output_shape(system: ForcedSystem, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's complex amplitude 2 C right in a mode, and whether that is more than noise."""
    step = 1e-6 / np.abs(right / system.scale).max()
    directions = np.array([right.real, -right.real, right.imag, -right.imag])
    y = system.output(system.equilibrium + step * directions, np.zeros(4))
    shape = (y[0] - y[1] + 1j * (y[2] - y[3])) / step
    rounding = 1e-13 * np.abs(y).max(axis=0)
    curvature = 1e-3 * np.ptp(y, axis=0)  # an output may respond at second order alone
    oscillates = np.abs(shape) * step > rounding + curvature
    oscillates &= np.abs(shape) > 1e-9 * np.abs(shape).max()  # the eigenvector's own rounding
    return shape, oscillates


def ringing_mode(system: Model | Surrogate, index: int | None, output: str | None) -> RingingMode:
    """The mode of this index, scaled so that the output's amplitude is |ψ|."""
    equations = forced(system, next(iter(system.input_names), None))
    spectrum = equations.spectrum()
    band = None if system.band is None else (float(system.band[0]), float(system.band[1]))
    if index is None and band is not None and band[0] > 0:
        jacobian = equations.jacobian_at(equations.equilibrium)
        spectrum = with_modes_near(spectrum, jacobian, np.array([np.mean(band)]))
    pairs = _oscillating_modes(equations, spectrum)
    if index is None:
        index = _first_in_band(spectrum.eigenvalues[pairs].imag, band)
    _check_mode(equations, spectrum.eigenvalues[pairs], index)
    k = pairs[index]
    shape, oscillates = _output_shape(equations, spectrum.right[k])
    names = equations.output_names
    if output is None:
        output = names[oscillates.argmax()]
    require_known([output], names, "output")
    column = names.index(output)
    if not oscillates[column]:
        raise RomgenError(f"{output!r} does not oscillate with mode {index}. Use another output.")
    right = spectrum.right[k] / shape[column]
    left = spectrum.left[k] * shape[column]
    dimension = system.dimension if isinstance(system, Surrogate) else len(right)
    return RingingMode(
        equations, index, column, complex(spectrum.eigenvalues[k]), right, left, dimension == 2
    )
