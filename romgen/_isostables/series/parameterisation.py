"""x(ψ) and I(ψ) as power series, from the invariance equation and the adjoint equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from romgen._equilibrium import Equilibrium, Modes
from romgen._isostables.series.black_box import SampledComposition
from romgen._isostables.series.composition import (
    Composition,
    TapeComposition,
    adjoint_tape,
    field_tape,
)
from romgen._isostables.series.homological import RESONANT, ShiftedSolver
from romgen._isostables.series.monomials import Monomials
from romgen._isostables.series.resonance import Resonance, ResonantTerm
from romgen._isostables.series.tape import Tape, UnknownOperation
from romgen._ode import SymbolicEquations
from surrogates import RomgenError

MAX_SAMPLED_ORDER = 10  # beyond it, rounding swamps coefficients that are found from samples


@dataclass(frozen=True)
class Variables:
    """One variable z = ψ / unit for each slow eigenvalue, conjugates included.

    Vectors are on the scaled states (x - x₀) / scale, where each right one has largest entry 1.
    """

    rates: np.ndarray  # (dimension,)
    right: np.ndarray  # (dimension, n_states)
    left: np.ndarray  # (dimension, n_states)
    unit: np.ndarray  # (dimension,)
    partner: np.ndarray  # the conjugate of each variable
    modes: np.ndarray  # the variable of each mode

    @classmethod
    def of(cls, equilibrium: Equilibrium, modes: Modes) -> "Variables":
        """The variables of these modes; real arrays if there is no pair."""
        source = np.repeat(np.arange(len(modes.eigenvalues)), 1 + modes.paired)
        second = np.diff(source, prepend=-1) == 0

        def listed(rows: np.ndarray) -> np.ndarray:
            rows = rows[source]
            rows[second] = rows[second].conj()
            return rows if second.any() else rows.real

        right = listed(modes.right) / equilibrium.scale
        left = listed(modes.left) * equilibrium.scale
        unit = 1 / np.abs(right).max(axis=1, keepdims=True)
        partner = np.arange(len(source)) - second + np.roll(second, -1)
        first = np.flatnonzero(~second)
        return cls(listed(modes.eigenvalues), right * unit, left / unit, unit[:, 0], partner, first)

    def from_psi(self, psi: np.ndarray) -> np.ndarray:
        """z for rows of ψ."""
        z = np.zeros((len(psi), len(self.rates)), dtype=complex)
        z[:, self.partner[self.modes]] = psi.conj()
        z[:, self.modes] = psi
        return (z if np.iscomplexobj(self.rates) else z.real) / self.unit


def equilibrium_tape(equilibrium: Equilibrium) -> Tape | None:
    """The right-hand side as a tape about the fixed point, if it is a graph of known operations."""
    if not isinstance(equilibrium.equations, SymbolicEquations):
        return None
    try:
        return field_tape(equilibrium.equations, equilibrium.x, equilibrium.u)
    except UnknownOperation:
        return None


class PowerSeries:
    """The scaled state is Σ x[:, k] z^m(k), and dz/dt = Λz + the resonant `terms`, if any.

    Each coefficient solves (J - m·λ) x_m = -[F(lower terms)]_m. Where m·λ is a fast eigenvalue
    and the right side has a part along it, no power series is invariant. That part is dropped.
    `tape` comes from `equilibrium_tape`. Resonances are named by the eigenvalues in `spectrum`.
    """

    def __init__(
        self,
        equilibrium: Equilibrium,
        variables: Variables,
        monomials: Monomials,
        tape: Tape | None,
        spectrum: np.ndarray,
    ) -> None:
        self.equilibrium = equilibrium
        self.variables = variables
        self.monomials = monomials
        self.resonances: list[Resonance] = []
        self.terms: list[ResonantTerm] = []
        self._traced = tape is not None
        self._spectrum = spectrum
        self._mirror = monomials.find(monomials.exponents[:, variables.partner])
        self._sums = monomials.exponents @ variables.rates
        jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
        self._jacobian = (
            sparse.diags_array(1 / equilibrium.scale)
            @ jacobian
            @ sparse.diags_array(equilibrium.scale)
        )
        self.x = np.zeros((len(equilibrium.x), len(monomials)), dtype=variables.rates.dtype)
        self.x[:, monomials.of_degree(1)] = variables.right.T
        field = self._field(tape)
        self._solve_states(field)
        self.smooth = field.smooth

    def _states(self) -> np.ndarray:
        series = self.x * self.equilibrium.scale[:, None]
        series[:, 0] = self.equilibrium.x
        return series

    def _sampled(self, function: Callable[[np.ndarray], np.ndarray]) -> Composition:
        return SampledComposition(function, self.monomials, self.variables.partner)

    def _field(self, tape: Tape | None) -> Composition:
        if tape is None:
            return self._sampled(
                lambda x: self.equilibrium.equations.rhs(x.real, self.equilibrium.u)
            )
        return TapeComposition(tape, self.monomials, self.equilibrium.x.astype(self.x.dtype))

    def _drift(self, series: np.ndarray, block: slice) -> np.ndarray:
        """The columns `block` of (∂series/∂z) N(z), where N is the resonant terms."""
        result = np.zeros_like(series[..., block])
        for term in self.terms:
            source = self.monomials.exponents[block] - term.powers
            valid = (source >= 0).all(axis=1)
            source[:, term.variable] += 1
            place = self.monomials.find(source)
            weight = term.coefficient * source[:, term.variable] * (valid & (place >= 0))
            result += weight * series[..., place]
        return result

    def _solve_states(self, field: Composition) -> None:
        solver = ShiftedSolver(self._jacobian)
        scale = self.equilibrium.scale[:, None]
        for degree in range(2, self.monomials.order + 1):
            block = self.monomials.of_degree(degree)
            known = self._drift(self.x, block) - field.terms(degree, self._states()) / scale
            if not np.isfinite(known).all():
                raise RomgenError(
                    f"The power series overflows at order {degree}, as it does where the equations "
                    "are singular at or very near the fixed point. Use a lower order."
                )
            size = np.abs(self.x).max()
            for k, b in enumerate(known.T, start=block.start):
                if self._mirror[k] < k:
                    self.x[:, k] = self.x[:, self._mirror[k]].conj()
                    continue
                self.x[:, k], part = solver.solve(self._sums[k], b)
                if part is not None:
                    self._note(k, part, field.accuracy * size * abs(self._sums[k]))

    def _note(self, k: int, part: np.ndarray, negligible: float) -> None:
        """Record the resonance of monomial k, whose right side has `part` in the eigenspace."""
        powers = self.monomials.exponents
        value = self._sums[k]
        variables = self.variables
        slow = variables.left @ part
        for j in np.flatnonzero(np.abs(slow) > negligible).tolist():
            self.terms.append(ResonantTerm(j, powers[k], -slow[j]))
            if (mirror := self._mirror[k]) != k:
                self.terms.append(
                    ResonantTerm(variables.partner[j], powers[mirror], -slow[j].conj())
                )
        near = np.flatnonzero(np.abs(self._spectrum - value) < 10 * RESONANT * abs(value))
        index = int(near[0]) if near.size else None
        vanishes = bool(np.abs(part).max() <= negligible)
        self.resonances.append(
            Resonance(tuple(powers[k].tolist()), complex(value), index, vanishes)
        )

    @cached_property
    def gradient(self) -> np.ndarray:
        """∂z/∂(scaled state) on the manifold, to one order less: (variable, state, monomial).

        (Jᵀ + m·λ - λ_k) I_m = -[J(x)ᵀ (lower terms)]_m. Where that is singular, the free part
        is set by I · ∂x/∂z = Id.
        """
        variables = self.variables
        monomials = self.monomials
        scale = self.equilibrium.scale[:, None]
        gradient = np.zeros((len(variables.rates), *self.x.shape), dtype=self.x.dtype)
        gradient[..., 0] = variables.left
        solver = ShiftedSolver(self._jacobian.T)
        states = self._states()
        adjoint = self._adjoint()
        for j in variables.modes:  # slowest first: a resonant term couples a mode to slower ones
            series = gradient[j]
            product = adjoint(np.concatenate([self.equilibrium.x, series[:, 0] / scale[:, 0]]))
            for degree in range(1, monomials.order):
                block = monomials.of_degree(degree)
                known = self._coupling(gradient, j, block) - self._drift(series, block)
                known -= product.terms(degree, np.vstack([states, series / scale])) * scale
                for k, b in enumerate(known.T, start=block.start):
                    series[:, k], part = solver.solve(variables.rates[j] - self._sums[k], b)
                    if part is not None:
                        series[:, k] -= self._pairing(series, k) @ variables.left
            if variables.partner[j] != j:
                gradient[variables.partner[j]] = series[:, self._mirror].conj()
        return gradient

    def _adjoint(self) -> Callable[[np.ndarray], Composition]:
        """Constant term → the composition (x, I) → J(x)ᵀ I."""
        equations = self.equilibrium.equations
        u = self.equilibrium.u
        size = len(self.equilibrium.x)
        if self._traced and isinstance(equations, SymbolicEquations):
            tape = adjoint_tape(equations, self.equilibrium.x, u)
            return lambda constant: TapeComposition(tape, self.monomials, constant)

        def product(rows: np.ndarray) -> np.ndarray:
            jacobians = equations.jacobians(rows[:, :size].real, u)
            return (jacobians.T @ rows[:, size:].ravel()).reshape(-1, size)

        return lambda constant: self._sampled(product)

    def _coupling(self, gradient: np.ndarray, j: int, block: slice) -> np.ndarray:
        """The columns `block` of Σ_i (∂N_j/∂z_i) I_i."""
        result = np.zeros_like(gradient[j, :, block])
        for term in (term for term in self.terms if term.variable == j):
            for i in np.flatnonzero(term.powers):
                source = self.monomials.exponents[block] - term.powers
                source[:, i] += 1
                place = self.monomials.find(source)
                result += term.coefficient * term.powers[i] * (place >= 0) * gradient[i][:, place]
        return result

    def _pairing(self, series: np.ndarray, k: int) -> np.ndarray:
        """Coefficient k of series · ∂x/∂z_i, for each i."""
        exponents = self.monomials.exponents
        remainder = exponents[k] - exponents[: k + 1]
        result = np.zeros_like(self.variables.rates)
        for i, step in enumerate(np.eye(len(result), dtype=int)):
            place = self.monomials.find(remainder + step)
            weight = (remainder[:, i] + 1) * ((remainder >= 0).all(axis=1) & (place >= 0))
            result[i] = np.sum(weight * series[:, : k + 1] * self.x[:, place])
        return result
