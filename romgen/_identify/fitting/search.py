"""Choosing the order, the terms and the manifold.

1. For each order, grow terms from the linear model, and from the best equations so far with one
   more state. Stop when two orders in a row bring no gain. If the first good equations have modes
   that outlast the segments, try them without those, and go on from that lower order.
2. Start again from the winner's own linearisation, and from that less its fastest mode. The linear
   model of a nonlinear response has false poles, which the first round may have kept.
3. Grow once more, in the form in which the slow modes span an invariant manifold.

Each stage also ends when its part of the budget of work is spent.
"""

import math
from dataclasses import replace

from romgen._equilibrium import MAX_SLOW_DIMENSIONS, dimensions_by_gap, spectral_gaps
from romgen._identify.fitting.descent import Iterate, descended
from romgen._identify.fitting.equations import n_slow
from romgen._identify.fitting.growth import Growth, Judged, enlarged, n_nonlinear
from romgen._identify.fitting.manifold_form import in_manifold_form
from romgen._identify.fitting.ranking import (
    STATE_CHARGE,
    gain,
    has_slow_manifold,
    is_worth_its_manifold,
    lasting_poles,
    n_lasting,
)
from romgen._identify.fitting.segments import on_working_segments
from romgen._identify.fitting.shooting import Shot, Work
from romgen._identify.fitting.starts import (
    LinearStarts,
    linearised,
    pinned,
    with_another_state,
    without_fastest,
    without_slowest,
)
from romgen._identify.fitting.transfer import without_slow_poles
from romgen._identify.options import IdentifyOptions
from romgen._identify.samples import Samples
from romgen._support import report_progress
from surrogates import RomgenError

_BUDGET = 1.7e10  # of work: about half a minute
_FOR_ORDERS = 0.55  # of the budget, after which no higher order is begun
_FOR_RESTARTS = 0.75
_FOR_ALL = 1.15
_RIVALRY = 1.1  # times the error, within which other equations fit about as well
_SAMPLES_PER_WEIGHT = 2.5  # that an order's linear model needs, with its initial states
_CLOSE = 1.3  # times the least error, within which a start stays in the running
_FAIR_TRY = 2  # times the best error: a lower order that came so near had a sound start
_OUTCLASSED = 1.5  # times the error of a larger linear model
_WARM_UP = 2  # rounds of growth on short segments
_SCOUTING = 2  # further rounds, after which starts are compared
_PATIENCE = 2  # orders in a row that may bring nothing
_IDLE_ROUNDS = 3  # and rounds of growth
_PACE = 4  # rounds: a growth that would not catch up in so many like its last is given up
_STEPS = 8
_MAX_NONLINEAR = 160  # weights
_STAGE = "Choosing states and terms"


