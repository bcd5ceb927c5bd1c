"""Resonances between eigenvalues, and the logarithms that they bring."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Resonance:
    """An eigenvalue that is a sum of slow ones: eigenvalue = Σ powers[j] λ[j].

    `index` is its place among the model's eigenvalues, from 0, or None if it lies beyond those that
    were computed. `vanishes` says that the resonant term has a zero coefficient, and does no harm.
    """

    powers: tuple[int, ...]
    eigenvalue: complex
    index: int | None
    vanishes: bool

    @property
    def order(self) -> int:
        """The order of the series at which it is met."""
        return sum(self.powers)

    @property
    def internal(self) -> bool:
        """Whether the eigenvalue is itself a slow one."""
        return self.index is not None and self.index < len(self.powers)

    def __str__(self) -> str:
        terms = [f"{m} λ{j + 1}".removeprefix("1 ") for j, m in enumerate(self.powers) if m]
        value = self.eigenvalue if self.eigenvalue.imag else self.eigenvalue.real
        name = f"the eigenvalue {value:.6g}" if self.index is None else f"λ{self.index + 1}"
        return f"{name} = {' + '.join(terms)}"


@dataclass(frozen=True)
class ResonantTerm:
    """dz[variable]/dt holds coefficient · z^powers, which no smooth change of z removes."""

    variable: int
    powers: np.ndarray
    coefficient: complex


def remove_terms(
    terms: Sequence[ResonantTerm], rates: np.ndarray, z: np.ndarray, clock: int, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates ψ with dψ/dt = Λψ, and ∂ψ/∂z, where dz/dt = Λz + N(z) and N is these terms.

    N commutes with Λ, so ψ is z carried along N for the time -τ, where dτ/dt = 1. That is
    τ = log|c z[clock]| / Re λ[clock] for any c, and `time` is its value at each row of z.
    """
    count, size = z.shape
    steps = np.eye(size, dtype=int)

    def field(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = np.zeros_like(z)
        slope = np.zeros((count, size, size), z.dtype)
        for term in terms:
            lowered = np.prod(z[:, None] ** (term.powers - steps).clip(0), axis=2)
            value[:, term.variable] += term.coefficient * np.prod(z**term.powers, axis=1)
            slope[:, term.variable] += term.coefficient * term.powers * lowered
        return value, slope

    def carry(_: float, flat: np.ndarray) -> np.ndarray:
        state = flat.reshape(count, size, size + 1)
        value, slope = field(state[..., 0])
        return (-time[:, None, None] * np.dstack([value, slope @ state[..., 1:]])).ravel()

    # The solution is a polynomial of low degree in time, which one step of order 8 gets exactly.
    start = np.dstack([z, np.broadcast_to(steps, (count, size, size))])
    run = solve_ivp(carry, (0, 1), start.ravel(), "DOP853", first_step=1, atol=np.inf)
    end = run.y[:, -1].reshape(start.shape)
    psi = end[..., 0]
    slope = end[..., 1:]
    partner = int(np.argmin(np.abs(rates - rates[clock].conj()))) if rates[clock].imag else clock
    for j in (clock, partner):
        per_unit = np.divide(0.5, z[:, j], out=np.zeros_like(z[:, j]), where=z[:, j] != 0)
        slope[..., j] -= field(psi)[0] * per_unit[:, None] / rates[clock].real
    return psi, slope
