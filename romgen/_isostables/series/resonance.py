"""Resonances between eigenvalues, and the logarithms that they bring."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Resonance:
    """An eigenvalue that is a sum of slow ones, to 1e-7 of its size: Σ powers[j] λ[j].

    `Series.resonances` lists them. Unless its term vanishes, a resonance puts a logarithm into the
    manifold, which no power series holds.

    Attributes
    ----------
    powers : tuple of int
        The multiple of each of `Series.eigenvalues`.
    eigenvalue : complex
        The sum.
    index : int or None
        Its place in `Model.eigenvalues`, from 0, or None if it lies beyond those computed.
    vanishes : bool
        Whether the resonant term has a zero coefficient, and so does no harm.

    Examples
    --------
    >>> import romgen
    >>> (resonance,) = romgen.paper.series(romgen.load_model("planar"), 20).resonances
    >>> print(resonance)
    λ2 = 20 λ1
    >>> resonance.order, resonance.internal, resonance.vanishes
    (20, False, True)
    """

    powers: tuple[int, ...]
    eigenvalue: complex
    index: int | None
    vanishes: bool

    @property
    def order(self) -> int:
        """int: The order of the series at which it is met, which is the sum of `powers`."""
        return sum(self.powers)

    @property
    def internal(self) -> bool:
        """bool: Whether the eigenvalue is itself a slow one."""
        return self.index is not None and self.index < len(self.powers)

    def __str__(self) -> str:
        terms = [
            f"λ{j}" if power == 1 else f"{power} λ{j}"
            for j, power in enumerate(self.powers, start=1)
            if power
        ]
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
    terms: Sequence[ResonantTerm],
    eigenvalues: np.ndarray,
    z: np.ndarray,
    clock: int,
    time: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates ψ with dψ/dt = Λψ, and ∂ψ/∂z, where dz/dt = Λz + N(z) and N is these terms.

    N commutes with Λ, so ψ is z carried along N for the time -τ, where dτ/dt = 1. That is
    τ = log|c z[clock]| / Re λ[clock] for any c, and `time` is its value at each row of z.
    """
    count, size = z.shape
    steps = np.eye(size, dtype=int)

    def field(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """N(z) and its Jacobian."""
        value = np.zeros_like(z)
        slope = np.zeros((count, size, size), z.dtype)
        for term in terms:
            lowered = np.prod(z[:, None] ** (term.powers - steps).clip(0), axis=2)
            value[:, term.variable] += term.coefficient * np.prod(z**term.powers, axis=1)
            slope[:, term.variable] += term.coefficient * term.powers * lowered
        return value, slope

    def carry(_: float, flat: np.ndarray) -> np.ndarray:
        """The flow of N, with its variational equation, in time scaled to run from 0 to 1."""
        state = flat.reshape(count, size, size + 1)
        value, slope = field(state[..., 0])
        return (-time[:, None, None] * np.dstack([value, slope @ state[..., 1:]])).ravel()

    # The solution is a polynomial of low degree in time, which one step of order 8 gets exactly.
    start = np.dstack([z, np.broadcast_to(steps, (count, size, size))])
    run = solve_ivp(carry, (0, 1), start.ravel(), "DOP853", first_step=1, atol=np.inf)
    end = run.y[:, -1].reshape(start.shape)
    psi = end[..., 0]
    slope = end[..., 1:]

    # τ depends on z too, through half the logarithm of z[clock] and of its conjugate.
    partner = clock
    if eigenvalues[clock].imag:
        partner = int(np.argmin(np.abs(eigenvalues - eigenvalues[clock].conj())))
    for j in (clock, partner):
        log_slope = np.divide(0.5, z[:, j], out=np.zeros_like(z[:, j]), where=z[:, j] != 0)
        slope[..., j] -= field(psi)[0] * log_slope[:, None] / eigenvalues[clock].real
    return psi, slope
