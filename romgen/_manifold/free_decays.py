"""Free decays of the full model from points of the manifold: a check that shares no solver."""

import functools
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import Equilibrium
from romgen._manifold.invariance import ManifoldGraph
from romgen._ode import Forcing, IntegrationError, integrate
from romgen._support import parallel_map

_DECAY_TIMES = 2.5


@dataclass(frozen=True)
class FreeDecays:
    """Where the full model takes each start, after a few decay times of each mode."""

    starts: np.ndarray  # (n_flights, dimension)
    durations: np.ndarray  # (n_modes,)
    ends: np.ndarray  # (n_modes, n_flights, dimension): NaN if not in the region
    escaped_fraction: float  # the fraction that does not head for the fixed point


def _decay(
    equilibrium: Equilibrium, forcing: Forcing, scale: np.ndarray, start: np.ndarray
) -> np.ndarray:
    try:
        return integrate(equilibrium.equations, start, forcing, scale / 10, 1e-9)
    except IntegrationError:
        return np.full((len(forcing.t), len(start)), np.nan)


def simulate_decays(graph: ManifoldGraph) -> FreeDecays:
    """Flights from the region's edge and from inside it, as many as are cheap."""
    chart = graph.chart
    equilibrium = graph.chart.equilibrium
    eigenvalues = graph.chart.modes.eigenvalues
    durations = _DECAY_TIMES / -eigenvalues.real
    work = len(equilibrium.x) * (200 + 8 * durations[0] * eigenvalues.imag.max())
    count = int(np.clip(1e6 / work, 8, 24 if chart.dimension == 1 else 320))
    starts = chart.points(count, seed=2)
    edge = starts[: count // 2] if chart.dimension > 1 else starts[[0, -1]]
    starts = np.vstack([edge / chart.region.level(edge)[:, None], starts[len(edge) :]])
    starts = starts[np.isfinite(graph.velocity(starts)).all(axis=1)]
    t, moment = np.unique(np.append(0.0, durations), return_inverse=True)
    flight = functools.partial(_decay, equilibrium, Forcing.constant(t, equilibrium.u), chart.scale)
    states = parallel_map(flight, list(chart.states(graph.xi(starts))), "Checking the manifold")
    ends = ((np.array(states) - equilibrium.x) / chart.scale @ chart.left.T)[
        :, moment[1:]
    ].swapaxes(0, 1)
    ends[~(chart.region.level(ends) < 1)] = np.nan
    return FreeDecays(starts, durations, ends, float(np.isnan(ends[0, :, 0]).mean()))
