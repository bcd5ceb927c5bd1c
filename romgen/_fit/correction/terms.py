"""Sparse equations while they are fitted, and the terms that they may take.

The variables are (q, z, a, w): the manifold's coordinates, the lags, the integrators and the scaled
inputs. A term is a row of their powers. The rows of the equations are the rates of q, z and a, and
then the outputs.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from surrogates._internal import N_BENDS, Dynamics, Polynomial, evaluate_terms, merged_terms

DEGREE_DISCOUNT = 0.9  # of a term's gain for each degree, so that a tie goes to the simpler term
_MAX_FIRST_TERMS = 500  # all cubic terms are offered from the start if they are no more than this
_MAX_CANDIDATES = 900  # the cost of a round of selection grows as their square
_MAX_POWER = 9  # of the lags and inputs together: beyond it, monomials are too much alike
# By the manifold's dimension: the highest degree in q, and how far one round looks ahead in it.
# A Chebyshev series may have small coefficients between large ones.
_MAX_DEGREE = {0: 0, 1: 30, 2: 14}
_LOOK_AHEAD = {1: 5, 2: 2}
_MAX_DEGREE_BEYOND = 8
_BEND_DEGREE = 4  # what a bend counts for
# All bends of the first levels, and finer ones towards the fixed point, for small inputs.
_FIRST_BENDS = (*range(1, 16), *(3 * 2**k + side for k in range(3, 7) for side in (-1, 0)))


def degrees(powers: np.ndarray) -> np.ndarray:
    """Each term's total degree."""
    return np.where(powers < 0, _BEND_DEGREE, powers).sum(axis=1)


