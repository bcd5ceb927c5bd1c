"""Equations in any coordinates, rewritten so that their slow manifold is z = 0.

The manifold is solved for as a model's would be, and the lags z are the distance from it. The old
equations give the new states' rates at every sample without noise, so regression finds the terms.
"""

from dataclasses import replace

import numpy as np

from romgen._equilibrium import slow_modes
from romgen._fit import SparseEquations, degrees
from romgen._identify.fitting.equations import PEAK, LinearModel, preference
from romgen._identify.fitting.segments import short_length
from romgen._identify.fitting.shooting import Shot
from romgen._identify.fitting.starts import observed
from romgen._identify.samples import Samples
from romgen._manifold import Chart, chart_around, solve_manifold
from romgen._model import Model, equilibrium_of, spectrum_of
from romgen._numerics import forward_selection, solve_normal
from surrogates import Surrogate
from surrogates._internal import Accuracy, Dynamics, Parts, Region, evaluate_rows

_TERM_COUNTS = (8, 14, 20)  # in each equation, in the rounds of the regression
_LEAST_GAIN = 0.1  # of an equation's squares times the fit's squared error
_SHORTENINGS = (1, 3, 9)  # of the segments, until the regressed equations run away in none
_SHORTEST = 6  # samples
_BEND_FAVOUR = 0.1  # the old equations are smooth, and many narrow bends would only imitate them
_RIDGE = 1e-7  # of each term's own squares


def slow_chart(dynamics: Dynamics, states: np.ndarray, dimension: int, margin: float) -> Chart:
    """The chart of the slowest modes of these equations, around these states."""
    n = dynamics.n_states
    m = dynamics.rates.powers.shape[1] - n
    names = tuple(f"w{k}" for k in range(m))
    unscaled = Parts(
        name="identified",
        input_names=names,
        output_names=tuple(f"y{k}" for k in range(len(dynamics.readout))),
        notices=(),
        nominal=np.zeros(m),
        input_range=np.tile([-1.0, 1.0], (m, 1)),
        band=np.array([0.0, 1.0]),
        rest_output=np.zeros(len(dynamics.readout)),
        fastest_rate=1.0,
        accuracy=Accuracy(0.0),
        region=Region(np.zeros((0, n))),
        dynamics=dynamics,
    )
    model = Model.from_function(Surrogate(unscaled).to_casadi()[0], np.zeros(n), names)
    equilibrium = equilibrium_of(model)
    modes = slow_modes(equilibrium, spectrum_of(model), dimension)
    return chart_around(equilibrium, modes, states @ modes.real_left.T, np.ones(n), margin)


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


def in_manifold_form(shot: Shot, samples: Samples, dimension: int) -> Shot:
    """About the same response, from equations with this manifold, on short segments."""
    assert shot.states is not None
    x = shot.states
    dynamics = shot.equations.dynamics
    graph = solve_manifold(slow_chart(dynamics, x, dimension, margin=0.0))
    to_chart = (graph.chart.left / graph.chart.scale).T
    # Each state also meets another sample's input, or the terms would hold on these runs alone.
    x = np.vstack([x, x])
    w = np.vstack([samples.w, np.random.default_rng(0).permutation(samples.w)])
    old = np.hstack([x, w])
    rates = evaluate_rows(dynamics.rates, old)
    distances = x - graph.xi(x @ to_chart) * graph.chart.scale
    along = np.einsum("apn,pa->pn", graph.tangents(x @ to_chart), rates @ to_chart)
    slow, fast = observed(shot, dimension)
    states = np.hstack([x @ slow.T, distances @ fast.T])
    new_rates = np.hstack([rates @ slow.T, (rates - along * graph.chart.scale) @ fast.T])
    factors = PEAK / (np.abs(states).max(axis=0) + 1e-300)
    rows = factors[:, None] * np.vstack([slow, fast])
    linear = LinearModel.of(shot.equations).in_coordinates(rows, np.linalg.pinv(rows))
    points = np.hstack([factors * states, w])
    values = np.hstack([factors * new_rates, evaluate_rows(dynamics.readout, old)])
    equations = _regressed(linear.equations(dimension), points, values, shot.error)
    for divisor in _SHORTENINGS:
        short = samples.cut(max(_SHORTEST, short_length(samples) // divisor))
        starts = factors * states[short.firsts]
        found = replace(shot, equations=equations, samples=short, starts=starts)
        if found.states is not None:
            break
    return found
