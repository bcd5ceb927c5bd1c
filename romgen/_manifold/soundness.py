"""Whether a computed manifold is one that the full model follows."""

import enum
from dataclasses import dataclass

import numpy as np

from romgen._manifold.free_decays import FreeDecays, simulate_decays
from romgen._manifold.invariance import ManifoldGraph
from romgen._runs import Runs

# The defect is the largest distance from an invariant manifold, in scaled states.
GOOD_DEFECT = 3e-3  # no caveat is needed
_USABLE_DEFECT = 3e-2  # the lags and the correction can still make up for it
_MAX_UNDEFINED = 0.4  # of the region: its corners may lie where the equations are undefined
_FAST_DECAY_TIMES = 6  # after a run's input ends, its fast modes have died in this many
_STRAY = 0.15  # of the speed: a free decay that differs by more is on another sheet
_MAX_ESCAPED = 0.2  # in several dimensions, the region's corners may lie where no run goes
_DENSE_UP_TO = 400  # states, for the eigenvalues along the manifold
_SLOW_SLACK = 3  # the flow on a slow manifold is at most this much faster than the slowest rate


class Fault(enum.Enum):
    """Why an attempt was dropped. The value is the reason in words."""

    LEAVES_BASIN = "the model leaves the basin of its fixed point"
    SOLVER_STALLS = "the solver cannot follow the model within its limit of work"
    NOT_INVARIANT = "the slow manifold folds, or is too sharp to resolve"
    NOT_ATTRACTING = "the slow manifold folds, or ceases to attract"
    DECAYS_ESCAPE = "the slow manifold folds, or reaches outside the fixed point's basin"
    OUT_OF_REACH = "the method does not reach farther"
    OUT_OF_TIME = "the time limit came too near"


@dataclass(frozen=True)
class CheckedManifold:
    """A manifold, with the full model's free decays from it and its largest defect."""

    graph: ManifoldGraph
    decays: FreeDecays
    defect: float

    @classmethod
    def of(cls, graph: ManifoldGraph) -> "CheckedManifold":
        """Measure a manifold without judging it."""
        return cls(graph, simulate_decays(graph), largest_defect(graph))


def largest_defect(graph: ManifoldGraph) -> float:
    """The defect at points that the solver did not use; infinite if many are undefined."""
    defects = graph.defects(graph.chart.points(150 * graph.chart.dimension, seed=1))
    return float(np.nanmax(defects)) if np.isnan(defects).mean() < _MAX_UNDEFINED else np.inf


def _attracts(graph: ManifoldGraph, runs: Runs) -> bool:
    """Whether the runs' free decays move as the manifold does, once their fast parts have died.

    They do not if they lie on another sheet, beyond a fold, or if the manifold has joined a fast
    trajectory, which is invariant too. Only a manifold of the slowest visible modes must attract.
    """
    chart = graph.chart
    modes = chart.modes
    if modes.gap <= 1 or modes.is_neutral:
        return True
    settling = _FAST_DECAY_TIMES / (-modes.eigenvalues[-1].real * modes.gap)
    functionals = chart.left / chart.scale
    samples = []
    for run in runs.runs:
        forced = np.flatnonzero(run.u.any(axis=(1, 2)))
        settled = run.t > run.t[forced.max(initial=0) + 1] + settling
        samples.append(np.hstack([run.states(functionals), run.rates_of(functionals)])[settled])
    q, velocity = np.hsplit(np.concatenate(samples), 2)
    farthest = np.argsort(chart.region.level(q))[-200:]
    misses = np.linalg.norm(graph.velocity(q[farthest]) - velocity[farthest], axis=1)
    speeds = np.linalg.norm(np.vstack([q[farthest] @ chart.linear_flow.T, velocity]), axis=1)
    speed = speeds.max(initial=-modes.eigenvalues[0].real / 2)
    return not np.any(misses > _STRAY * speed)


def _stays_slow(graph: ManifoldGraph) -> bool:
    """Whether a manifold of dimension 1 keeps its direction: it could pass a fold along a fibre."""
    chart = graph.chart
    equilibrium = chart.equilibrium
    if chart.dimension > 1 or not 1 < chart.n_states <= _DENSE_UP_TO:
        return True
    rank = chart.modes.positions[0]
    q = chart.points(40)
    for x, tangent in zip(chart.states(graph.xi(q)), graph.tangents(q)[0], strict=True):
        jacobian = equilibrium.equations.jacobian(x, equilibrium.u).toarray()
        if np.isfinite(jacobian).all():
            jacobian *= chart.scale / chart.scale[:, None]
            rates = np.append(np.sort(np.abs(np.linalg.eigvals(jacobian))), np.inf)
            limit = max(_SLOW_SLACK * rates[rank], rates[rank + 1] / _SLOW_SLACK)
            if abs(chart.left[0] @ jacobian @ tangent) > limit:
                return False
    return True


def check_manifold(graph: ManifoldGraph, runs: Runs) -> CheckedManifold | Fault:
    """The manifold if it is usable, and otherwise its fault. The cheap checks come first."""
    defect = largest_defect(graph)
    if not defect <= _USABLE_DEFECT:
        return Fault.NOT_INVARIANT
    if not (_attracts(graph, runs) and _stays_slow(graph)):
        return Fault.NOT_ATTRACTING
    decays = simulate_decays(graph)
    if decays.escaped_fraction > (_MAX_ESCAPED if graph.chart.dimension > 1 else 0):
        return Fault.DECAYS_ESCAPE
    return CheckedManifold(graph, decays, defect)
