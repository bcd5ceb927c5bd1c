"""Telling the user when the fixed point is not the one that the initial state suggests."""

import numpy as np

from romgen._equilibrium.errors import eigenvalue_text
from romgen._equilibrium.root import Root
from romgen._equilibrium.search import EquilibriumSearch

_FAR = 3  # a state that changes by more than this factor was not even roughly guessed
_ROUNDED = 0.05  # of a state's later travel: a start this near a steady state was meant to be it
_UNMOVED = 1e-6  # of a state's peak: far above the error of Newton's method
_MAX_NAMED = 3


def operating_point_notices(search: EquilibriumSearch, root: Root) -> list[str]:
    """One notice if the model starts at an unstable steady state, or far from its fixed point.

    The start is far if a state changes by a large factor, or if Newton's method leads from it to
    another steady state. A state that is zero at either end has no such factor, so a start at
    zero is not far by itself.
    """
    transient = search.transient
    start = transient.start
    end = np.where(transient.dynamic, root.full, start)
    resolution = _UNMOVED * np.maximum(transient.peak, np.abs(end))
    if (np.abs(end - start) <= resolution).all():
        return []
    changes = _largest_changes(search, end, resolution)
    nearest = None if root.line else search.root_from(start)
    if nearest is not None and (np.abs(nearest.full - root.full) <= resolution).all():
        nearest = None
    if nearest is not None and _is_unstable_start(search, nearest, end):
        return [
            "The initial state is at or near an unstable steady state, with the eigenvalue "
            f"{eigenvalue_text(nearest.eigenvalues[0], digits=3)}. The model leaves it, and is "
            f"reduced around the stable fixed point that it reaches: {changes}."
        ]
    smaller, larger = np.sort(np.abs([start, end]), axis=0)
    far = (smaller > 0) & (np.abs(end - start) > np.maximum((1 - 1 / _FAR) * larger, resolution))
    if far.any() or nearest is not None:
        return [f"The model settles far from its initial state: {changes}."]
    return []


def _is_unstable_start(search: EquilibriumSearch, steady: Root, end: np.ndarray) -> bool:
    """Whether the start is this steady state, but for rounding, and that is unstable."""
    transient = search.transient
    size = np.abs(steady.full)
    # A state that stays where it is may still have been rounded to three digits.
    travel = np.max([np.abs(end - steady.full), transient.peak - size, size / 10], axis=0)
    near = (np.abs(transient.start - steady.full) <= _ROUNDED * travel).all()
    return bool(near) and not steady.degenerate and steady.damping < 0


def _largest_changes(search: EquilibriumSearch, end: np.ndarray, resolution: np.ndarray) -> str:
    """The states that moved most for their size. Those that start at zero come last."""
    start = search.transient.start
    change = np.abs(end - start)
    moved = np.flatnonzero(change > resolution)
    relative = change[moved] / np.maximum(np.abs(start), np.abs(end))[moved]
    ranked = moved[np.lexsort((-relative, start[moved] == 0))]
    named = ranked[:_MAX_NAMED]
    return ", ".join(f"{search.names[k]} goes from {start[k]:.4g} to {end[k]:.4g}" for k in named)
