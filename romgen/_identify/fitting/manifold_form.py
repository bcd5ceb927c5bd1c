"""Equations in any coordinates, rewritten so that their slow manifold is z = 0.

The manifold is solved for as a model's would be, and the lags z are the distance from it.
"""

import numpy as np

from romgen._equilibrium import slow_modes
from romgen._identify.fitting.shooting import Shot
from romgen._identify.fitting.starts import observed
from romgen._identify.fitting.transfer import mixed_points, transferred
from romgen._identify.samples import Samples
from romgen._manifold import Chart, chart_around, solve_manifold
from romgen._model import Model, equilibrium_of, spectrum_of
from surrogates import Surrogate
from surrogates._internal import Accuracy, Dynamics, Parts, Region, evaluate_rows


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


def in_manifold_form(shot: Shot, samples: Samples, dimension: int) -> Shot:
    """About the same response, from equations with this manifold, on short segments."""
    assert shot.states is not None
    dynamics = shot.equations.dynamics
    graph = solve_manifold(slow_chart(dynamics, shot.states, dimension, margin=0.0))
    to_chart = (graph.chart.left / graph.chart.scale).T
    old = mixed_points(shot)
    x = old[:, : dynamics.n_states]
    rates = evaluate_rows(dynamics.rates, old)
    distances = x - graph.xi(x @ to_chart) * graph.chart.scale
    along = np.einsum("apn,pa->pn", graph.tangents(x @ to_chart), rates @ to_chart)
    slow, fast = observed(shot, dimension)
    states = np.hstack([x @ slow.T, distances @ fast.T])
    new_rates = np.hstack([rates @ slow.T, (rates - along * graph.chart.scale) @ fast.T])
    return transferred(shot, samples, old, np.vstack([slow, fast]), states, new_rates, dimension)
