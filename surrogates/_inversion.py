"""Finding the chart point that goes with a value of ψ, or with a full state."""

from collections.abc import Callable

import numpy as np

from surrogates._parts import IsostableMap, Region, StateMap

_EDGE = 1.002  # a point this far out still counts as on the boundary
_SEEDS_RANKED = 64
_SEEDS_TRIED = 8

# Takes chart points and the indices of their problems; gives the residuals and their Jacobians.
Problem = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _newton(
    problem: Problem, q: np.ndarray, rows: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton in bounded steps, inside the region: the points, and which are solutions."""
    q, solved, active = q.copy(), np.zeros(len(q), dtype=bool), np.arange(len(q))
    for iteration in range(60):
        residual, jacobian = problem(q[active], rows[active])
        step = (np.linalg.pinv(jacobian, rcond=1e-14) @ residual[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1)
        moved = q[active] - step / np.maximum(1, length / (0.25 * 0.96**iteration))[:, None]
        q[active] = moved / np.maximum(1, region.level(moved) / _EDGE)[:, None]
        solved[active] = length < 1e-7
        active = active[length >= 1e-7]
        if not active.size:
            break
    return q, solved


def _first_guesses(isostables: IsostableMap, target: np.ndarray) -> np.ndarray:
    """Seeds for each scaled target, best first: (n_targets, n_tried).

    Where ψ winds, the nearest value may lie a whole turn away on the chart. So of the near seeds,
    those come first from which Newton's step is shortest.
    """
    _, known, inverses = isostables.at_seeds
    distance = (known**2).sum(axis=1) - 2 * target @ known.T
    count = min(_SEEDS_RANKED, len(known))
    near = np.argpartition(distance, count - 1, axis=1)[:, :count]
    steps = np.einsum("tsij,tsj->tsi", inverses[near], target[:, None] - known[near])
    return np.take_along_axis(near, np.argsort((steps**2).sum(axis=2))[:, :_SEEDS_TRIED], axis=1)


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
    for start in range(0, len(target), 1024):
        block = np.arange(start, min(start + 1024, len(target)))
        for choice in _first_guesses(isostables, target[block] / size).T:
            left = ~solved[block]
            if left.any():
                rows = block[left]
                q[rows], solved[rows] = _newton(problem, seeds[choice[left]], rows, region)
    return q, solved


def chart_of_state(
    state_map: StateMap, region: Region, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The q whose fast fibre passes through each x, P(q)(x − X(q)) = 0, and which were found."""
    offset = x - state_map.fixed_point
    dimension = region.normals.shape[1]

    def problem(q: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gap = state_map.manifold(q) - offset[rows]
        projection = state_map.projection(q).reshape(len(q), dimension, -1)
        turning = state_map.projection.jacobian(q).reshape(len(q), dimension, -1, dimension)
        jacobian = projection @ state_map.manifold.jacobian(q)
        jacobian += np.einsum("pinj,pn->pij", turning, gap)
        return np.einsum("pin,pn->pi", projection, gap), jacobian

    guess = offset @ state_map.projection(np.zeros((1, dimension))).reshape(dimension, -1).T
    guess /= np.maximum(1, region.level(guess))[:, None]
    return _newton(problem, guess, np.arange(len(x)), region)
