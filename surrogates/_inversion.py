"""Finding the chart point that goes with a value of ψ, or with a full state."""

from collections.abc import Callable

import numpy as np

from surrogates._expansion import Expansion
from surrogates._parts import Region, StateMap

_EDGE = 1.02  # a point this far out still counts as on the boundary
_SEEDS_TRIED = 6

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


def chart_of_psi(
    psi: Expansion, seeds: np.ndarray, region: Region, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points where `psi` takes the target rows, and which of them lie in the region."""
    known = psi(seeds)
    size = np.abs(known).max(axis=0)
    size[size == 0] = np.inf

    def problem(q: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (psi(q) - target[rows]) / size, psi.jacobian(q) / size[:, None]

    known = known / size
    nearest = np.empty((len(target), min(_SEEDS_TRIED, len(seeds))), dtype=int)
    for start in range(0, len(target), 1024):
        distance = (known**2).sum(axis=1) - 2 * (target[start : start + 1024] / size) @ known.T
        nearest[start : start + 1024] = np.argsort(distance, axis=1)[:, : nearest.shape[1]]
    q, solved = np.zeros((len(target), seeds.shape[1])), np.abs(target).sum(axis=1) == 0
    for choice in nearest.T:
        rows = np.flatnonzero(~solved)
        if rows.size:
            q[rows], solved[rows] = _newton(problem, seeds[choice[rows]], rows, region)
    return q, solved


def chart_of_state(
    state_map: StateMap, region: Region, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The q whose fast fibre passes through each x, P(q)(x − X(q)) = 0, and which were found."""
    offset, dimension = x - state_map.fixed_point, region.normals.shape[1]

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
