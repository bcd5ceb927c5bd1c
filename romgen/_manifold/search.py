"""The search for an input range that can be covered, and for a manifold that covers it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from romgen._equilibrium import Equilibrium, Modes
from romgen._manifold.chart import MARGIN, Chart, chart_around
from romgen._manifold.invariance import solve_manifold
from romgen._manifold.series_surface import smoothest
from romgen._manifold.soundness import (
    GOOD_DEFECT,
    CheckedManifold,
    Fault,
    check_manifold,
    largest_defect,
)
from romgen._runs import EscapeError, InputEnvelope, Run, Runs
from romgen._support import report_progress
from surrogates import RomgenError
from surrogates._internal import Attempt

# A manifold that is unsound with room to spare around the runs may be sound with less.
_NARROW_MARGIN = MARGIN / 3
_LIMITED_MARGIN = 0.02  # where limits end the runs, they should end the region too
_WORTH_LESS_ROOM = 3  # the factor by which the defect must fall with the narrower margin
_MAX_NARROWINGS = 14  # each cuts more than the last, so that a millionth of the range is left
_MAX_FOLDS = 5  # of those, for a manifold's faults, since each costs a solve
_FIRST_CUT = 0.8
_FOLD_CUT = 0.75  # further, since a fold is found only after the dear work
_WELL_INSIDE = 0.97  # a level of the region that leaves room for the surrogate's own error
_PHASE_DRAWS = 4  # for each sample of an orbit
_STAGE = "Solving for the manifold"


@dataclass
class ManifoldSearch:
    """Tries ranges, modes and margins in turn, and records each attempt.

    `fault` is the reason that the range was last narrowed, if it was.
    """

    equilibrium: Equilibrium
    input_names: list[str]
    run: Callable[[InputEnvelope], Runs]
    strict: bool
    attempts: list[Attempt] = field(default_factory=list)
    fault: Fault | None = None
    last_fault: Fault = Fault.NOT_INVARIANT

    def record(self, envelope: InputEnvelope, tried: str, outcome: Fault | str) -> None:
        """Note an attempt, with its fault or its result in words."""
        if isinstance(outcome, Fault):
            self.last_fault = outcome
            outcome = f"Dropped: {outcome.value}."
        self.attempts.append(Attempt(envelope.describe(self.input_names), tried, outcome))

    def envelopes(self, wanted: InputEnvelope) -> Iterator[tuple[InputEnvelope, Runs]]:
        """The widest envelope whose runs stay in the basin, with those runs; then narrower ones."""
        below = above = 1.0
        folds = 0
        for attempt in range(_MAX_NARROWINGS):
            envelope = wanted.narrowed(below, above)
            cut = _FIRST_CUT ** (1 + attempt // 2)
            try:
                runs = self.run(envelope)
            except EscapeError as escape:
                fault = Fault.SOLVER_STALLS if escape.stalled else Fault.LEAVES_BASIN
                self.record(envelope, "Runs of the full model", fault)
                side = escape.sides[attempt % len(escape.sides)]
            else:
                yield envelope, runs
                side = 0
                cut *= _FOLD_CUT
                folds += 1
            self.narrowing(self.last_fault)
            if folds == _MAX_FOLDS:
                break
            below *= cut if side <= 0 else 1
            above *= cut if side >= 0 else 1
        raise self.refusal()

    def narrowing(self, fault: Fault) -> None:
        """Note that the range is about to be narrowed, or refuse to."""
        self.fault = fault
        if self.strict:
            raise RomgenError(
                f"The requested input range cannot be covered, because {fault.value}. Give a "
                "narrower range, or leave out `strict` (--strict) to have it narrowed."
            )

    def refusal(self) -> RomgenError:
        """The error for when no narrowing helps."""
        return RomgenError(
            f"No part of the input range can be covered: {self.last_fault.value}, even under a "
            "small input. Check the range's units, or move the parameters away from a bifurcation."
        )

    def chart(self, modes: Modes, runs: Runs, margin: float = MARGIN) -> Chart:
        """The chart whose region holds the runs, and the orbits that only mark it out.

        Those need no margin of their own if they lie within that of the runs.
        """
        stored = runs.without_outline()
        if len(stored.runs) < len(runs.runs) and not stored.orbits:
            chart = self._around(modes, stored, margin)
            if chart.region.level(runs.states(chart.left / chart.scale)).max() < _WELL_INSIDE:
                return chart
        return self._around(modes, runs, margin)

    def _around(self, modes: Modes, runs: Runs, margin: float) -> Chart:
        excursion = runs.excursion[: len(self.equilibrium.x)]
        modal = np.vstack([runs.states(modes.real_left), *_with_other_phases(modes, runs.orbits)])
        return chart_around(self.equilibrium, modes, modal, excursion, margin, runs.felt)

    def manifold(self, modes: Modes, envelope: InputEnvelope, runs: Runs) -> CheckedManifold | None:
        """The manifold of these modes under the runs, at the widest margin that serves."""
        best = None
        for margin in _margins(modes, len(self.input_names)):
            report_progress(_STAGE, 0, 1)
            graph = smoothest(solve_manifold(self.chart(modes, runs, margin)))
            report_progress(_STAGE, 1, 1)
            tried = f"The manifold of {modes.describe()}, with a margin of {margin:.0%}"
            if best is not None and largest_defect(graph) > best.defect / _WORTH_LESS_ROOM:
                self.record(envelope, tried, "Dropped: it is no better than with the wider margin.")
                break
            found = check_manifold(graph, runs)
            if isinstance(found, Fault):
                self.record(envelope, tried, found)
                continue
            self.record(envelope, tried, f"Usable: invariant to {found.defect:.1g}.")
            best = found
            if best.defect <= GOOD_DEFECT:
                break
        return best


def _with_other_phases(modes: Modes, orbits: list[Run]) -> Iterator[np.ndarray]:
    """The orbits with each mode at a random phase. They lock the phases, and transients do not."""
    random = np.random.default_rng(0)
    for orbit in orbits * _PHASE_DRAWS if modes.paired.sum() > 1 else ():
        psi = orbit.states(modes.left)
        psi[:, modes.paired] *= np.exp(2j * np.pi * random.random(psi[:, modes.paired].shape))
        yield np.hstack([psi.real, psi[:, modes.paired].imag])


def _margins(modes: Modes, n_inputs: int) -> list[float]:
    """Widest first. With more axes and inputs, the runs reach a smaller part of what inputs can."""
    if modes.is_neutral:
        return [_LIMITED_MARGIN]
    more = max(0, modes.dimension - 2) + (n_inputs - 1) * min(modes.dimension, 2) / 2
    return [MARGIN * (1 + more / 3), MARGIN / 2 if more else _NARROW_MARGIN]
