"""Sparse least squares from the normal equations G θ = b, by adding and removing single terms."""

import numpy as np
from scipy import linalg

_DEPENDENT = 1e-11  # of a column's squared length: with less left of it, it is a sum of the others


def solve_normal(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """G⁻¹ b, for a G that is positive semi-definite but for rounding."""
    sizes = np.sqrt(np.abs(np.diag(gram))) + 1e-100  # so that a zero column overflows nothing
    scaled = gram / sizes / sizes[:, None]
    right = (moments.T / sizes).T
    try:
        factor = linalg.cho_factor(scaled + 1e-13 * np.eye(len(gram)), check_finite=False)
        solution = linalg.cho_solve(factor, right, check_finite=False)
    except linalg.LinAlgError:
        solution = linalg.pinvh(scaled, atol=_DEPENDENT) @ right
    return (solution.T / sizes).T


def forward_selection(
    gram: np.ndarray,
    moments: np.ndarray,
    preference: np.ndarray,
    required: np.ndarray,
    count: int,
    least_gain: float,
) -> np.ndarray:
    """Up to `count` columns: the required ones, then each time the one that explains most.

    A column's gain, the fall in the sum of squares, is multiplied by its `preference` for the
    comparison, so zero rules it out. The search ends when no gain exceeds `least_gain`.
    """
    lengths = np.diag(gram).copy()
    floor = _DEPENDENT * lengths
    correlations = moments.copy()
    waiting = list(required)
    factor = np.zeros((count + len(waiting), len(gram)))  # rows of the Cholesky factor
    chosen: list[int] = []
    while waiting or len(chosen) < count:
        usable = lengths > floor
        if waiting:
            best = waiting.pop(0)
            if not usable[best]:
                continue
        else:
            gains = np.where(usable, preference * correlations**2, 0) / np.where(
                usable, lengths + 1e-300, 1
            )
            best = int(np.argmax(gains))
            if not gains[best] > least_gain:
                break
        done = factor[: len(chosen)]
        pivot = np.sqrt(lengths[best])
        row = (gram[best] - done[:, best] @ done) / pivot
        correlations -= row * correlations[best] / pivot
        lengths -= row**2
        lengths[best] = 0
        factor[len(chosen)] = row
        chosen.append(best)
    return np.array(chosen, dtype=int)


def backward_elimination(
    gram: np.ndarray, weights: np.ndarray, required: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The order in which to remove columns from a least-squares optimum, and the cost of each.

    A cost is the rise in the sum of squares, with the other weights fitted again. Costs are made
    non-decreasing, so that a threshold on them cuts the order at one place.
    """
    inverse = solve_normal(gram, np.eye(len(gram)))
    weights = weights.copy()
    removable = ~required
    order = np.zeros(removable.sum(), dtype=int)
    costs = np.full(len(order), np.inf)
    diagonal = np.diag(inverse).copy()
    resolved = np.finfo(float).eps ** 2 * np.abs(diagonal)
    factor = np.zeros((len(order), len(gram)))  # the inverse for the rest is less factorᵀ factor
    for step in range(len(order)):
        is_open = removable & (diagonal > resolved)
        if not is_open.any():  # rounding has left nothing to rank the rest by, so they stay
            order[step:] = np.flatnonzero(removable)
            break
        saliency = np.divide(weights**2, diagonal, out=np.full(len(gram), np.inf), where=is_open)
        cheapest = int(np.argmin(saliency))
        order[step] = cheapest
        costs[step] = saliency[cheapest]
        removable[cheapest] = False
        pivot = np.sqrt(diagonal[cheapest])
        factor[step] = (inverse[cheapest] - factor[:step, cheapest] @ factor[:step]) / pivot
        weights -= weights[cheapest] / pivot * factor[step]
        diagonal -= factor[step] ** 2
    return order, np.maximum.accumulate(costs)