@dataclass(frozen=True)
class Layout:
    """How many variables there are of each kind, and which terms each equation may take."""

    centre: np.ndarray  # (dimension,): of the Chebyshev polynomials in q
    n_lags: int
    # The lags are the model's own states, so the rates depend on nothing else, and a regression of
    # them has no bias.
    has_own_states: bool
    linear_integrators: np.ndarray  # (n_integrators,): their coefficients are known, not fitted
    n_inputs: int
    accumulating_outputs: np.ndarray  # (n_outputs,): whether each depends on an integrator
    lag_degree: float = field(default=np.inf, kw_only=True)  # the highest in the rates of q and z

    @property
    def dimension(self) -> int:
        """The length of q."""
        return len(self.centre)

    @property
    def n_dynamic(self) -> int:
        """The length of (q, z)."""
        return self.dimension + self.n_lags

    @property
    def n_states(self) -> int:
        """The length of (q, z, a)."""
        return self.n_dynamic + len(self.linear_integrators)

    @property
    def n_variables(self) -> int:
        """The length of (q, z, a, w)."""
        return self.n_states + self.n_inputs

    @property
    def n_rows(self) -> int:
        """The number of equations."""
        return self.n_states + len(self.accumulating_outputs)

    @property
    def _lags_bend(self) -> bool:
        """Whether to offer bends in the lags, as in the inputs: only own states have corners."""
        return self.has_own_states

    @property
    def _skips_powers(self) -> bool:
        """Whether to offer the power after next, as an odd or even model's own states need.

        Measured runs seldom fix so high a power, and it then extrapolates badly.
        """
        return self.has_own_states

    def _open_variables(self) -> np.ndarray:
        """The variables that a fitted term may hold."""
        closed = self.n_dynamic + np.flatnonzero(self.linear_integrators)
        return np.delete(np.arange(self.n_variables), closed)

    def allowed(self, powers: np.ndarray) -> np.ndarray:
        """Which of these terms each equation may take: (n_rows, n_terms).

        Every term of q, z and y holds a lag or an input. So z = 0 stays invariant without input,
        and the manifold and ψ stay exact there. The linear terms of q are known exactly.
        """
        integrators = slice(self.n_dynamic, self.n_states)
        accumulates = powers[:, integrators].any(axis=1)
        driven = powers[:, self.dimension :].any(axis=1)
        allowed = np.tile(driven & ~accumulates, (self.n_rows, 1))
        allowed[: self.dimension] &= degrees(powers) > 1
        of_lags = degrees(powers[:, self.dimension : self.n_dynamic])
        allowed[: self.n_dynamic] &= of_lags <= self.lag_degree
        allowed[integrators] = True
        allowed[self.n_states :][self.accumulating_outputs] = driven
        return allowed

    def required(self, powers: np.ndarray) -> np.ndarray:
        """Which terms each equation starts with: the linear ones of the lags and the outputs."""
        required = np.zeros((self.n_rows, len(powers)), dtype=bool)
        is_linear = (degrees(powers) == 1) & ~powers[:, : self.dimension].any(axis=1)
        is_linear &= ~powers[:, self.n_dynamic : self.n_states].any(axis=1)
        required[self.dimension :] = is_linear
        return required

    def first_terms(self) -> np.ndarray:
        """Every term up to degree three, or up to two if there would be too many."""
        variables = self._open_variables()
        by_degree = [
            [
                np.bincount(factors, minlength=self.n_variables)
                for factors in map(list, itertools.combinations_with_replacement(variables, degree))
            ]
            for degree in (1, 2, 3)
        ]
        terms = [np.zeros(self.n_variables, dtype=int), *by_degree[0], *by_degree[1]]
        if len(terms) + len(by_degree[2]) <= _MAX_FIRST_TERMS:
            terms += by_degree[2]
        bending = [*range(self.n_states, self.n_variables)]
        if self._lags_bend:
            bending += range(self.dimension, self.n_dynamic)
        eye = np.eye(self.n_variables, dtype=int)
        terms += [-number * eye[variable] for variable in bending for number in _FIRST_BENDS]
        return np.array(terms)

    def _finer_bends(self, terms: np.ndarray) -> np.ndarray:
        """For each bend in these terms, the term with a bend nearby in its place."""
        found = [terms[:0]]
        for term, variable in np.argwhere(terms < 0):
            n = -terms[term, variable]
            numbers = np.array([n - 1, n + 1, *range(2 * n - 1, 2 * n + 3), 4 * n + 1, 4 * n + 2])
            numbers = numbers[(numbers > 0) & (numbers <= N_BENDS)]
            found.append(
                np.where(np.arange(self.n_variables) == variable, -numbers[:, None], terms[term])
            )
        return np.vstack(found)

    def _neighbours(self, terms: np.ndarray) -> np.ndarray:
        """The terms with one power a little higher or lower, and the same bends."""
        d = self.dimension
        eye = np.eye(self.n_variables, dtype=int)
        ahead = range(2, 1 + _LOOK_AHEAD.get(d, 1))
        steps = np.vstack([eye[self._open_variables()], -eye, *(k * eye[:d] for k in ahead)])
        found = terms[:, None] + np.vstack([steps, 2 * eye[d:]])
        may_skip = self._skips_powers & (terms[:, d:] > 1)
        is_offered = np.pad(may_skip, ((0, 0), (len(steps), 0)), constant_values=True)
        keeps_bends = (np.minimum(found, 0) == np.minimum(terms, 0)[:, None]).all(axis=2)
        return found[is_offered & keeps_bends]

    def next_terms(self, taken: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """The first terms, the taken ones, and the neighbours of the most important of those."""
        d = self.dimension
        parents = taken[np.argsort(-importance, kind="stable")]
        neighbours = self._neighbours(parents)
        possible = neighbours[:, :d].sum(axis=1) <= _MAX_DEGREE.get(d, _MAX_DEGREE_BEYOND)
        possible &= degrees(neighbours[:, d:]) <= _MAX_POWER
        terms = np.vstack(
            [taken, self.first_terms(), self._finer_bends(parents), neighbours[possible]]
        )
        first_places = np.sort(np.unique(terms, axis=0, return_index=True)[1])
        return terms[first_places[: max(_MAX_CANDIDATES, len(taken) + _MAX_CANDIDATES * 2 // 3)]]

    def features(self, powers: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The terms at rows of the variables: (n_points, n_terms)."""
        return evaluate_terms(self.centre, powers, points)


@dataclass(frozen=True)
class SparseEquations:
    """Known terms, which hold the manifold, plus fitted ones."""

    layout: Layout
    known: Polynomial  # one value for each row
    powers: np.ndarray  # (n_terms, n_variables)
    active: np.ndarray  # (n_rows, n_terms): which of them each equation has
    weights: np.ndarray  # (n_rows, n_terms): zero where not active

    @classmethod
    def fitted_alone(
        cls, layout: Layout, powers: np.ndarray, active: np.ndarray, weights: np.ndarray
    ) -> "SparseEquations":
        """Equations of which nothing is known beforehand."""
        nothing = Polynomial(layout.centre, powers[:0], weights[:, :0])
        return cls(layout, nothing, powers, active, weights)

    @cached_property
    def polynomial(self) -> Polynomial:
        """All the rows."""
        return merged_terms([self.known, Polynomial(self.layout.centre, self.powers, self.weights)])

    @cached_property
    def dynamics(self) -> Dynamics:
        """The equations as a surrogate runs them."""
        n = self.layout.n_states
        return Dynamics(self.polynomial.rows(slice(n)), self.polynomial.rows(slice(n, None)))

    @property
    def n_terms(self) -> int:
        """The number of fitted coefficients."""
        return int(self.active.sum())

    def with_candidates(self, term_sizes: np.ndarray) -> "SparseEquations":
        """The same equations, with the terms that might be added next among their powers."""
        sizes = np.abs(self.weights) * term_sizes
        importance = (sizes / (sizes.max(axis=1, keepdims=True) + 1e-300)).max(axis=0, initial=0)
        return self.among(self.layout.next_terms(self.powers, importance))

    def among(self, powers: np.ndarray) -> "SparseEquations":
        """The same equations, written in a list of terms that holds theirs."""
        place = {row.tobytes(): k for k, row in enumerate(powers)}
        old = np.array([place[row.tobytes()] for row in self.powers], dtype=int)
        weights = np.zeros((len(self.weights), len(powers)))
        active = np.zeros(weights.shape, dtype=bool)
        weights[:, old] = self.weights
        active[:, old] = self.active
        return replace(self, powers=powers, active=active, weights=weights)

    def keeping(self, active: np.ndarray, weights: np.ndarray) -> "SparseEquations":
        """The equations with these terms and weights, and without the terms that none has."""
        used = active.any(axis=0)
        weights = np.where(active, weights, 0)
        return replace(
            self, powers=self.powers[used], active=active[:, used], weights=weights[:, used]
        )
