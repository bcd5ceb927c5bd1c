"""The isostable coordinates of states near the fixed point, on the slow manifold or close to it."""

from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import Equilibrium, Modes
from romgen._isostables.series.monomials import Monomials
from romgen._isostables.series.parameterisation import (
    MAX_SAMPLED_ORDER,
    PowerSeries,
    Variables,
    equilibrium_tape,
)
from romgen._isostables.series.resonance import remove_terms

_ORDERS = {1: 24, 2: 18, 3: 9, 4: 7}  # by dimension: a few hundred monomials at most
_SAMPLED_ORDERS = {1: 6, 2: 6, 3: 4, 4: 4}
_HIGHEST_ORDER = 60
_BEYOND = 6  # how many orders the series goes past the ratio of two decay rates
_WORK = 4e7  # nodes of the tape, times products of monomials
_TRUSTED = 1e-3  # the last terms of the series, relative to its first


def local_expansion(equilibrium: Equilibrium, modes: Modes, spectrum: np.ndarray) -> PowerSeries:
    """A series that is cheap for this model, and long enough to tell its slow modes apart.

    ψ_k is what remains of the state after every monomial that decays more slowly is taken away,
    so the series must hold each of these.
    """
    variables = Variables.of(equilibrium, modes)
    tape = equilibrium_tape(equilibrium)
    ratios = variables.rates.real / variables.rates[0].real
    dimension = modes.dimension
    if tape is None:
        order = _SAMPLED_ORDERS[dimension]
        highest = MAX_SAMPLED_ORDER
        beyond = 2
    else:
        order = _ORDERS[dimension]
        highest = _HIGHEST_ORDER
        beyond = _BEYOND
        while order > 3 and len(tape.kind) * len(Monomials(np.ones(2 * dimension), order)) > _WORK:
            order -= 1
    needed = np.minimum((ratios[-1] + beyond) / ratios, highest) if ratios[-1] > 1 else 1
    weights = order / np.maximum(order, needed) * np.ones(dimension)
    return PowerSeries(equilibrium, variables, Monomials(weights, order), tape, spectrum)


@dataclass(frozen=True)
class Local:
    """For each point. `z` is NaN where the point lies beyond the series."""

    z: np.ndarray  # (n_points, n_modes): ψ / unit
    gradient: np.ndarray  # (n_points, n_modes, n_states): of z, by the scaled state
    distance: np.ndarray  # (n_points,): from the manifold, scaled


def locate(expansion: PowerSeries, offsets: np.ndarray) -> Local:
    """Solve I(z)·(offset - x(z)) = 0 by Newton's method, for rows of scaled offsets from rest.

    The error in z is of second order in the distance from the manifold.
    """
    monomials = expansion.monomials
    variables = expansion.variables
    x = expansion.x
    gradient = expansion.gradient
    z = offsets @ variables.left.T
    sizes = np.abs(x).max(axis=0)
    last = monomials.degrees >= max(2, monomials.order - 1)
    fringe = monomials.find(monomials.exponents[:, None] + np.eye(z.shape[1], dtype=int))
    last |= (fringe < 0).any(axis=1) & (monomials.degrees > 1)
    slope = np.zeros((len(z), z.shape[1], len(x)), dtype=z.dtype)
    distance = np.full(len(z), np.nan)
    size = np.abs(offsets).max(axis=1)
    active = np.arange(len(z))
    with np.errstate(all="ignore"):
        for iteration in range(12):
            values = monomials.values(z[active])
            tail = np.abs(values[:, last]) @ sizes[last]
            inside = tail <= size[active] * (1 if iteration < 2 else _TRUSTED)
            active = active[inside]
            values = values[inside]
            if not active.size:
                break
            slopes = monomials.slopes(values)
            miss = offsets[active] - (values @ x.T).real
            left = np.tensordot(values, gradient, (1, 2))
            bend = np.tensordot(miss, gradient, (1, 1)) @ slopes.transpose(0, 2, 1)
            matrix = left @ np.tensordot(slopes, x, (2, 1)).transpose(0, 2, 1) - bend
            matrix[~(np.abs(np.linalg.det(matrix)) > 0)] = np.nan
            slope[active] = np.linalg.solve(matrix, left)
            step = np.einsum("pjn,pn->pj", slope[active], miss)
            z[active] += step
            settled = np.abs(step).max(axis=1) <= 1e-11 * size[active]
            distance[active[settled]] = np.abs(miss[settled]).max(axis=1)
            active = active[~settled]
    found = np.isfinite(distance)
    z[~found] = np.nan
    if expansion.terms and found.any():
        clock = min(np.flatnonzero(term.powers)[0] for term in expansion.terms)
        reading = np.abs(z[found, clock]) * variables.unit[clock]
        time = np.log(np.where(reading > 0, reading, 1)) / variables.rates[clock].real
        z[found], turn = remove_terms(expansion.terms, variables.rates, z[found], clock, time)
        slope[found] = turn @ slope[found]
    return Local(z[:, variables.modes], slope[:, variables.modes], distance)
