"""Following a model from its initial state until its fate is clear.

After each stretch Newton's method proposes a root. It is accepted only when it is stable and the
model is close to linear over all that is left of the way there, so that the trajectory cannot end
anywhere else. A slow or lightly damped mode thus need not be followed to its end.

In a model with inputs the root may also be a point on a line of equilibria. It is accepted when,
besides, the trajectory has all but stopped moving along the line.
"""

from collections.abc import Sequence

import numpy as np

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.diagnosis import Diagnosis
from romgen._equilibrium.independent_states import Structure
from romgen._equilibrium.lines import LineFinder
from romgen._equilibrium.probes import sizes_of
from romgen._equilibrium.root import NOISE_MARGIN, Root, newton
from romgen._equilibrium.transient import Transient
from romgen._ode import IntegrationError, WorkLimitError
from surrogates import RomgenError

# The stretches.
_SPAN_RATIO = 4  # from one stretch to the next, or to the retry of one that failed
_MAX_GROWTHS = 45  # 27 decades of time in all
_MAX_FAILURES = 10  # of the solver, which shorten a stretch by six decades
_STRETCHES_AFTER_FAILURE = 4  # before they grow again: together as long as the one that failed

# Accepting a root. Nonlinearity is the share of the offset that the linearisation misses.
_ARRIVED = 1e-9  # a relative offset that is within the solver's error
_MAX_NONLINEARITY = 0.1  # above it, the root's eigenvalues say little about the trajectory
_NONLINEARITY_PER_DAMPING = 0.3  # the nonlinear terms have to be weaker than the damping
_LINEAR = 1e-6  # a nonlinearity too weak to damp an undamped mode noticeably
_UNDAMPED_RADIANS = 10  # a stretch of this many radians has shown more than a cycle
_ESCAPE_TIMES = 200  # growth times in which any disturbance would have left an unstable root
_MAX_DECAY_TIMES = 1e9  # a state that takes longer to reach a line was only halted by rounding
_DRIFT_POINTS = 4  # along the trajectory, from which inputs that stop a drift are sought
_LONG_STRIDE = 4  # stretches: steady growth over such steps has lasted five decades of time

# Oscillations.
_MAX_CYCLES_PER_SAMPLE = 1 / 32  # stretches stop growing here, so that each cycle is resolved
_PATIENCE = 25  # stretches in which an oscillation has to shrink
_PERSISTENT = 0.99  # a trend above this is no decay
_GROWING = 1.5  # a trend that confirms an unstable centre
_UNBOUNDED = 1.9  # a trend that is at least linear growth, which gives about 2
_LIGHT_DAMPING = 1e-4  # a damping ratio whose decay the trend may fail to show
_EXACT_REPEAT = 1e-5  # a mismatch between cycles that ends the search at once
_ROUGH_REPEAT = 1e-3  # one that is enough when patience has run out
_SAME_ROOT = 1e-6  # of each state's peak: far above the error of Newton's method


def _trend(swings: list[np.ndarray]) -> float:
    """The size of the oscillation in the later half of these stretches, over the earlier."""
    half = len(swings) // 2
    early = np.max(swings[:half], axis=0)
    late = np.max(swings[half:], axis=0)
    return float(np.median(late[early > 0] / early[early > 0]))


