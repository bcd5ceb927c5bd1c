"""Adding the terms that would lower the output error most, and removing those that matter least."""

from dataclasses import dataclass, replace

import numpy as np

from romgen._fit.correction.output_error import Iterate
from romgen._fit.correction.regression_samples import RegressionSamples
from romgen._fit.correction.terms import DEGREE_DISCOUNT, SparseEquations, degrees
from romgen._numerics import backward_elimination, forward_selection, solve_normal

_NEW_DIRECTION = 1e-5  # of a term's squared length: with less left of it, it adds nothing new
_ROWS_AT_ONCE = 8192


def grown(iterate: Iterate, samples: RegressionSamples, count: int) -> SparseEquations:
    """The equations with up to `count` more terms in each, at zero weight.

    The adjoint gives the error's slope for every candidate at once. The curvature is taken from the
    regression, whose weights stand for the same effects.
    """
    equations = iterate.equations
    layout = equations.layout
    n = layout.n_states
    sizes = np.abs(equations.weights) * np.abs(iterate.features).max(axis=0)
    importance = (sizes / (sizes.max(axis=1, keepdims=True) + 1e-300)).max(axis=0, initial=0)
    powers = layout.next_terms(equations.powers, importance)
    place = {row.tobytes(): k for k, row in enumerate(powers)}
    old = np.array([place[row.tobytes()] for row in equations.powers], dtype=int)
    weights = np.zeros((layout.n_rows, len(powers)))
    active = np.zeros(weights.shape, dtype=bool)
    weights[:, old] = equations.weights
    active[:, old] = equations.active

    points = iterate.simulated.points
    pulls = iterate.pulls()
    slopes = np.zeros(weights.shape)
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        slopes += pulls[rows].T @ layout.features(powers, points[rows])
    preference = layout.allowed(powers) * DEGREE_DISCOUNT ** degrees(powers)
    for row, gram in enumerate(samples.grams(layout.features(powers, points[samples.rows]))):
        gram[np.diag_indices_from(gram)] *= 1 + _NEW_DIRECTION * ~active[row]
        present = np.flatnonzero(active[row])
        is_right = row >= n and iterate.is_exact(row - n)
        most = len(present) + (0 if is_right else count)
        active[row, forward_selection(gram, slopes[row], preference[row], present, most, 0.0)] = (
            True
        )
    return replace(equations, powers=powers).keeping(active, weights)


@dataclass(frozen=True)
class _Block:
    """Weights that share a normal matrix, and the order in which to remove them."""

    places: tuple[np.ndarray, ...]
    normal: np.ndarray
    order: np.ndarray
    costs: np.ndarray


class Pruning:
    """The terms by what their removal costs, with the other weights moved to make up for it."""

    def __init__(self, iterate: Iterate) -> None:
        self._equations = equations = iterate.equations
        self._squares = iterate.squares
        n = equations.layout.n_states
        places = [np.nonzero(equations.active[:n])]
        for row in range(n, len(equations.active)):
            terms = np.flatnonzero(equations.active[row])
            places.append((np.full(len(terms), row), terms))
        self._blocks = []
        for where, normal in zip(places, iterate.normal_matrices(), strict=True):
            none_required = np.zeros(len(normal), dtype=bool)
            elimination = backward_elimination(normal, equations.weights[where], none_required)
            self._blocks.append(_Block(where, normal, *elimination))
        self._costs = np.concatenate([block.costs for block in self._blocks])

    def removable(self, rise: float) -> int:
        """How many terms can go, by the linearised problem, before the error rises by this part."""
        allowed = ((1 + rise) ** 2 - 1) * self._squares
        return int(np.sum(np.cumsum(np.sort(self._costs)) <= allowed))

    def without(self, count: int) -> SparseEquations:
        """The equations without their cheapest terms."""
        block_of = np.repeat(range(len(self._blocks)), [len(block.costs) for block in self._blocks])
        cheapest = block_of[np.argsort(self._costs, kind="stable")[:count]]
        active = self._equations.active.copy()
        weights = self._equations.weights.copy()
        for k, block in enumerate(self._blocks):
            kept = np.ones(len(block.normal), dtype=bool)
            kept[block.order[: np.sum(cheapest == k)]] = False
            values = weights[block.places]
            lost = block.normal[np.ix_(kept, ~kept)] @ values[~kept]
            values[kept] += solve_normal(block.normal[np.ix_(kept, kept)], lost)
            weights[block.places] = values
            active[block.places] = kept
        return self._equations.keeping(active, weights)
