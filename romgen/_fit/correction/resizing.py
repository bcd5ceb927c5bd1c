"""Adding the terms that would lower the output error most, and removing those that matter least."""

from collections.abc import Iterable
from dataclasses import dataclass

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
    equations = equations.with_candidates(np.abs(iterate.features()).max(axis=0))
    powers = equations.powers
    active = equations.active.copy()

    points = iterate.simulated.points
    pulls = iterate.pulls()
    slopes = np.zeros(active.shape)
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
    return equations.keeping(active, equations.weights)


@dataclass(frozen=True)
class _Block:
    """Weights that share a normal matrix, and the order in which to remove them."""

    places: tuple[np.ndarray, ...]
    normal: np.ndarray
    order: np.ndarray
    costs: np.ndarray


class Pruning:
    """The terms by what their removal costs, with the other weights moved to make up for it.

    `blocks` are the places of weights that share a normal matrix, each with that matrix. `squares`
    is the sum that those are of. Terms that are `required`, (row, term), stay.
    """

    def __init__(
        self,
        equations: SparseEquations,
        squares: float,
        blocks: Iterable[tuple[tuple[np.ndarray, ...], np.ndarray]],
        required: np.ndarray,
    ) -> None:
        self._equations = equations
        self._squares = squares
        self._blocks = []
        for where, normal in blocks:
            elimination = backward_elimination(normal, equations.weights[where], required[where])
            self._blocks.append(_Block(where, normal, *elimination))
        self._costs = np.concatenate([block.costs for block in self._blocks])

    @classmethod
    def of(cls, iterate: Iterate) -> "Pruning":
        """For a fit in which each output's weights are solved for apart."""
        equations = iterate.equations
        n = equations.layout.n_states
        places = [np.nonzero(equations.active[:n])]
        for row in range(n, len(equations.active)):
            terms = np.flatnonzero(equations.active[row])
            places.append((np.full(len(terms), row), terms))
        blocks = zip(places, iterate.normal_matrices(), strict=True)
        return cls(equations, iterate.squares, blocks, np.zeros_like(equations.active))

    def cheaper_than(self, rise: float) -> int:
        """How many terms there are whose removal alone raises the error by less than this part."""
        return int(np.sum(self._costs <= ((1 + rise) ** 2 - 1) * self._squares))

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