class EquilibriumSearch:
    """The search for the fixed point that `transient` ends on."""

    def __init__(
        self,
        transient: Transient,
        structure: Structure,
        names: Sequence[str],
        input_names: Sequence[str],
    ) -> None:
        self.transient = transient
        self.structure = structure
        self.names = names
        self.input_names = input_names
        self.notices: list[str] = []
        self._diagnosis = Diagnosis(transient, names)
        self._span = self._first_span()
        self._growths = 0
        self._stretches_to_hold = 0
        self._failures: list[IntegrationError] = []
        self._swings: list[np.ndarray] = []  # of each stretch that is full of oscillations

    def settle(self) -> Root:
        """The stable fixed point that the trajectory ends on."""
        try:
            return self._follow()
        except refuse.UnsettledError as error:
            cause = self._jordan_refusal() or self._drift_refusal()
            raise cause or RomgenError(str(error)) from None

    def _follow(self) -> Root:
        transient = self.transient
        while True:
            root = self._proposal(transient.x)
            if root is not None and self._converges_to(root) and self._has_stopped_on(root):
                return root
            stopped = not transient.rates()[transient.dynamic].any()
            if (stopped and root is None) or self._growths > _MAX_GROWTHS:
                raise self._diagnosis.after_stalling()
            self._advance(root)
            self._diagnosis.check_runaway()
            if transient.cycles_per_sample < _MAX_CYCLES_PER_SAMPLE:
                self._lengthen_stretch()
                continue
            self._record_oscillation()
            if self._out_of_patience():
                return self._centre_of_oscillation()

    def root_from(self, x: np.ndarray) -> Root | None:
        """The root that Newton's method reaches from x."""
        transient = self.transient
        self._fit_differences(x, sizes_of(transient.peak))
        states = self.structure.independent_states(transient.start, x)
        return newton(transient.equations, transient.u, states, x, transient.positive)

    def lines_near(self, x: np.ndarray, peak: np.ndarray | None = None) -> LineFinder:
        """The search for lines of equilibria near x, with states as large as their peaks so far."""
        transient = self.transient
        states = self.structure.independent_states(transient.start, x)
        size = sizes_of(np.maximum(transient.peak if peak is None else peak, np.abs(x)))
        return LineFinder(transient.equations, transient.u, states, size, transient.positive)

    def _jordan_refusal(self) -> RomgenError | None:
        """A refusal if the model has inputs, and has stopped where zero has a Jordan block."""
        transient = self.transient
        if not self.input_names or not self._diagnosis.has_stopped():
            return None
        return self.lines_near(transient.x).jordan_refusal(transient.x, self.names)

    def _drift_refusal(self) -> RomgenError | None:
        """A refusal if other inputs would have let the model settle on a line of equilibria."""
        if not self.input_names:
            return None
        ends = self.transient.ends
        for k in np.unique(np.linspace(0, len(ends) - 1, _DRIFT_POINTS).astype(int)):
            x = ends[k]
            peak = np.abs(ends[: k + 1]).max(axis=0)
            self._fit_differences(x, sizes_of(peak))
            if refusal := self.lines_near(x, peak).drift_refusal(x, self.names, self.input_names):
                return refusal
        self._fit_differences(self.transient.x, sizes_of(self.transient.peak))
        return None

    def _fit_differences(self, x: np.ndarray, peak: np.ndarray) -> None:
        known_size = self.transient.positive & (x > 1e-12 * peak)
        self.transient.fit_differences(np.where(known_size, x, peak))

    def _proposal(self, x: np.ndarray) -> Root | None:
        """The root that Newton's method reaches from x, or the point of a line that x is near."""
        root = self.root_from(x)
        if not self.input_names:
            return root
        if root is not None and not root.degenerate:
            is_elsewhere = self._diagnosis.nearly_stationary() and not self._converges_to(root)
            if not is_elsewhere:
                return root
        lines = self.lines_near(x)
        on_line = lines.root_from(x, near=x)
        if on_line is None and root is not None and root.degenerate:
            on_line = lines.root_from(x, near=root.full)
        return on_line or root

    def _has_stopped_on(self, root: Root) -> bool:
        """Whether the way that is left along a line is negligible. True of any other root."""
        if root.line is None:
            return True
        transient = self.transient
        if not len(root.x):
            return not transient.time
        decay_rate = -root.eigenvalues[0].real
        if transient.time * decay_rate > _MAX_DECAY_TIMES:
            raise self._diagnosis.after_stalling()
        null = root.line.null_space
        recent = transient.window[-(len(transient.window) // 4 + 1) :: 5]
        way_left = np.abs(root.drifts(recent)).max(axis=0) / decay_rate
        size = sizes_of(np.maximum(transient.peak, np.abs(root.full)))[root.line.states.independent]
        return bool((way_left <= _ARRIVED * np.abs(null.left) @ size).all())

    def _first_span(self) -> float:
        """A few times the fastest time scale at the start."""
        transient = self.transient
        jacobian = abs(transient.equations.jacobian(transient.x, transient.u))
        pairs = jacobian.multiply(jacobian.T).data  # these products do not depend on units
        speed = np.abs(transient.rates() / sizes_of(transient.x))
        linear_rate = np.sqrt(pairs[np.isfinite(pairs)].max(initial=0)) or speed.max()
        fastest = max(linear_rate, speed[transient.x != 0].max(initial=0))
        return 4 / (fastest or 1.0)

    def _advance(self, root: Root | None) -> None:
        """Follow the trajectory for one stretch, shortened until the solver gets through it."""
        while True:
            try:
                self.transient.advance(self._span)
                return
            except IntegrationError as error:
                self._failures.append(error)
            self._diagnosis.check_sliding()
            # Far along a line, rounding swamps the differences of states, and no retry would help.
            is_first = len(self._failures) == 1
            has_grown = is_first and self._diagnosis.steady_growth(_LONG_STRIDE)
            if has_grown and (refusal := self._drift_refusal()):
                raise refusal
            self._span /= _SPAN_RATIO
            self._stretches_to_hold = _STRETCHES_AFTER_FAILURE
            hopeless = self._diagnosis.nearly_stationary() and (root is None or root.degenerate)
            if len(self._failures) > (1 if hopeless else _MAX_FAILURES):
                only_work_limit = all(isinstance(each, WorkLimitError) for each in self._failures)
                raise self._diagnosis.after_solver_failure(only_work_limit)

    def _lengthen_stretch(self) -> None:
        if self._stretches_to_hold:
            self._stretches_to_hold -= 1
        else:
            self._span *= _SPAN_RATIO
            self._growths += 1

    def _converges_to(self, root: Root) -> bool:
        """Whether the trajectory is bound to end on the root. Refuses if that is not stable."""
        transient = self.transient
        independent = root.states.independent
        if not len(independent):
            return True
        recent = transient.window[len(transient.window) // 2 :]
        stride = max(len(recent) // 23, 1)  # about two dozen samples, the latest first
        offsets = recent[::-stride, independent] - root.x
        floor = _ARRIVED * np.where(root.x != 0, np.abs(root.x), transient.peak[independent])
        nonlinearity = root.nonlinearity(offsets, floor)
        if nonlinearity > _MAX_NONLINEARITY:
            return False
        arrived = bool((np.abs(offsets) <= floor + NOISE_MARGIN * root.noise).all())
        if root.degenerate or root.damping <= 0:
            self._check_not_held_by(root, arrived, nonlinearity)
            return False
        if arrived:
            return True
        limit = _NONLINEARITY_PER_DAMPING * root.damping
        if nonlinearity > limit or not transient.time:
            return False
        still_to_come = np.vstack([offsets, root.excursions(offsets[0])])
        return root.nonlinearity(still_to_come, floor) <= limit

    def _check_not_held_by(self, root: Root, arrived: bool, nonlinearity: float) -> None:
        """Refuse if the trajectory will never leave a root that is not exponentially stable."""
        transient = self.transient
        if root.degenerate:
            if arrived:
                raise refuse.degenerate()
            return
        slowest = root.eigenvalues[0]
        if root.damping < 0:
            stopped = not transient.rates()[root.states.independent].any()
            started_there = not transient.time
            overdue = transient.span * slowest.real > _ESCAPE_TIMES
            if arrived and (stopped or started_there or overdue):
                raise refuse.unstable(slowest)
            return
        circling = transient.span * abs(slowest) > _UNDAMPED_RADIANS and nonlinearity < _LINEAR
        if arrived or circling:
            raise refuse.undamped(slowest) if slowest.imag else refuse.degenerate()

    def _record_oscillation(self) -> None:
        """Note the latest stretch's swing, and now and then test for a limit cycle."""
        self._swings.append(self.transient.swing)
        count = len(self._swings)
        if count in (1, 2, 4, 8) or count % 16 == 0:
            self._check_cycle(_EXACT_REPEAT)

    def _out_of_patience(self) -> bool:
        """Whether the oscillation has stopped shrinking, or has cost too much to follow."""
        swings = self._swings
        affordable = int(np.clip(3000 / len(self.transient.x), 6, 200))  # fewer in a large model
        persists = len(swings) >= _PATIENCE and _trend(swings[-_PATIENCE:]) > _PERSISTENT
        return persists or len(swings) >= affordable

    def _centre(self) -> Root | None:
        """The regular root that the oscillation surrounds, if any. Refuses an undamped one."""
        centre = self._proposal(self.transient.window.mean(axis=0))
        if centre is None or centre.degenerate or not len(centre.x):
            return None
        if centre.damping == 0:
            raise refuse.undamped(centre.eigenvalues[0])
        return centre

    def _check_cycle(self, tolerance: float) -> None:
        """Refuse if the oscillation repeats, unless it is the ringing of a fixed point."""
        cycle = self.transient.cycle()
        if cycle is None or not cycle.mismatch <= tolerance:
            return
        centre = self._centre()
        ringing = centre is not None and abs(centre.damping) < min(_LIGHT_DAMPING, cycle.mismatch)
        if not ringing:
            raise refuse.limit_cycle(cycle.period)

    def _is_only_root(self, centre: Root) -> bool:
        """Whether Newton's method reaches the centre from all along the latest stretch."""
        window = self.transient.window
        tolerance = _SAME_ROOT * sizes_of(self.transient.peak)
        for x in window[:: len(window) // 7]:
            root = self._proposal(x)
            if root is None or not (np.abs(root.full - centre.full) <= tolerance).all():
                return False
        return True

    def _centre_of_oscillation(self) -> Root:
        """The verdict on an oscillation that is too long to follow to its end."""
        transient = self.transient
        swings = self._swings[-_PATIENCE:]
        trend = _trend(swings)
        if (centre := self._centre()) is not None:
            if centre.damping < 0 and trend > _GROWING:
                raise refuse.unstable(centre.eigenvalues[0], ", and an oscillation grows around it")
            decays = centre.damping > 0 and (trend < 1 or centre.damping < _LIGHT_DAMPING)
            if decays and self._is_only_root(centre):
                self.notices.append(
                    f"The model still rings at t = {transient.time:.3g}. The stable fixed point "
                    "at the centre of that oscillation is used."
                )
                return centre
        self._check_cycle(_ROUGH_REPEAT)
        if trend > _UNBOUNDED:
            growth = swings[-1] / sizes_of(swings[0])
            raise refuse.unbounded(self.names[int(np.argmax(growth))])
        raise self._diagnosis.steady_growth(len(swings) // 3) or refuse.irregular(transient.time)
