"""Newton's method to the last digit of every state, and what its root is worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from romgen._equilibrium.independent_states import IndependentStates
from romgen._numerics import NullSpace, Solve, factorize, find_eigenvalues
from romgen._ode import Equations

NOISE_MARGIN = 30  # a root's noise comes from a few samples, so its error may be this much more
_MAX_STEPS = 25  # Newton's method needs more only far from a root, or at a multiple one
_JITTER = 1e-13  # a relative change that alters the rounding, and nothing else
_CONVERGED = 1e-11  # a relative step after which one more reaches the last digit
_VANISHING = 1e-7  # a state that shrinks by this factor in one step is converging to zero
# Below this, products underflow, and a state that decays to zero stalls at a spurious root.
_UNDERFLOW = np.finfo(float).tiny / np.finfo(float).eps
_SINGULAR = 0.03  # an error that moves an eigenvalue by this share of itself may hide a zero one
_UNDAMPED = 1e-9  # a damping ratio that cannot be told from zero


@dataclass(frozen=True)
class Line:
    """A line of equilibria at one of its points: the null space of the Jacobian of `states`."""

    states: IndependentStates
    null_space: NullSpace


@dataclass(frozen=True)
class Root:
    """A zero of the independent equations. Vectors are of the independent states.

    On a line of equilibria, `states` are those of a section across the line, and may be none.
    """

    equations: Equations
    u: np.ndarray
    states: IndependentStates
    x: np.ndarray
    noise: np.ndarray  # how far rounding moves x
    jacobian: sparse.csc_array
    solve: Solve
    line: Line | None = None

    @property
    def full(self) -> np.ndarray:
        """All the states."""
        return self.states.expand(self.x)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Slowest first."""
        return find_eigenvalues(self.jacobian).slowest if len(self.x) else np.zeros(0, complex)

    def drifts(self, points: np.ndarray) -> np.ndarray:
        """The rates along the line of equilibria, at rows of full states."""
        assert self.line is not None
        rates = self.equations.rhs(points, self.u)[:, self.line.states.independent]
        return rates @ self.line.null_space.left.T

    @property
    def damping(self) -> float:
        """The least damping ratio, −Re λ / |λ|: negative if unstable, zero if undamped."""
        sizes = np.maximum(np.abs(self.eigenvalues), 1e-300)
        ratio = float(np.min(-self.eigenvalues.real / sizes, initial=1))
        return ratio if abs(ratio) > _UNDAMPED else 0.0

    @cached_property
    def degenerate(self) -> bool:
        """Whether the Jacobian is singular within its error E: J⁻¹E has a sizeable eigenvalue."""
        if not len(self.x):
            return False
        random = np.random.default_rng(0)
        uncertainty = (10 * self.noise + _JITTER * np.abs(self.x)) * (self.x != 0)
        moved = self.states.expand(self.x + uncertainty * random.uniform(0.5, 1, len(self.x)))
        other = self.equations.with_other_steps().jacobian(moved, self.u)
        change = self.states.jacobian(other) - self.jacobian
        rounding = other.copy()
        for _ in range(5):
            rounding.data = other.data * 4e-16 * random.uniform(-1, 1, other.nnz)
            error = change + self.states.jacobian(rounding)
            if not self._spectral_radius(error, random.standard_normal(len(self.x))) < _SINGULAR:
                return True
        return False

    def _spectral_radius(self, error: sparse.csc_array, vector: np.ndarray) -> float:
        """An estimate for J⁻¹ error, from the last four of eight steps of power iteration."""
        growth = []
        for _ in range(8):
            vector = self.solve(error @ vector)
            growth.append(np.abs(vector).max())
            vector /= growth[-1] or 1.0
        return np.prod(growth[4:]) ** (1 / 4)

    def nonlinearity(self, offsets: np.ndarray, floor: np.ndarray) -> float:
        """The largest share of any state's offset that the linearisation does not explain."""
        points = self.states.expand(self.x + offsets)
        rates = self.equations.rhs(points, self.u)[:, self.states.independent]
        defect = np.abs(self.solve(rates.T) - offsets.T).max(axis=1)
        reach = np.abs(offsets).max(axis=0)
        excess = np.maximum(defect - floor - NOISE_MARGIN * self.noise, 0) / np.maximum(
            reach, 1e-300
        )
        return float(np.nan_to_num(excess, nan=np.inf).max())

    def excursions(self, offset: np.ndarray) -> np.ndarray:
        """Offsets as large as the linear flow from `offset` gets: its means at each time scale."""
        slowest = np.abs(self.eigenvalues).min()
        fastest = abs(self.jacobian).max()
        decades = np.log10(fastest / slowest).clip(0, 16)
        rates = slowest * 10 ** np.arange(decades + 1)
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
    states: IndependentStates,
    x: np.ndarray,
    positive: np.ndarray,
) -> Root | None:
    """The root that Newton's method reaches from the full state x, if it does so briskly.

    States that vanish become exactly zero, and those marked `positive` never become negative.
    """
    independent = states.independent
    random = np.random.default_rng(0)
    x = np.where(np.abs(x) < _UNDERFLOW, 0.0, x)[independent]
    if not len(x):
        return Root(equations, u, states, x, x, sparse.csc_array((0, 0)), np.copy)
    positive = positive[independent]
    jitters = np.vstack([np.zeros(len(x)), _JITTER * random.uniform(-1, 1, (5, len(x)))])
    polished = False
    for _ in range(_MAX_STEPS):
        points = x + x * jitters
        full = states.expand(points)
        rates = equations.rhs(full, u)[:, independent]
        rates = np.where(np.isfinite(rates), rates, rates[0])
        jacobian = states.jacobian(equations.jacobian(full[0], u))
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
        close = np.abs(target - x) <= _CONVERGED * np.abs(x) + NOISE_MARGIN * noise
        empty = (x == 0) & (rates[0] == 0)
        if (close | empty).all() and not close.all():
            target = np.where(_unfed(jacobian, empty), 0.0, target)
            close |= target == x
        arrived = close.all()
        if arrived and (polished or not rates[0].any()):
            return Root(equations, u, states, x, noise + np.abs(target - x), jacobian, solve)
        vanishing = np.abs(target) <= _VANISHING * np.abs(x) + 10 * noise + _UNDERFLOW
        x = np.where(vanishing | (positive & (target < 0)), 0.0, target)
        polished = arrived
    return None
