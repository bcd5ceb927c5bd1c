"""Carrying equations over to other states.

The old equations give the new states' rates at every sample without noise, so regression finds the
terms.
"""

from dataclasses import replace

import numpy as np

from romgen._fit import SparseEquations, degrees
from romgen._identify.fitting.equations import PEAK, LinearModel, preference
from romgen._identify.fitting.segments import short_length
from romgen._identify.fitting.shooting import Shot
from romgen._identify.fitting.starts import observed
from romgen._identify.samples import Samples
from romgen._numerics import forward_selection, solve_normal
from surrogates._internal import evaluate_rows

_TERM_COUNTS = (8, 14, 20)  # in each equation, in the rounds of the regression
_LEAST_GAIN = 0.1  # of an equation's squares times the fit's squared error
_SHORTENINGS = (1, 3, 9)  # of the segments, until the regressed equations run away in none
_SHORTEST = 6  # samples
_BEND_FAVOUR = 0.1  # the old equations are smooth, and many narrow bends would only imitate them
_RIDGE = 1e-7  # of each term's own squares


def _regressed(
    linear: SparseEquations, points: np.ndarray, values: np.ndarray, error: float
) -> SparseEquations:
    """Linear equations, with the nonlinear terms that best give these values at these points."""
    remainders = values - evaluate_rows(linear.polynomial, points)
    least_gains = _LEAST_GAIN * error**2 * np.sum(values**2, axis=0)
    equations = linear
    for count in _TERM_COUNTS:
        sizes = np.abs(linear.layout.features(equations.powers, points)).max(axis=0)
        powers = equations.with_candidates(sizes).powers
        features = linear.layout.features(powers, points)
        gram = features.T @ features
        gram[np.diag_indices_from(gram)] *= 1 + _RIDGE
        favour = preference(powers, points) * (degrees(powers) > 1)
        favour[(powers < 0).any(axis=1)] *= _BEND_FAVOUR
        equations = linear.among(powers)
        active = equations.active.copy()
        weights = equations.weights.copy()
        for row, allowed in enumerate(linear.layout.allowed(powers)):
            moments = remainders[:, row] @ features
            none = np.zeros(0, dtype=int)
            own = forward_selection(gram, moments, allowed * favour, none, count, least_gains[row])
            active[row, own] = True
            if len(own):
                weights[row, own] = solve_normal(gram[np.ix_(own, own)], moments[own])
        equations = equations.keeping(active, weights)
    return equations


def mixed_points(shot: Shot) -> np.ndarray:
    """The variables at every sample, and then each state with another sample's input.

    Without the second half, the terms would hold on these runs alone.
    """
    assert shot.states is not None
    others = np.random.default_rng(0).permutation(shot.samples.w)
    return np.vstack([shot.points, np.hstack([shot.states, others])])


def transferred(
    shot: Shot,
    samples: Samples,
    old: np.ndarray,
    rows: np.ndarray,
    states: np.ndarray,
    rates: np.ndarray,
    n_slow: int = 0,
) -> Shot:
    """About the same response on short segments, from new states and their rates.

    Those are given at `old`, the `mixed_points`. To first order the states are the first entries
    of rows @ x.
    """
    count = states.shape[1]
    factors = PEAK / (np.abs(states).max(axis=0) + 1e-300)
    rows = np.vstack([factors[:, None] * rows[:count], rows[count:]])
    linear = LinearModel.of(shot.equations)
    linear = linear.in_coordinates(rows[:count], np.linalg.pinv(rows)[:, :count])
    points = np.hstack([factors * states, old[:, len(rows) :]])
    values = np.hstack([factors * rates, evaluate_rows(shot.equations.dynamics.readout, old)])
    equations = _regressed(linear.equations(n_slow), points, values, shot.error)
    for divisor in _SHORTENINGS:
        short = samples.cut(max(_SHORTEST, short_length(samples) // divisor))
        starts = factors * states[short.firsts]
        found = replace(shot, equations=equations, samples=short, starts=starts)
        if found.states is not None:
            break
    return found


def without_slow_poles(shot: Shot, samples: Samples, count: int) -> Shot:
    """The equations in the coordinates of all but so many of the slowest poles."""
    slow, fast = observed(shot, count)
    old = mixed_points(shot)
    rates = evaluate_rows(shot.equations.dynamics.rates, old)
    states = old[:, : len(shot.poles)]
    return transferred(shot, samples, old, np.vstack([fast, slow]), states @ fast.T, rates @ fast.T)
