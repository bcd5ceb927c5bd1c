"""From a state of the full model to the surrogate's own.

A surrogate is built for one value of each conserved total. The projection onto its manifold would
move a state with another total to that value, so such a state is refused.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from surrogates._arguments.arrays import as_rows, labelled_array, quoted_names
from surrogates._coordinates.inversion import chart_of_state
from surrogates._coordinates.isostable_form import uncorrected
from surrogates._errors import BUILD_WIDER, OutOfRangeError, RomgenError, warn_caller
from surrogates._parts import EDGE_LEVEL, ConservationLaws, Parts, StateMap

_MANIFOLD_SAMPLES = 64  # points at which the manifold's extent and directions are measured
# These four are fractions of how far a state goes.
_SAME_TOTAL = 2e-3  # lets a rounded start pass, and is about the error of a good surrogate
_SAME_OUTPUT = 1e-3  # an output and a state are fitted apart, each more closely than this
_DIRECTION_NOISE = 1e-7  # rounding in the fit can break a law by a little
_UNREPRESENTED = 0.5  # a larger offset that no state of the surrogate holds is worth a warning
_NAMED_SHARE = 0.1  # of the largest entry of a direction: smaller ones are left out of a message


def _sample_points(parts: Parts) -> np.ndarray:
    """Values of q that are spread over the region."""
    seeds = uncorrected(parts).isostables.seeds
    count = min(len(seeds), _MANIFOLD_SAMPLES)
    return seeds[np.linspace(0, len(seeds) - 1, count).astype(int)]


def _full_state_names(parts: Parts, state_map: StateMap) -> Sequence[str] | None:
    """The stored names; else the outputs' names, if the outputs are the states; else None."""
    if state_map.state_names is not None or state_map.manifold is None:
        return state_map.state_names
    if parts.rest_output.shape != state_map.fixed_point.shape:
        return None
    q = _sample_points(parts)
    unforced = np.zeros((len(q), len(parts.nominal)))
    outputs = parts.rest_output + uncorrected(parts).dynamics.output(q, unforced)
    mismatch = np.abs(outputs - state_map.fixed_point - state_map.manifold(q)) / state_map.scale
    return parts.output_names if mismatch.max() <= _SAME_OUTPUT else None


def _listed_states(indices: np.ndarray, names: Sequence[str] | None) -> str:
    return quoted_names([f"x[{k}]" if names is None else names[k] for k in indices])


def _require_same_totals(
    laws: ConservationLaws,
    fixed_point: np.ndarray,
    x: np.ndarray,
    size: np.ndarray,
    names: Sequence[str] | None,
) -> None:
    """Refuse the first row of x that has another total than the fixed point."""
    for law in np.unique(laws.law):
        states = laws.state[laws.law == law]
        weights = laws.weight[laws.law == law]
        built = fixed_point[states] @ weights
        totals = x[:, states] @ weights
        differs = np.abs(totals - built) > _SAME_TOTAL * size[states] @ np.abs(weights)
        if differs.any():
            raise OutOfRangeError(
                f"The model conserves a weighted sum of {_listed_states(states, names)}. It is "
                f"{totals[np.argmax(differs)]:.8g} in this state, but the surrogate was built for "
                f"{built:.8g}. Give a state with that total, or build the surrogate again with "
                "this state as the model's initial state."
            )


def _warn_of_unknown_directions(
    parts: Parts, state_map: StateMap, x: np.ndarray, size: np.ndarray, names: Sequence[str] | None
) -> None:
    """Warn if x may have another total, for a surrogate that does not record the laws.

    X(q) − x₀ and the rows of P(q) keep every total, and so does any offset in their span. The rest
    of an offset changes a total or excites a fast mode, and the state map cannot tell which.
    """
    if state_map.manifold is None or state_map.projection is None:
        return
    q = _sample_points(parts)
    blocks = [state_map.manifold(q), state_map.projection(q).reshape(-1, len(size))]
    scaled = [block / size for block in blocks]
    known = np.vstack([block / (np.abs(block).max() or 1.0) for block in scaled])
    _, strengths, directions = np.linalg.svd(known, full_matrices=False)
    directions = directions[strengths > _DIRECTION_NOISE * strengths[0]]
    offsets = (x - state_map.fixed_point) / size
    unknown = np.abs(offsets - offsets @ directions.T @ directions).max(axis=0)
    if unknown.max() > _SAME_TOTAL:
        states = np.flatnonzero(unknown > _NAMED_SHARE * unknown.max())
        warn_caller(
            f"Part of this state's offset, in {_listed_states(states, names)}, is dropped. That is "
            "right if it dies out quickly, and wrong if the model conserves a sum of those states. "
            "This surrogate does not record conservation laws: build it again to have them checked."
        )


def _coordinates(
    parts: Parts, state_map: StateMap, offsets: np.ndarray, names: Sequence[str] | None
) -> np.ndarray:
    """The lags hold what they can of the distance from the manifold. Its fibres take the rest."""
    d = parts.dimension
    manifold = state_map.manifold
    fibres = state_map.projection
    states = np.zeros((len(offsets), parts.dynamics.n_states))
    region = parts.region.of_first(d)
    found = np.ones(len(offsets), dtype=bool)
    unrepresented = np.zeros_like(offsets)
    if state_map.lags is not None:
        distance = offsets
        if manifold is not None and fibres is not None:
            q = offsets @ fibres(np.zeros((1, d))).reshape(d, -1).T
            distance = offsets - manifold(q / np.maximum(1, region.level(q))[:, None])
        z = distance @ state_map.lags.projection.T
        held = z @ state_map.lags.directions
        n_used = z.shape[1] - state_map.lags.n_unused
        states[:, d : d + n_used] = z[:, :n_used]
        offsets = offsets - held
        unrepresented = distance - held
    if manifold is not None and fibres is not None:
        states[:, :d], found = chart_of_state(manifold, fibres, region, offsets)
    if not (found.all() and (parts.region.level(states) <= EDGE_LEVEL).all()):
        raise OutOfRangeError(
            "The full state lies outside the surrogate's region. "
            f"Choose one nearer the fixed point, or {BUILD_WIDER}."
        )
    is_dropped = (np.abs(unrepresented) > _UNREPRESENTED * state_map.scale).any(axis=0)
    if is_dropped.any():
        listed = _listed_states(np.flatnonzero(is_dropped), names)
        warn_caller(
            f"This state is unlike any that the inputs lead to, in {listed}. "
            "The surrogate has no state for that offset, so its response lacks that transient."
        )
    return states


def reduced_states(parts: Parts, x: Any, what: str) -> np.ndarray:
    """The surrogate's states, (..., n_states), for a user's full states, (..., n_full)."""
    state_map = parts.state_map
    if state_map is None or (state_map.manifold is None and state_map.lags is None):
        raise RomgenError(
            "This surrogate holds no map from the full state, which keeps it small. "
            "Fit it with state_map=True, or start it from its own state with `state=`."
        )
    names = _full_state_names(parts, state_map)
    rows, shape = as_rows(labelled_array(x, names, what), len(state_map.fixed_point), what)
    states = np.zeros((0, parts.dynamics.n_states))
    if len(rows):
        size = state_map.scale
        if state_map.laws is not None:
            _require_same_totals(state_map.laws, state_map.fixed_point, rows, size, names)
        states = _coordinates(parts, state_map, rows - state_map.fixed_point, names)
        if state_map.laws is None:
            _warn_of_unknown_directions(parts, state_map, rows, size, names)
    return states.reshape(*shape, states.shape[1])
