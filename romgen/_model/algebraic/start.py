"""The algebraic variables at the initial state, or the reason why there are none."""

from collections.abc import Sequence

import numpy as np

from romgen._model.algebraic.newton import Constraints
from romgen._support import short_list
from surrogates import RomgenError

_SINGULAR = 1e-12  # the least singular value over the largest, once rows and columns are scaled
_NEARLY_SINGULAR = 1e-6  # the same, to explain a failure: finite differences are no more exact
_PROBES = 3  # points near the guess, which tell a singular guess from singular equations
_NUDGE = 1e-6  # relative; a multiple root is found to 1e-8, so its slope changes over this distance


def sizes_of(*candidates: np.ndarray) -> np.ndarray:
    """For each variable, the size of the first candidate in which it is not zero, or else 1."""
    return np.select([z != 0 for z in candidates], np.abs(candidates).tolist(), 1.0)


@np.errstate(all="ignore")
def consistent_start(
    constraints: Constraints, guess: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    """The solution that Newton's method reaches from `guess`, which must be a simple one."""
    variables = short_list(names)
    if not np.isfinite(constraints.residual(guess)).all():
        raise RomgenError(
            f"The algebraic equations give NaN or infinity at the start. Give {variables} first "
            "guesses at which the equations are defined, and give every parameter a value."
        )
    found = constraints.solve(guess)
    if found is None and _has_higher_index(constraints, guess):
        raise RomgenError(
            f"The algebraic equations do not determine {variables}, so the DAE's index is above 1. "
            "Differentiate each equation that constrains only the states until an algebraic "
            "variable appears in it, or use it to eliminate a state."
        )
    if found is None:
        raise RomgenError(
            f"The start is inconsistent: no values of {variables} that satisfy the algebraic "
            "equations were found from the first guess. Give a closer guess, or another initial "
            "state."
        )
    z, jacobian = found
    nudged = z + _NUDGE * constraints.scale(z)
    change = np.linalg.solve(jacobian, _jacobian_at(constraints, nudged) - jacobian)
    if np.abs(change.diagonal()).max() > 0.5 or _is_singular(jacobian, _SINGULAR):
        raise RomgenError(
            f"The algebraic equations are singular in {variables} at the start, so the DAE's index "
            "is above 1 there. Start from another state, or reformulate the equations."
        )
    return z


def _jacobian_at(constraints: Constraints, z: np.ndarray) -> np.ndarray:
    return constraints.jacobian(z, constraints.residual(z))


def _has_higher_index(constraints: Constraints, guess: np.ndarray) -> bool:
    """Whether ∂g/∂z is singular at the guess and all around it."""
    shifts = np.random.default_rng(0).uniform(0.01, 0.3, (_PROBES, len(guess)))
    points = [guess, *(guess + shifts * constraints.size)]
    matrices = [_jacobian_at(constraints, z) for z in points]
    defined = [matrix for matrix in matrices if np.isfinite(matrix).all()]
    return bool(defined) and all(_is_singular(matrix, _NEARLY_SINGULAR) for matrix in defined)


def _is_singular(matrix: np.ndarray, tolerance: float) -> bool:
    for axis in (1, 0):
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        if not largest.all():
            return True
        matrix = matrix / largest
    values = np.linalg.svd(matrix, compute_uv=False)
    return bool(values[-1] < tolerance * values[0])
