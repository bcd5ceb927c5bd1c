"""Finding the reduced coordinates q that go with a value of ψ, or with a full state."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from surrogates._expansion import ChebyshevExpansion
from surrogates._parts import IsostableMap, Parts, Region
from surrogates._polynomial import Polynomial, stacked_values
from surrogates._solver.kernel import QuickeningFunction

_NEWTON_EDGE = 1.002  # a point this far out still counts as on the boundary
_SEEDS_RANKED = 64  # the nearest in ψ, which are then ranked by the length of Newton's step
_SEEDS_TRIED = 8  # before a value of ψ is taken to lie outside the region
_TARGETS_AT_ONCE = 1024  # bounds the memory of their distances to the seeds
_MAX_NEWTON_STEPS = 60
_CONVERGED_STEP = 1e-7  # q is of order one, and the error after a step is about its square
_LONGEST_NEWTON_STEP = 0.25  # an eighth of the region's width
_STEP_SHRINKAGE = 0.96  # of that limit at each step, which breaks cycles
_QUICK_STEPS = 6  # from the nearest seed: more, and it was the wrong one
_NEGLIGIBLE_STEP = 1e-11  # the Jacobian need not be found again after this one
_BEYOND_SEEDS = 2  # times their largest ψ: such a value is left for the careful search to refuse
_MOST_QUICK_TERMS = 3000  # differentiating more takes hundreds of megabytes

# Takes values of q and the indices of their problems; gives the residuals and their Jacobians.
Problem = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _newton(
    problem: Problem, q: np.ndarray, rows: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton in bounded steps, inside the region: the points, and which are solutions."""
    q = q.copy()
    solved = np.zeros(len(q), dtype=bool)
    active = np.arange(len(q))
    for iteration in range(_MAX_NEWTON_STEPS):
        residual, jacobian = problem(q[active], rows[active])
        step = (np.linalg.pinv(jacobian, rcond=1e-14) @ residual[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1)
        limit = _LONGEST_NEWTON_STEP * _STEP_SHRINKAGE**iteration
        moved = q[active] - step / np.maximum(1, length / limit)[:, None]
        q[active] = moved / np.maximum(1, region.level(moved) / _NEWTON_EDGE)[:, None]
        solved[active] = length < _CONVERGED_STEP
        active = active[length >= _CONVERGED_STEP]
        if not active.size:
            break
    return q, solved


def _first_guesses(isostables: IsostableMap, target: np.ndarray) -> np.ndarray:
    """Seeds for each scaled target, best first: (n_targets, n_tried).

    Where ψ winds, the nearest value may lie a whole turn away in q. So of the near seeds,
    those come first from which Newton's step is shortest.
    """
    _, known, inverses = isostables.at_seeds
    distance = (known**2).sum(axis=1) - 2 * target @ known.T
    count = min(_SEEDS_RANKED, len(known))
    near = np.argpartition(distance, count - 1, axis=1)[:, :count]
    steps = np.einsum("tsij,tsj->tsi", inverses[near], target[:, None] - known[near])
    shortest_first = np.argsort((steps**2).sum(axis=2))
    return np.take_along_axis(near, shortest_first[:, :_SEEDS_TRIED], axis=1)


def chart_of_psi(
    isostables: IsostableMap, region: Region, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points where ψ takes the target rows, and which of them lie in the region."""
    size = isostables.at_seeds[0]
    seeds = isostables.seeds

    def problem(q: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = isostables.psi.with_slopes(q)
        return (value - target[rows]) / size, slopes / size[:, None]

    q = np.zeros((len(target), seeds.shape[1]))
    solved = np.abs(target).sum(axis=1) == 0
    for start in range(0, len(target), _TARGETS_AT_ONCE):
        block = np.arange(start, min(start + _TARGETS_AT_ONCE, len(target)))
        for choice in _first_guesses(isostables, target[block] / size).T:
            unsolved = ~solved[block]
            if unsolved.any():
                rows = block[unsolved]
                q[rows], solved[rows] = _newton(problem, seeds[choice[unsolved]], rows, region)
    return q, solved


def _solved(rows: list[list[float]]) -> list[float]:
    """x, for the rows of [A, b] in A x = b; infinite if A is singular.

    For so few unknowns, Gauss-Jordan on lists takes a third of the time of a call to LAPACK.
    """
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            if abs(rows[i][k]) > abs(rows[k][k]):
                rows[i], rows[k] = rows[k], rows[i]
        pivot = rows[k]
        if not pivot[k]:
            return [math.inf]
        for row in rows:
            if row is not pivot:
                factor = row[k] / pivot[k]
                for j in range(k + 1, len(row)):
                    row[j] -= factor * pivot[j]
    return [row[-1] / row[k] for k, row in enumerate(rows)]


class PointInverse:
    """`chart_of_psi` for one value, by plain Newton. Get one with `parts.helper(PointInverse)`."""

    def __init__(self, parts: Parts) -> None:
        assert parts.plain is not None
        isostables = parts.plain.isostables
        frequencies = parts.plain.frequencies
        psi = Polynomial.of_expansion(isostables.psi, [])
        # A real mode's imaginary part is zero, and without those the Jacobian is square.
        self._rows = np.flatnonzero(np.append(np.ones(len(frequencies)), frequencies)).tolist()
        self._is_usable = len(psi.powers) <= _MOST_QUICK_TERMS
        if self._is_usable:
            self._psi = QuickeningFunction(stacked_values([psi, *psi.gradient]))
        self._isostables = isostables
        self._size, self._known, self._inverses = isostables.at_seeds
        self._by_part = np.vstack([self._known.T, -(self._known**2).sum(axis=1) / 2])
        self._normals = parts.region.of_first(parts.dimension).normals

    def solve(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """q and ∂ψ/∂q there; None if the likeliest seeds do not lead to a point of the region."""
        scaled = target / self._size
        values = scaled.tolist()
        if not self._is_usable or not 0 < max(map(abs, values)) < _BEYOND_SEEDS:
            return None
        nearest = np.dot([*values, 1.0], self._by_part).argmax()
        return self._from_seed(nearest, target, scaled) or self._from_seed(
            _first_guesses(self._isostables, scaled[None])[0, 0], target, scaled
        )

    def _from_seed(
        self, seed: Any, target: np.ndarray, scaled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        step = self._inverses[seed].dot(self._known[seed] - scaled).tolist()
        q = self._isostables.seeds[seed].tolist()
        wanted = target.tolist()
        width = len(wanted)
        for _ in range(_QUICK_STEPS):
            length = max(map(abs, step))
            if not length < _LONGEST_NEWTON_STEP:
                return None
            q = list(map(operator.sub, q, step))
            table = self._psi.at(q)  # ψ, and then its derivative by each coordinate
            flat = table.tolist()
            step = _solved([[*flat[width + k :: width], flat[k] - wanted[k]] for k in self._rows])
            enough = _CONVERGED_STEP if length < _CONVERGED_STEP else _NEGLIGIBLE_STEP
            if max(map(abs, step)) < enough:
                is_inside = max(self._normals.dot(q).tolist()) <= _NEWTON_EDGE
                gradient = table[width:].reshape(len(q), width).T
                return (np.subtract(q, step), gradient) if is_inside else None
        return None


def chart_of_state(
    manifold: ChebyshevExpansion, fibres: ChebyshevExpansion, region: Region, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The q whose fast fibre passes through each x, P(q)(x − X(q)) = 0, and which were found.

    `offset` is x less the fixed point, and `fibres` is P.
    """
    dimension = region.normals.shape[1]

    def problem(q: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        on_manifold, tangents = manifold.with_slopes(q)
        gap = on_manifold - offset[rows]
        projection, turning = fibres.with_slopes(q)
        projection = projection.reshape(len(q), dimension, -1)
        turning = turning.reshape(len(q), dimension, -1, dimension)
        jacobian = projection @ tangents
        jacobian += np.einsum("pinj,pn->pij", turning, gap)
        return np.einsum("pin,pn->pi", projection, gap), jacobian

    linear_projection = fibres(np.zeros((1, dimension))).reshape(dimension, -1)
    guess = offset @ linear_projection.T
    guess /= np.maximum(1, region.level(guess))[:, None]
    return _newton(problem, guess, np.arange(len(offset)), region)