class Search:
    """Holds the best equations so far, so that a time limit can end it at any point."""

    def __init__(self, samples: Samples, options: IdentifyOptions) -> None:
        self.samples = samples
        self._options = options
        self._accuracy = options.size.accuracy
        self._work = Work()
        self._starts = LinearStarts(samples, self._work)
        self._finished: list[Judged] = []
        self.linear: Judged | None = None
        self.best: Judged | None = None  # with any terms
        self.unstable: Shot | None = None
        self._on_manifold: Judged | None = None  # with lags that stay zero without input

    @property
    def chosen(self) -> tuple[Judged, int] | None:
        """The equations to use and the dimension of their manifold, if there are any yet."""
        best = self.best
        if best is None:
            return None
        order = best.order
        demanded = self._options.demanded_dimension(order)
        found = self._on_manifold
        if found is not None and (demanded or self._is_manifold_near()):
            return found, n_slow(found.shot.equations)
        if demanded is None:
            return best, order if order <= MAX_SLOW_DIMENSIONS else 0
        return (best, demanded) if demanded in (0, order) else None

    def rivals(self, chosen: Judged) -> list[Shot]:
        """Other equations of at least this order that fit about as well."""
        others = [found for found in self._finished if found is not chosen]
        large = [found for found in others if found.order >= chosen.order]
        return [found.shot for found in large if found.error < _RIVALRY * chosen.error]

    @property
    def _spent(self) -> float:
        return self._work.done / _BUDGET

    def _is_accurate(self, judged: Judged | None) -> bool:
        return (
            judged is not None and not judged.is_fragile and judged.held_out.max() <= self._accuracy
        )

    def _beats(self, judged: Judged, other: Judged | None) -> bool:
        if other is None:
            return True
        if self._is_accurate(judged) and self._is_accurate(other):
            return judged.order < other.order
        return self._is_accurate(judged) or gain(judged, other) > 0

    def _enlarged(self, shot: Shot) -> Shot:
        report_progress(_STAGE, min(int(100 * self._spent), 99), 100)
        if self._options.linear or shot.errors.max() <= self._accuracy:
            return shot
        return enlarged(Iterate.at(shot)) or shot

    def _begun(
        self, *starts: Shot | None, warm_up: int = _WARM_UP, ceiling: float = math.inf
    ) -> Growth | None:
        """The growth from the start that does best with a few terms, on the working segments."""
        shots = [shot for shot in starts if shot is not None and shot.states is not None]
        if not shots:
            return None
        for _ in range(warm_up):
            shots = sorted(map(self._enlarged, shots), key=lambda shot: shot.error)
            shots = [shot for shot in shots if shot.error <= _CLOSE * shots[0].error]
        if shots[0].error > ceiling:
            return None
        shot = on_working_segments(shots[0], self.samples, _STEPS)
        return None if shot.states is None else Growth(shot)

    def _grow(self, growth: Growth, rounds: float, until: float, rival: Judged | None) -> Judged:
        """Add terms while that pays, and while there is hope of beating the rival."""
        if self._options.linear:
            return growth.best
        gains = [math.inf, math.inf]
        while rounds and not growth.is_finished and growth.misses < _IDLE_ROUNDS:
            before = growth.best
            lag = 0.0 if rival is None else -gain(before, rival)
            is_done = self._is_accurate(before) or n_nonlinear(before.shot) >= _MAX_NONLINEAR
            if is_done or self._spent > until or _PACE * max(gains[-2:]) < lag:
                break
            report_progress(_STAGE, min(int(100 * self._spent), 99), 100)
            growth.grow()
            gains.append(gain(growth.best, before))
            rounds -= 1
        return growth.best

    def _compete(self, growths: list[Growth | None], until: float) -> None:
        """Scout these growths, and finish the most promising."""
        leader = None
        for growth in filter(None, growths):
            self._grow(growth, _SCOUTING, until, None)
            if leader is None or self._beats(growth.best, leader.best):
                leader = growth
        if leader is not None:
            self._offer(self._finish(leader, until, self.best))

    def _finish(self, growth: Growth, until: float, rival: Judged | None) -> Judged:
        self._grow(growth, math.inf, until, rival)
        self._finished.append(growth.finish())
        return self._finished[-1]

    def _offer(self, judged: Judged) -> None:
        """Keep these equations if they are the best whose poles allow the dimension asked for."""
        demanded = self._options.demanded_dimension(judged.order)
        is_possible = not demanded or demanded in spectral_gaps(judged.shot.poles)
        if is_possible and self._beats(judged, self.best):
            self.best = judged

    def _linear(self, order: int) -> Shot | None:
        """The linear model of this order on short segments, after it has competed as it is."""
        samples = self.samples
        m = samples.w.shape[1]
        p = samples.y.shape[1]
        n_weights = order * (m + p + len(samples.firsts)) + p * (m + 1)
        if order > self._options.orders[0] and samples.y.size < _SAMPLES_PER_WEIGHT * n_weights:
            return None
        shot = self._starts.of_order(order)
        growth = self._begun(shot, warm_up=0)
        if growth is not None and (self.linear is None or growth.best.gain_over(self.linear) > 0):
            self.linear = growth.best
        return shot

    def _is_explained(self) -> bool:
        """Whether the best equations leave too little above the noise to pay for a state."""
        if self.best is None or self._is_accurate(self.best):
            return self.best is not None
        shot = self.best.shot
        return bool(shot.error < (1 + STATE_CHARGE) * shot.noise.mean())

    def _ceiling(self, order: int) -> float:
        """Above this error the order lacks a mode, which a slightly larger linear model has."""
        larger = [
            self._starts.of_order(k) for k in (order + 1, order + 2) if k in self._options.orders
        ]
        return _OUTCLASSED * min((shot.error for shot in larger if shot), default=math.inf)

    def _try_order(self, order: int) -> None:
        before = self.best
        linear = self._linear(order)
        if self.linear is not None:
            self._offer(self.linear)
        if linear is None or self._is_accurate(self.best):
            return
        ceiling = self._ceiling(order)
        reduced = without_slowest(self._starts.of_order(order + 1), self.samples)
        growths = [self._begun(linear, reduced, ceiling=ceiling)]
        if before is not None and before.order == order - 1 and before.error < ceiling:
            growths.append(self._begun(with_another_state(before.shot), warm_up=0))
        self._compete(growths, 1.0)

    def _had_fair_try(self, best: Judged) -> bool:
        """Whether a lower order came near these equations."""
        smaller = [found for found in self._finished if found.order < best.order]
        return any(found.error < _FAIR_TRY * best.error for found in smaller)

    def _shed_lasting_modes(self, best: Judged) -> None:
        """They may only have made up for the poor poles of a linear start, which are mended now."""
        count = len(lasting_poles(best.shot))
        if count and best.order - count in self._options.orders and not self._had_fair_try(best):
            start = descended(without_slow_poles(best.shot, self.samples, count), _STEPS)
            self._compete([self._begun(start)], _FOR_RESTARTS)

    def _scan_orders(self) -> None:
        misses = 0
        order = self._options.orders[0]
        while order in self._options.orders:
            before = self.best
            if before is not None:
                is_due = misses >= _PATIENCE or self._spent > _FOR_ORDERS
                if self._is_explained() or self._spent > 1:
                    return
                if is_due and before.error < self._ceiling(order - 1):
                    return
            self._try_order(order)
            misses = misses + 1 if before is not None and self.best is before else 0
            found = self.best
            if found is not None and found is not before:
                self._shed_lasting_modes(found)
            order = 1 + (order if self.best is None or self.best is found else self.best.order)

    def _restart(self) -> None:
        """From the best equations' own poles: all but one, for as long as that wins, then all."""
        before = None
        while self.best is not before and self.best is not None and self._spent < _FOR_RESTARTS:
            before = self.best
            is_in_doubt = n_lasting(before.shot) or not self._had_fair_try(before)
            if is_in_doubt and before.order > self._options.orders[0]:
                starts = [
                    drop(before.shot, self.samples) for drop in (without_slowest, without_fastest)
                ]
                self._compete([self._begun(*starts)], _FOR_RESTARTS)
        if self.best is not None and self._spent < _FOR_RESTARTS and not self._is_explained():
            self._compete([self._begun(linearised(self.best.shot, self.samples))], _FOR_RESTARTS)

    def _try_unstable(self) -> None:
        """See whether two states fit clearly better if their fixed point need not be stable."""
        start = self._starts.of_order(2)
        if start is None or not start.poles[0].imag or self._options.linear:
            return
        growth = self._begun(replace(start, is_held_stable=False))
        if growth is not None and growth.best.shot.poles[0].real > 0:
            found = self._grow(growth, math.inf, _FOR_ALL, self.best)
            stable = [other for other in self._finished if other.order <= 2]
            is_better = all(found.error < other.error / _CLOSE for other in stable)
            self.unstable = found.shot if is_better and found.shot.poles[0].real > 0 else None

    def _find_manifold(self) -> None:
        assert self.best is not None
        poles = self.best.shot.poles
        dimension = self._options.demanded_dimension(len(poles))
        if dimension is None:
            dimension = next(iter(dimensions_by_gap(poles)), 0)
        if not 0 < dimension < len(poles):
            return
        for start in (self._transferred, linearised):
            shot = start(self.best.shot, self.samples, dimension)
            growth = self._begun(shot, warm_up=_WARM_UP if start is linearised else 0)
            if growth is not None:
                found = self._finish(growth, _FOR_ALL, self._on_manifold)
                if has_slow_manifold(found.shot) and self._beats(found, self._on_manifold):
                    self._on_manifold = found
            if self._is_manifold_near() or self._spent > _FOR_ALL:
                return

    @staticmethod
    def _transferred(shot: Shot, samples: Samples, dimension: int) -> Shot | None:
        try:
            return descended(in_manifold_form(shot, samples, dimension), _STEPS)
        except RomgenError:  # the equations have no manifold that the solver can find
            return None

    def _is_manifold_near(self) -> bool:
        found = self._on_manifold
        if found is None or self.best is None:
            return False
        return self._is_accurate(found) or is_worth_its_manifold(found, self.best)

    def _run_on_decays(self) -> None:
        """The order is given, and the states are the first output and its derivatives."""
        shot = self._linear(self._options.orders[0])
        growth = None if shot is None else self._begun(pinned(shot))
        if growth is not None:
            self._offer(growth.best)
            self._offer(self._finish(growth, _FOR_ALL, None))

    def run(self) -> None:
        """Search, until nothing more is gained or the work is spent."""
        if not self.samples.w.shape[1]:
            self._run_on_decays()
        else:
            self._scan_orders()
            self._restart()
            if self.best is not None:
                self._find_manifold()
                self._try_unstable()
        report_progress(_STAGE, 1, 1)
