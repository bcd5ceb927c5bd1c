"""Finding a manifold that covers the user's inputs, or the part of their range that one can."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from romgen._equilibrium import Equilibrium, Modes
from romgen._manifold.chart import MARGIN, chart_around
from romgen._manifold.free_decays import FreeDecays, simulate_decays
from romgen._manifold.invariance import ManifoldGraph, solve_manifold
from romgen._manifold.series_surface import smoothest
from romgen._runs import EscapeError, InputEnvelope, Runs
from romgen._support import report_progress
from surrogates import RomgenError

GOOD_DEFECT = 3e-3
_USABLE_DEFECT = 3e-2
_STRAY = 0.15
_DENSE_UP_TO = 400
_ATTEMPTS = 14
_BASIN = "the model leaves the basin of its fixed point"
FOLD = "the slow manifold folds, or ceases to attract"

Runner = Callable[[Modes, InputEnvelope], Runs]


@dataclass(frozen=True)
class ManifoldSolution:
    """A manifold, and runs that stay on it. `reason` says why the envelope is narrowed."""

    envelope: InputEnvelope
    runs: Runs
    graph: ManifoldGraph
    decays: FreeDecays
    defect: float  # the largest distance from an invariant surface, in scaled states
    reason: str = ""


def largest_defect(graph: ManifoldGraph) -> float:
    """The defect at points that the solver did not use; infinite if many are undefined."""
    defects = graph.defects(graph.chart.points(150 * graph.chart.dimension, seed=1))
    return float(np.nanmax(defects)) if np.isnan(defects).mean() < 0.4 else np.inf


def _attracts(graph: ManifoldGraph, runs: Runs) -> bool:
    """Whether the runs' free decays move as the surface does, once their fast parts have died.

    They do not if they lie on another sheet, beyond a fold, or if the surface has joined a fast
    trajectory, which is invariant too.
    """
    chart = graph.chart
    modes = graph.chart.modes
    released = runs.t[np.flatnonzero(runs.u.any(axis=(0, 2, 3)))[-1] + 1]
    settled = runs.t > released + 6 / (-modes.eigenvalues[-1].real * modes.gap)
    q, velocity = (
        values[:, settled].reshape(-1, chart.dimension) @ chart.mixing.T
        for values in (runs.modal, runs.velocity)
    )
    farthest = np.argsort(chart.region.level(q))[-200:]
    misses = np.linalg.norm(graph.velocity(q[farthest]) - velocity[farthest], axis=1)
    speed = np.linalg.norm(q[farthest] @ chart.linear_flow.T, axis=1).max(initial=0)
    speed = max(
        speed, np.linalg.norm(velocity, axis=1).max(initial=0), -modes.eigenvalues[0].real / 2
    )
    return not np.any(misses > _STRAY * speed)


def _stays_slow(graph: ManifoldGraph) -> bool:
    """Whether a curve keeps to the slow direction. It could get past a fold along a fast fibre."""
    chart = graph.chart
    if chart.dimension > 1 or not 1 < len(chart.scale) <= _DENSE_UP_TO:
        return True
    q = chart.points(40)
    for x, tangent in zip(chart.states(graph.xi(q)), graph.tangents(q)[0], strict=True):
        jacobian = chart.equilibrium.equations.jacobian(x, chart.equilibrium.u).toarray()
        if np.isfinite(jacobian).all():
            jacobian *= chart.scale / chart.scale[:, None]
            slowest, following = np.sort(np.abs(np.linalg.eigvals(jacobian)))[:2]
            if abs(chart.left[0] @ jacobian @ tangent) > max(3 * slowest, following / 3):
                return False
    return True


def _attempt(
    equilibrium: Equilibrium, modes: Modes, envelope: InputEnvelope, runs: Runs
) -> ManifoldSolution | None:
    """The manifold under the runs, with the widest margin at which it is sound, else the best."""
    usable = []
    for margin in (MARGIN, MARGIN / 3, MARGIN / 10):
        report_progress("Solving for the manifold", 0, 1)
        chart = chart_around(equilibrium, modes, runs.modal, runs.excursion, margin)
        graph = smoothest(solve_manifold(chart))
        report_progress("Solving for the manifold", 1, 1)
        defect = largest_defect(graph)
        if defect <= _USABLE_DEFECT and _attracts(graph, runs) and _stays_slow(graph):
            manifold = ManifoldSolution(envelope, runs, graph, simulate_decays(graph), defect)
            if not manifold.decays.escaped_fraction and defect <= GOOD_DEFECT:
                return manifold
            # The corners of a region of several dimensions may lie where no run goes.
            if manifold.decays.escaped_fraction <= (0.2 if graph.chart.dimension > 1 else 0):
                usable.append(manifold)
        if margin < MARGIN and (usable or defect > 10 * _USABLE_DEFECT):
            break
    if len(usable) == 2 and usable[1].defect > usable[0].defect / 3:
        return (
            usable[0]
            if usable[1].decays.escaped_fraction >= usable[0].decays.escaped_fraction
            else usable[1]
        )
    return usable[-1] if usable else None


def _refusal(reason: str) -> RomgenError:
    return RomgenError(
        f"No part of the input range can be covered: {reason} even under a tiny input. "
        "Check the range's units, or move the parameters away from a bifurcation."
    )


def find_manifold(
    equilibrium: Equilibrium,
    choices: list[tuple[Modes, InputEnvelope]],
    run: Runner,
) -> ManifoldSolution:
    """Try each choice of modes in turn, then narrow the range until one of them works."""
    below = 1.0
    above = 1.0
    reason = ""
    for attempt in range(_ATTEMPTS):
        factor = 0.8 ** (1 + attempt // 2)
        side = 0
        try:
            for modes, wanted in choices:
                envelope = wanted.narrowed(below, above)
                runs = run(modes, envelope)
                manifold = _attempt(equilibrium, modes, envelope, runs)
                if manifold is not None:
                    return replace(manifold, reason=reason)
            choices = choices[:1]
            factor = 0.75 * factor
            reason = FOLD
        except EscapeError as escape:
            side = escape.sides[attempt % len(escape.sides)]
            reason = _BASIN
        below *= factor if side <= 0 else 1
        above *= factor if side >= 0 else 1
    raise _refusal(reason)


def runs_within(graph: ManifoldGraph, envelope: InputEnvelope, run: Runner) -> ManifoldSolution:
    """The largest part of the envelope whose runs stay on a given surface."""
    chart = graph.chart
    fraction = 1.0
    reason = ""
    for _ in range(_ATTEMPTS):
        narrowed = envelope.narrowed(fraction, fraction)
        try:
            runs = run(chart.modes, narrowed)
        except EscapeError:
            fraction = fraction / 2
            reason = _BASIN
            continue
        level = chart.region.level(runs.modal @ chart.mixing.T).max()
        if level <= 0.97:
            return ManifoldSolution(
                narrowed, runs, graph, simulate_decays(graph), largest_defect(graph), reason
            )
        fraction = fraction * 0.85 / level
        reason = "the method does not reach farther"
    raise _refusal(reason)
