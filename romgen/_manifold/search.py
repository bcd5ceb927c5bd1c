"""Finding a manifold that covers the user's inputs, or the part of their range that one can."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from romgen._equilibrium.equilibrium import Rest
from romgen._equilibrium.slow_modes import Modes
from romgen._manifold.chart import MARGIN, chart_around
from romgen._manifold.free_decays import Flights, fly
from romgen._manifold.invariance import Surface, solve_surface
from romgen._manifold.series_surface import smoothest
from romgen._runs.envelope import Envelope
from romgen._runs.runs import EscapeError, Runs
from romgen._support.progress import report_progress
from surrogates import RomgenError

GOOD_DEFECT = 3e-3
_USABLE_DEFECT = 3e-2
_STRAY = 0.15
_DENSE_UP_TO = 400
_ATTEMPTS = 14
_BASIN = "the model leaves the basin of its fixed point"
FOLD = "the slow manifold folds, or ceases to attract"

Runner = Callable[[Modes, Envelope], Runs]


@dataclass(frozen=True)
class Cover:
    """A manifold, and runs that stay on it. `reason` says why the envelope is narrowed."""

    envelope: Envelope
    runs: Runs
    surface: Surface
    flights: Flights
    defect: float  # the largest distance from an invariant surface, in scaled states
    reason: str = ""


def largest_defect(surface: Surface) -> float:
    """The defect at points that the solver did not use; infinite if many are undefined."""
    defects = surface.defects(surface.chart.points(150 * surface.chart.dimension, seed=1))
    return float(np.nanmax(defects)) if np.isnan(defects).mean() < 0.4 else np.inf


def _attracts(surface: Surface, runs: Runs) -> bool:
    """Whether the runs' free decays move as the surface does, once their fast parts have died.

    They do not if they lie on another sheet, beyond a fold, or if the surface has joined a fast
    trajectory, which is invariant too.
    """
    chart, modes = surface.chart, surface.chart.modes
    released = runs.t[np.flatnonzero(runs.u.any(axis=(0, 2, 3)))[-1] + 1]
    settled = runs.t > released + 6 / (-modes.eigenvalues[-1].real * modes.gap)
    q, velocity = (
        values[:, settled].reshape(-1, chart.dimension) @ chart.mixing.T
        for values in (runs.modal, runs.velocity)
    )
    farthest = np.argsort(chart.region.level(q))[-200:]
    misses = np.linalg.norm(surface.velocity(q[farthest]) - velocity[farthest], axis=1)
    speed = np.linalg.norm(q[farthest] @ chart.linear_flow.T, axis=1).max(initial=0)
    speed = max(
        speed, np.linalg.norm(velocity, axis=1).max(initial=0), -modes.eigenvalues[0].real / 2
    )
    return not np.any(misses > _STRAY * speed)


def _stays_slow(surface: Surface) -> bool:
    """Whether a curve keeps to the slow direction. It could get past a fold along a fast fibre."""
    chart = surface.chart
    if chart.dimension > 1 or not 1 < len(chart.scale) <= _DENSE_UP_TO:
        return True
    q = chart.points(40)
    for x, tangent in zip(chart.states(surface.xi(q)), surface.tangents(q)[0], strict=True):
        jacobian = chart.rest.equations.jacobian(x, chart.rest.u).toarray()
        if np.isfinite(jacobian).all():
            jacobian *= chart.scale / chart.scale[:, None]
            slowest, following = np.sort(np.abs(np.linalg.eigvals(jacobian)))[:2]
            if abs(chart.left[0] @ jacobian @ tangent) > max(3 * slowest, following / 3):
                return False
    return True


def _attempt(rest: Rest, modes: Modes, envelope: Envelope, runs: Runs) -> Cover | None:
    """The manifold under the runs, with the widest margin at which it is sound, else the best."""
    usable = []
    for margin in (MARGIN, MARGIN / 3, MARGIN / 10):
        report_progress("Solving for the manifold", 0, 1)
        chart = chart_around(rest, modes, runs.modal, runs.excursion, margin)
        surface = smoothest(solve_surface(chart))
        report_progress("Solving for the manifold", 1, 1)
        defect = largest_defect(surface)
        if defect <= _USABLE_DEFECT and _attracts(surface, runs) and _stays_slow(surface):
            cover = Cover(envelope, runs, surface, fly(surface), defect)
            if not cover.flights.lost and defect <= GOOD_DEFECT:
                return cover
            # The corners of a region of several dimensions may lie where no run goes.
            if cover.flights.lost <= (0.2 if surface.chart.dimension > 1 else 0):
                usable.append(cover)
        if margin < MARGIN and (usable or defect > 10 * _USABLE_DEFECT):
            break
    if len(usable) == 2 and usable[1].defect > usable[0].defect / 3:
        return usable[0] if usable[1].flights.lost >= usable[0].flights.lost else usable[1]
    return usable[-1] if usable else None


def _refusal(reason: str) -> RomgenError:
    return RomgenError(
        f"No part of the input range can be covered: {reason} even under a tiny input. "
        "Check the range's units, or move the parameters away from a bifurcation."
    )


def cover_by_collocation(
    rest: Rest,
    choices: list[tuple[Modes, Envelope]],
    run: Runner,
) -> Cover:
    """Try each choice of modes in turn, then narrow the range until one of them works."""
    below, above, reason = 1.0, 1.0, ""
    for attempt in range(_ATTEMPTS):
        factor, side = 0.8 ** (1 + attempt // 2), 0
        try:
            for modes, wanted in choices:
                envelope = wanted.narrowed(below, above)
                runs = run(modes, envelope)
                cover = _attempt(rest, modes, envelope, runs)
                if cover is not None:
                    return replace(cover, reason=reason)
            choices, factor, reason = choices[:1], 0.75 * factor, FOLD
        except EscapeError as escape:
            side, reason = escape.sides[attempt % len(escape.sides)], _BASIN
        below *= factor if side <= 0 else 1
        above *= factor if side >= 0 else 1
    raise _refusal(reason)


def cover_within(surface: Surface, envelope: Envelope, run: Runner) -> Cover:
    """The largest part of the envelope whose runs stay on a given surface."""
    chart, fraction, reason = surface.chart, 1.0, ""
    for _ in range(_ATTEMPTS):
        narrowed = envelope.narrowed(fraction, fraction)
        try:
            runs = run(chart.modes, narrowed)
        except EscapeError:
            fraction, reason = fraction / 2, _BASIN
            continue
        level = chart.region.level(runs.modal @ chart.mixing.T).max()
        if level <= 0.97:
            return Cover(narrowed, runs, surface, fly(surface), largest_defect(surface), reason)
        fraction, reason = fraction * 0.85 / level, "the method does not reach farther"
    raise _refusal(reason)
