"""Newton's method to the last digit of every state, and what its root is worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from romgen._equilibrium.independent_states import IndependentStates
from romgen._numerics import Solve, factorize, find_eigenvalues
from romgen._ode import Equations, NumericEquations

_MAX_STEPS = 25
_JITTER = 1e-13
_UNDAMPED = 1e-9  # a damping ratio that cannot be told from zero


@dataclass(frozen=True)
class Root:
    """A zero of the independent equations. Vectors are of the independent states."""

    equations: Equations
    u: np.ndarray
    reduction: IndependentStates
    x: np.ndarray
    noise: np.ndarray  # how far rounding moves x
    jacobian: sparse.csc_array
    solve: Solve

    @property
    def full(self) -> np.ndarray:
        """All the states."""
        return self.reduction.expand(self.x)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Slowest first."""
        return find_eigenvalues(self.jacobian).slowest

    @property
    def damping(self) -> float:
        """The least damping ratio, −Re λ / |λ|: negative if unstable, zero if undamped."""
        ratio = float(np.min(-self.eigenvalues.real / np.maximum(np.abs(self.eigenvalues), 1e-300)))
        return ratio if abs(ratio) > _UNDAMPED else 0.0

    @cached_property
    def degenerate(self) -> bool:
        """Whether the Jacobian is singular within its error E: J⁻¹E has a sizeable eigenvalue."""
        equations = self.equations
        random = np.random.default_rng(0)
        doubt = (10 * self.noise + _JITTER * np.abs(self.x)) * (self.x != 0)
        moved = self.reduction.expand(self.x + doubt * random.uniform(0.5, 1, len(doubt)))
        if isinstance(equations, NumericEquations):
            typical = equations.typical
            equations.typical = equations.typical / 3
            other = equations.jacobian(moved, self.u)
            equations.typical = typical
        else:
            other = equations.jacobian(moved, self.u)
        change = self.reduction.jacobian(other) - self.jacobian
        rounding = other.copy()
        for _ in range(5):
            rounding.data = other.data * 4e-16 * random.uniform(-1, 1, other.nnz)
            error = change + self.reduction.jacobian(rounding)
            vector = random.standard_normal(len(self.x))
            growth = []
            for _ in range(8):
                vector = self.solve(error @ vector)
                growth.append(np.abs(vector).max())
                vector /= growth[-1] or 1.0
            if not np.prod(growth[4:]) < 0.03**4:
                return True
        return False

    def nonlinearity(self, offsets: np.ndarray, floor: np.ndarray) -> float:
        """The largest share of any state's offset that the linearisation does not explain."""
        reduction = self.reduction
        points = reduction.offset + (reduction.link_matrix @ (self.x + offsets).T).T
        rates = self.equations.rhs(points, self.u)[:, reduction.independent]
        defect = np.abs(self.solve(rates.T) - offsets.T).max(axis=1)
        reach = np.abs(offsets).max(axis=0)
        excess = np.maximum(defect - floor - 30 * self.noise, 0) / np.maximum(reach, 1e-300)
        return float(np.nan_to_num(excess, nan=np.inf).max())

    def excursions(self, offset: np.ndarray) -> np.ndarray:
        """Offsets as large as the linear flow from `offset` gets: its means at each time scale."""
        slowest = np.abs(self.eigenvalues).min()
        fastest = abs(self.jacobian).max()
        rates = slowest * 10 ** np.arange(np.log10(fastest / slowest).clip(0, 16) + 1)
        means = np.array([-rate * factorize(self.jacobian, rate)(offset) for rate in rates])
        return np.concatenate([offset[None], means, 3 * means])


def _unfed(jacobian: sparse.csc_array, empty: np.ndarray) -> np.ndarray:
    """The empty states that only other such states act on. Any step for them is rounding error."""
    while (fed := empty & (abs(jacobian) @ ~empty > 0)).any():
        empty = empty & ~fed
    return empty


def newton(
    equations: Equations,
    u: np.ndarray,
    reduction: IndependentStates,
    x: np.ndarray,
    positive: np.ndarray,
) -> Root | None:
    """The root that Newton's method reaches from the full state x, if it does so briskly.

    States that vanish become exactly zero, and those marked `positive` never become negative.
    """
    independent = reduction.independent
    random = np.random.default_rng(0)
    x = x[independent]
    positive = positive[independent]
    jitters = np.vstack([np.zeros(len(x)), _JITTER * random.uniform(-1, 1, (5, len(x)))])
    polished = False
    for _ in range(_MAX_STEPS):
        points = x + x * jitters
        full = reduction.offset + (reduction.link_matrix @ points.T).T
        rates = equations.rhs(full, u)[:, independent]
        rates = np.where(np.isfinite(rates), rates, rates[0])
        jacobian = reduction.jacobian(equations.jacobian(full[0], u))
        try:
            solve = factorize(jacobian)
        except np.linalg.LinAlgError:
            return None
        targets = points - solve(rates.T).T
        if not np.isfinite(targets).all():
            return None
        # Where the steps from neighbouring points land shows the effect of rounding.
        target = targets[0]
        noise = np.abs(targets - targets[0]).max(axis=0)
        close = np.abs(target - x) <= 1e-11 * np.abs(x) + 30 * noise
        resting = (x == 0) & (rates[0] == 0)
        if (close | resting).all() and not close.all():
            target = np.where(_unfed(jacobian, resting), 0.0, target)
            close |= target == x
        arrived = close.all()
        if arrived and (polished or not rates[0].any()):
            return Root(equations, u, reduction, x, noise + np.abs(target - x), jacobian, solve)
        vanishing = np.abs(target) <= 1e-7 * np.abs(x) + 10 * noise
        x = np.where(vanishing | (positive & (target < 0)), 0.0, target)
        polished = arrived
    return None
