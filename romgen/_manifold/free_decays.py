"""Free decays of the full model from points of the manifold: a check that shares no solver."""

import functools
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import Equilibrium
from romgen._manifold.chart import Chart
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import is_resonant
from romgen._ode import Forcing, IntegrationError, integrate
from romgen._support import parallel_map

_DECAY_TIMES = 2.5  # time constants, which leave 8% of a mode: well inside the region, yet resolved
_RTOL = 1e-9  # the decays enter the fit of ψ, which aims at seven digits
_WORK = 1e6  # states times steps, over all the decays, which keeps the check cheap
# A decay that takes far more steps than its modes need is not heading for the fixed point.
_MAX_STEPS = 5000
_MAX_STEPS_PER_RADIAN = 100
_MAX_STATE_CYCLES = 500  # of one decay of a resonance
_FEW_STATES = 8  # fewer make a cycle no cheaper
_MIN_DECAYS = 8  # however large the model is
_MAX_DECAYS = 320  # for a manifold of several dimensions
_MAX_DECAYS_1D = 24  # one dimension holds only two orbits


@dataclass(frozen=True)
class FreeDecays:
    """Where the full model takes each start, after a few decay times of each mode."""

    starts: np.ndarray  # (n_decays, dimension)
    durations: np.ndarray  # (n_modes,)
    ends: np.ndarray  # (n_modes, n_decays, dimension): NaN if not in the region
    escaped_fraction: float  # the fraction that does not head for the fixed point


def _decay(
    equilibrium: Equilibrium, forcing: Forcing, scale: np.ndarray, max_steps: int, start: np.ndarray
) -> np.ndarray:
    try:
        return integrate(
            equilibrium.equations, start, forcing, scale / 10, _RTOL, max_steps, one_of_many=True
        )
    except IntegrationError:
        return np.full((len(forcing.t), len(start)), np.nan)


def _starts(graph: ManifoldGraph, duration: float) -> np.ndarray:
    """Rows of q on the region's edge and inside it, as many as are cheap to follow."""
    chart = graph.chart
    steps = 200 + 8 * duration * chart.modes.eigenvalues.imag.max()  # a rough estimate
    limit = _MAX_DECAYS_1D if chart.dimension == 1 else _MAX_DECAYS
    count = int(np.clip(_WORK / (chart.n_states * steps), _MIN_DECAYS, limit))
    points = chart.points(count, seed=2)
    outer = points[: count // 2] if chart.dimension > 1 else points[[0, -1]]
    on_edge = outer / chart.region.level(outer)[:, None]
    starts = np.vstack([on_edge, points[len(on_edge) :]])
    defined = np.isfinite(graph.velocity(starts)).all(axis=1)
    return starts[defined]


def _rings_too_long(chart: Chart) -> bool:
    """Whether a decay is too dear, or would leave a manifold that does not attract.

    The resonance's periodic orbits test such a manifold instead.
    """
    modes = chart.modes
    if not is_resonant(modes.eigenvalues).any():
        return False
    cycles = _DECAY_TIMES / (2 * np.pi * modes.damping_ratio)
    return modes.gap <= 1 or cycles * max(chart.n_states, _FEW_STATES) > _MAX_STATE_CYCLES


def simulate_decays(graph: ManifoldGraph) -> FreeDecays:
    """Integrate the full model, under its nominal input, from points of the manifold."""
    chart = graph.chart
    equilibrium = chart.equilibrium
    if chart.modes.is_neutral or _rings_too_long(chart):  # nothing decays on a line of equilibria
        n_modes = len(chart.modes.eigenvalues)
        ends = np.zeros((n_modes, 0, chart.dimension))
        return FreeDecays(ends[0], np.zeros(n_modes), ends, 0.0)
    durations = _DECAY_TIMES / -chart.modes.eigenvalues.real
    starts = _starts(graph, durations[0])
    t, sample_of = np.unique(np.append(0.0, durations), return_inverse=True)
    radians = durations[0] * np.abs(chart.modes.eigenvalues.imag).max()
    max_steps = int(_MAX_STEPS + _MAX_STEPS_PER_RADIAN * radians)
    decay = functools.partial(
        _decay, equilibrium, Forcing.constant(t, equilibrium.u), chart.scale, max_steps
    )
    x = list(chart.states(graph.xi(starts)))
    states = parallel_map(decay, x, "Checking the manifold", equilibrium.equations.suits_threads)
    q = (np.array(states) - equilibrium.x) / chart.scale @ chart.left.T
    ends = q[:, sample_of[1:]].swapaxes(0, 1)
    in_region = chart.region.level(ends) < 1
    ends[~in_region] = np.nan
    escaped_fraction = float(np.isnan(ends[0, :, 0]).mean())
    return FreeDecays(starts, durations, ends, escaped_fraction)
