"""x(ψ) and I(ψ) as power series, from the invariance equation and the adjoint equation.

This is the parameterisation method, in the style that keeps the reduced dynamics in normal form.
"""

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
from surrogates import RomgenError

MAX_SAMPLED_ORDER = 10  # beyond it, rounding swamps coefficients that are found from samples
_SAME_EIGENVALUE = 10 * RESONANT  # wider, since the solver only estimates a shift's distance


@dataclass(frozen=True)
class Variables:
    """One variable z = ψ / unit for each slow eigenvalue, conjugates included.

    Vectors are on the scaled states (x - x₀) / scale, where each right one has largest entry 1.
    """

    eigenvalues: np.ndarray  # (dimension,)
    right: np.ndarray  # (dimension, n_states)
    left: np.ndarray  # (dimension, n_states)
    unit: np.ndarray  # (dimension,)
    partner: np.ndarray  # the conjugate of each variable
    modes: np.ndarray  # the variable of each mode

    @classmethod
    def of(cls, equilibrium: Equilibrium, modes: Modes) -> "Variables":
        """The variables of these modes; real arrays if there is no pair."""
        mode_of = np.repeat(np.arange(len(modes.eigenvalues)), np.where(modes.paired, 2, 1))
        is_conjugate = np.diff(mode_of, prepend=-1) == 0  # the second variable of a pair

        def with_conjugates(rows: np.ndarray) -> np.ndarray:
            rows = rows[mode_of]
            rows[is_conjugate] = rows[is_conjugate].conj()
            return rows if is_conjugate.any() else rows.real

        right = with_conjugates(modes.right) / equilibrium.scale
        left = with_conjugates(modes.left) * equilibrium.scale
        unit = 1 / np.abs(right).max(axis=1, keepdims=True)
        conjugates = np.flatnonzero(is_conjugate)
        partner = np.arange(len(mode_of))
        partner[conjugates] = conjugates - 1
        partner[conjugates - 1] = conjugates
        return cls(
            eigenvalues=with_conjugates(modes.eigenvalues),
            right=right * unit,
            left=left / unit,
            unit=unit[:, 0],
            partner=partner,
            modes=np.flatnonzero(~is_conjugate),
        )

    def from_psi(self, psi: np.ndarray) -> np.ndarray:
        """z for rows of ψ."""
        z = np.zeros((len(psi), len(self.eigenvalues)), dtype=complex)
        z[:, self.partner[self.modes]] = psi.conj()
        z[:, self.modes] = psi
        return (z if np.iscomplexobj(self.eigenvalues) else z.real) / self.unit


