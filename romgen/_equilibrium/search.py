"""Following a model from its initial state until its fate is clear.

After each stretch Newton's method proposes a root. It is accepted only when it is stable and the
model is close to linear over all that is left of the way there, so that the trajectory cannot end
anywhere else. A slow or lightly damped mode thus need not be followed to its end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.independent_states import Structure
from romgen._equilibrium.probes import sizes_of
from romgen._equilibrium.root import Root, newton
from romgen._equilibrium.transient import Transient
from romgen._ode import IntegrationError, NumericEquations
from surrogates import RomgenError

_MAX_GROWTHS = 45  # each stretch is four times the last: 27 decades of time in all
_MAX_FAILURES = 10
_RUNAWAY = 1e50
_CROWDED = 1 / 32  # oscillations a sample, at which stretches stop growing
_PATIENCE = 25  # stretches in which an oscillation has to shrink


@dataclass
class EquilibriumSearch:
    """The search for the fixed point that `transient` ends on."""

    transient: Transient
    structure: Structure
    names: Sequence[str]
    notices: tuple[str, ...] = ()

    def root_from(self, x: np.ndarray) -> Root | None:
        """The root that Newton's method reaches from x."""
        transient = self.transient
        if isinstance(transient.equations, NumericEquations):
            peak = sizes_of(transient.peak)
            size = np.where(transient.positive & (x > 1e-12 * peak), x, peak)
            transient.equations.typical = size / 100
        reduction = self.structure.reduction(transient.ends[0], x)
        return newton(transient.equations, transient.u, reduction, x, transient.positive)

    def _captures(self, root: Root) -> bool:
        """Whether the motion is bound to end on the root. Refuses if it is and should not."""
        transient = self.transient
        independent = root.reduction.independent
        recent = transient.window[len(transient.window) // 2 :]
        offsets = recent[:: -max(len(recent) // 23, 1), independent] - root.x
        size = np.where(root.x != 0, np.abs(root.x), transient.peak[independent])
        floor = 1e-9 * size
        nonlinearity = root.nonlinearity(offsets, floor)
        if nonlinearity > 0.1:
            return False
        there = (np.abs(offsets) <= floor + 30 * root.noise).all()
        if root.degenerate:
            if there:
                raise refuse.degenerate()
            return False
        slowest = root.eigenvalues[0]
        if root.damping < 0:
            stuck = not transient.equations.rhs_at(transient.x, transient.u)[independent].any()
            if there and (stuck or not transient.time or transient.span * slowest.real > 200):
                raise refuse.unstable(slowest)
            return False
        if root.damping == 0:
            if there or (transient.span * abs(slowest) > 10 and nonlinearity < 1e-6):
                raise refuse.undamped(slowest) if slowest.imag else refuse.degenerate()
            return False
        if there:
            return True
        # The nonlinear terms have to be weaker than the damping.
        limit = 0.3 * root.damping
        return (
            nonlinearity <= limit
            and transient.time > 0
            and root.nonlinearity(np.vstack([offsets, root.excursions(offsets[0])]), floor) <= limit
        )

    def _first_span(self) -> float:
        """A few times the fastest time scale at the start."""
        transient = self.transient
        jacobian = abs(transient.equations.jacobian(transient.x, transient.u))
        pairs = jacobian.multiply(jacobian.T).data  # these products do not depend on units
        speed = np.abs(transient.equations.rhs_at(transient.x, transient.u) / sizes_of(transient.x))
        rate = np.sqrt(pairs[np.isfinite(pairs)].max(initial=0)) or speed.max()
        return 4 / (max(rate, speed[transient.x != 0].max(initial=0)) or 1.0)

    def _check_cycle(self, tolerance: float) -> None:
        """Refuse if the oscillation repeats, unless it is the ringing of a stable fixed point."""
        cycle = self.transient.cycle()
        if cycle is None or not cycle.mismatch <= tolerance:
            return
        centre = self.root_from(self.transient.window.mean(axis=0))
        if centre is not None and not centre.degenerate:
            if centre.damping == 0:
                raise refuse.undamped(centre.eigenvalues[0])
            if abs(centre.damping) < 1e-4 and cycle.mismatch > abs(centre.damping):
                return
        raise refuse.limit_cycle(cycle.period)

    def _after_ringing(self, swings: list[np.ndarray]) -> Root:
        """The verdict on an oscillation that is too long to follow to its end."""
        transient = self.transient
        centre = self.root_from(transient.window.mean(axis=0))
        trend = self._trend(swings)
        if centre is not None and not centre.degenerate:
            if centre.damping == 0:
                raise refuse.undamped(centre.eigenvalues[0])
            if centre.damping < 0 and trend > 1.5:
                raise refuse.unstable(centre.eigenvalues[0], ", and an oscillation grows around it")
            reach = 1e-6 * sizes_of(transient.peak)
            roots = (self.root_from(x) for x in transient.window[:: len(transient.window) // 7])
            alike = (r is not None and (np.abs(r.full - centre.full) <= reach).all() for r in roots)
            if centre.damping > 0 and (trend < 1 or centre.damping < 1e-4) and all(alike):
                self.notices = (
                    f"The model still rings at t = {transient.time:.3g}. The stable fixed point at "
                    "the centre of that oscillation is taken as its state of rest.",
                )
                return centre
        self._check_cycle(1e-3)
        if trend > 1.9:
            raise refuse.unbounded(self.names[int(np.argmax(swings[-1] / sizes_of(swings[0])))])
        raise self._growth(len(swings) // 3) or refuse.irregular(transient.time)

    @staticmethod
    def _trend(swings: list[np.ndarray]) -> float:
        """The size of the oscillation in the later half of these stretches, over the earlier."""
        half = len(swings) // 2
        early = np.max(swings[:half], axis=0)
        late = np.max(swings[half:], axis=0)
        return float(np.median(late[early > 0] / early[early > 0]))

    def _growth(self, stride: int = 1) -> RomgenError | None:
        """A refusal if a state has kept moving one way, by steps that do not shrink."""
        transient = self.transient
        ends = np.array(transient.ends[::-stride][:4][::-1])
        steps = np.diff(ends, axis=0) * np.sign(transient.x)
        growing = (steps > 1e-3 * np.abs(ends[:-1])).all(axis=0) & transient.dynamic
        growing &= (steps[1:] > 0.95 * steps[:-1]).all(axis=0)
        if len(steps) < 2 or not growing.any():
            return None
        factor = np.abs(ends[-1] / sizes_of(ends[0]))
        return refuse.unbounded(self.names[int(np.argmax(factor * growing))])

    def _expansion(self) -> np.ndarray:
        """How far each state has gone, in units of the largest at the start."""
        transient = self.transient
        return transient.peak * transient.dynamic / np.abs(sizes_of(transient.ends[0])).max()

    def _crawling(self) -> bool:
        """Whether the states would hardly change if their rates held for as long again."""
        transient = self.transient
        change = np.abs(transient.equations.rhs_at(transient.x, transient.u)) * transient.time
        return transient.time > 0 and bool(
            (change <= 1e-3 * transient.peak)[transient.dynamic].all()
        )

    def _check_sliding(self) -> None:
        """Refuse if a rate jumps to the other sign just ahead, so that the state is held there."""
        equations = self.transient.equations
        x = self.transient.x
        u = self.transient.u
        rates = equations.rhs_at(x, u)
        step = rates / np.abs(rates / sizes_of(self.transient.peak)).max()
        near, far = (equations.rhs_at(x + share * step, u) for share in (1e-6, 1e-5))
        beyond = np.abs(far - near) < 1e-4 * np.abs(near)
        if (sliding := (near * rates < 0) & beyond).any():
            raise refuse.not_smooth(self.names[int(np.argmax(sliding))])

    def _halt(self, failed: bool) -> RomgenError:
        """Why the motion came to no fixed point, when it ran out of time or the solver `failed`."""
        transient = self.transient
        equations = transient.equations
        x = transient.x
        u = transient.u
        rates = equations.rhs_at(x, u)
        jacobian = equations.jacobian(x, u)
        limit = equations.jacobian(np.where(np.abs(x) > 1e-9 * transient.peak, x, 0), u)
        if np.isinf(limit.data).any() and self._growth() is None and self._crawling():
            return refuse.not_smooth(self.names[limit.indices[np.isinf(limit.data)][0]])
        if not failed:
            return self._growth() or refuse.degenerate()
        size = sizes_of(transient.peak)
        speed = np.abs(rates) / size * transient.dynamic
        if (
            self._crawling()
            or (np.abs(rates) <= 1e-9 * (abs(jacobian) @ size))[transient.dynamic].all()
        ):
            return self._growth() or refuse.degenerate()
        factor = np.abs(x / sizes_of(transient.ends[0])) * transient.dynamic * (rates * x > 0)
        if factor.max() < 1e12:
            for share in (1e-9, 1e-6, 1e-3, 0.1):
                ahead = equations.rhs_at(x + share * rates / speed.max(), u)
                if not np.isfinite(ahead).all():
                    name = self.names[int(np.argmin(np.isfinite(ahead)))]
                    return refuse.undefined(
                        name, f"where the model goes at t = {transient.time:.3g}"
                    )
        if factor.max() > 3 and speed[np.argmax(factor)] * transient.time > 10:
            return refuse.unbounded(self.names[int(np.argmax(factor))])
        if (growth := self._growth()) is not None:
            return growth
        if self._expansion().max() > 1e12:
            return refuse.unbounded(self.names[int(np.argmax(self._expansion()))])
        return refuse.not_smooth(self.names[int(np.argmax(speed))])

    def settle(self) -> Root:
        """The stable fixed point that the motion ends on."""
        transient = self.transient
        span = self._first_span()
        growths = 0
        failures = 0
        held = 0
        swings: list[np.ndarray] = []
        most_swings = int(np.clip(3000 / len(transient.x), 6, 200))
        while True:
            root = self.root_from(transient.x)
            if root is not None and self._captures(root):
                return root
            still = not transient.equations.rhs_at(transient.x, transient.u)[
                transient.dynamic
            ].any()
            if (still and root is None) or growths > _MAX_GROWTHS:
                raise self._halt(failed=False)
            while True:
                try:
                    transient.advance(span)
                    break
                except IntegrationError:
                    self._check_sliding()
                    span = span / 4
                    failures = failures + 1
                    held = 4
                    hopeless = self._crawling() and (root is None or root.degenerate)
                    if failures > _MAX_FAILURES or (failures > 1 and hopeless):
                        raise self._halt(failed=True) from None
            if (self._expansion() > _RUNAWAY).any():
                raise refuse.unbounded(self.names[int(np.argmax(self._expansion()))])
            if transient.crowding < _CROWDED:
                span = span * (1 if held > 0 else 4)
                growths = growths + (held <= 0)
                held = held - 1
                continue
            swings.append(transient.swing)
            if len(swings) & (len(swings) - 1) == 0 or len(swings) % 16 == 0:
                self._check_cycle(1e-5)
            stalled = len(swings) >= _PATIENCE and self._trend(swings[-_PATIENCE:]) > 0.99
            if stalled or len(swings) >= most_swings:
                return self._after_ringing(swings[-_PATIENCE:])