def equilibrium_tape(equilibrium: Equilibrium) -> Tape | None:
    """The right-hand side as a tape about the fixed point, if it is a graph of known operations."""
    symbolic = equilibrium.equations.symbolic
    if symbolic is None:
        return None
    try:
        return field_tape(symbolic, equilibrium.x, equilibrium.u)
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
        # For each monomial: the position of its complex conjugate, and its eigenvalue m·λ.
        self._conjugate = monomials.find(monomials.exponents[:, variables.partner])
        self._shifts = monomials.exponents @ variables.eigenvalues
        jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
        self._jacobian = (
            sparse.diags_array(1 / equilibrium.scale)
            @ jacobian
            @ sparse.diags_array(equilibrium.scale)
        )
        self.x = np.zeros((len(equilibrium.x), len(monomials)), dtype=variables.eigenvalues.dtype)
        self.x[:, monomials.of_degree(1)] = variables.right.T
        field = self._field(tape)
        self._solve_states(field)
        self.smooth = field.smooth

    def _states(self) -> np.ndarray:
        """The series of the unscaled states, with the fixed point as its constant term."""
        series = self.x * self.equilibrium.scale[:, None]
        series[:, 0] = self.equilibrium.x
        return series

    def _sampled(self, function: Callable[[np.ndarray], np.ndarray]) -> Composition:
        return SampledComposition(function, self.monomials, self.variables.partner)

    def _field(self, tape: Tape | None) -> Composition:
        """The composition x → F(x)."""
        equilibrium = self.equilibrium
        if tape is None:
            return self._sampled(lambda x: equilibrium.equations.rhs(x.real, equilibrium.u))
        return TapeComposition(tape, self.monomials, equilibrium.x.astype(self.x.dtype))

    def _drift(self, series: np.ndarray, block: slice) -> np.ndarray:
        """The columns `block` of (∂series/∂z) N(z), where N is the resonant terms."""
        result = np.zeros_like(series[..., block])
        for term in self.terms:
            source = self.monomials.exponents[block] - term.powers
            valid = (source >= 0).all(axis=1)
            source[:, term.variable] += 1
            place = self.monomials.find(source)
            weight = np.where(valid & (place >= 0), term.coefficient * source[:, term.variable], 0)
            result += weight * series[..., place]
        return result

    def _solve_states(self, field: Composition) -> None:
        """Fill in `x` from the homological equations, a degree at a time."""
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
                if self._conjugate[k] < k:
                    self.x[:, k] = self.x[:, self._conjugate[k]].conj()
                    continue
                self.x[:, k], part = solver.solve(self._shifts[k], b)
                if part is not None:
                    self._record_resonance(k, part, field.accuracy * size * abs(self._shifts[k]))

    def _record_resonance(self, k: int, part: np.ndarray, negligible: float) -> None:
        """Record the resonance of monomial k, whose right side has `part` in the eigenspace."""
        powers = self.monomials.exponents
        value = self._shifts[k]
        variables = self.variables
        slow = variables.left @ part
        for j in np.flatnonzero(np.abs(slow) > negligible).tolist():
            self.terms.append(ResonantTerm(j, powers[k], -slow[j]))
            conjugate = self._conjugate[k]
            if conjugate != k:
                partner = variables.partner[j]
                self.terms.append(ResonantTerm(partner, powers[conjugate], -slow[j].conj()))
        matches = np.flatnonzero(np.abs(self._spectrum - value) < _SAME_EIGENVALUE * abs(value))
        resonance = Resonance(
            powers=tuple(powers[k].tolist()),
            eigenvalue=complex(value),
            index=int(matches[0]) if matches.size else None,
            vanishes=bool(np.abs(part).max() <= negligible),
        )
        self.resonances.append(resonance)

    @cached_property
    def gradient(self) -> np.ndarray:
        """∂z/∂(scaled state) on the manifold, to one order less: (variable, state, monomial).

        (Jᵀ + m·λ - λ_k) I_m = -[J(x)ᵀ (lower terms)]_m. Where that is singular, the free part
        is set by I · ∂x/∂z = Id.
        """
        variables = self.variables
        monomials = self.monomials
        scale = self.equilibrium.scale[:, None]
        gradient = np.zeros((len(variables.eigenvalues), *self.x.shape), dtype=self.x.dtype)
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
                    series[:, k], part = solver.solve(variables.eigenvalues[j] - self._shifts[k], b)
                    if part is not None:
                        series[:, k] -= self._pairing(series, k) @ variables.left
            if variables.partner[j] != j:
                gradient[variables.partner[j]] = series[:, self._conjugate].conj()
        return gradient

    def _adjoint(self) -> Callable[[np.ndarray], Composition]:
        """Constant term → the composition (x, I) → J(x)ᵀ I."""
        equations = self.equilibrium.equations
        u = self.equilibrium.u
        size = len(self.equilibrium.x)
        if self._traced and equations.symbolic is not None:
            tape = adjoint_tape(equations.symbolic, self.equilibrium.x, u)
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
                weight = np.where(place >= 0, term.coefficient * term.powers[i], 0)
                result += weight * gradient[i][:, place]
        return result

    def _pairing(self, series: np.ndarray, k: int) -> np.ndarray:
        """Coefficient k of series · ∂x/∂z_i, for each i."""
        exponents = self.monomials.exponents
        remainder = exponents[k] - exponents[: k + 1]
        result = np.zeros_like(self.variables.eigenvalues)
        for i, step in enumerate(np.eye(len(result), dtype=int)):
            place = self.monomials.find(remainder + step)
            valid = (remainder >= 0).all(axis=1) & (place >= 0)
            weight = np.where(valid, remainder[:, i] + 1, 0)
            result[i] = np.sum(weight * series[:, : k + 1] * self.x[:, place])
        return result
