"""Why a trajectory reached no fixed point, as far as its last states show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.probes import sizes_of
from romgen._equilibrium.transient import Transient
from surrogates import RomgenError

# Growth, as a factor on the initial size.
_RUNAWAY = 1e50  # proves divergence by itself, and leaves room before overflow
_BLOWN_UP = 1e12  # explains a failure of the solver
_GROWN = 3  # less than this is no sign of divergence
_MIN_STEP = 1e-3  # of a state's size: a smaller change between stretches is not growth
_UNDIMINISHED = 0.95  # a step this share of the one before is not converging
_STATIONARY = 1e-3  # of a state's peak: a drift that does not count as motion
_NEGLIGIBLE = 1e-9  # of a state's peak, or of the terms in its rate: as good as zero
_ACCELERATING = 10  # relative rate times the time elapsed: far above that of steady growth


@dataclass(frozen=True)
class Diagnosis:
    """Tests on a trajectory, each giving the refusal that it justifies."""

    transient: Transient
    names: Sequence[str]

    def _largest(self, values: np.ndarray) -> str:
        """The name of the state with the largest value."""
        return self.names[int(np.argmax(values))]

    def _expansion(self) -> np.ndarray:
        """How far each state has gone, in units of the largest at the start."""
        transient = self.transient
        return transient.peak * transient.dynamic / np.abs(sizes_of(transient.start)).max()

    def nearly_stationary(self) -> bool:
        """Whether the states would hardly change if their rates held for as long again."""
        transient = self.transient
        change = np.abs(transient.rates()) * transient.time
        stationary = change <= _STATIONARY * transient.peak
        return transient.time > 0 and bool(stationary[transient.dynamic].all())

    def has_stopped(self) -> bool:
        """Whether the motion that is left is negligible, or only rounding error."""
        return self.nearly_stationary() or self._rates_cancel()

    def steady_growth(self, stride: int = 1) -> RomgenError | None:
        """A refusal if a state has kept moving one way, by steps that do not shrink.

        A step is the change over `stride` stretches, and the last three are examined.
        """
        transient = self.transient
        ends = np.array(transient.ends[::-stride][:4][::-1])
        steps = np.diff(ends, axis=0) * np.sign(transient.x)
        outwards = (steps > _MIN_STEP * np.abs(ends[:-1])).all(axis=0)
        undiminished = (steps[1:] > _UNDIMINISHED * steps[:-1]).all(axis=0)
        growing = outwards & undiminished & transient.dynamic
        if len(steps) < 2 or not growing.any():
            return None
        factor = np.abs(ends[-1] / sizes_of(ends[0]))
        return refuse.unbounded(self._largest(factor * growing))

    def check_runaway(self) -> None:
        """Refuse if a state has grown beyond any plausible size."""
        expansion = self._expansion()
        if (expansion > _RUNAWAY).any():
            raise refuse.unbounded(self._largest(expansion))

    def check_sliding(self) -> None:
        """Refuse if a rate jumps to the other sign just ahead, so that the state is held there."""
        transient = self.transient
        rates = transient.rates()
        step = rates / np.abs(rates / sizes_of(transient.peak)).max()
        near = transient.rates(transient.x + 1e-6 * step)
        far = transient.rates(transient.x + 1e-5 * step)
        # Past a smooth zero the rate would go on changing.
        flat = np.abs(far - near) < 1e-4 * np.abs(near)
        sliding = (near * rates < 0) & flat
        if sliding.any():
            raise refuse.not_smooth(self._largest(sliding))

    def after_stalling(self) -> RomgenError:
        """The cause, when the trajectory has stopped or its time is up."""
        return self._infinite_slope() or self.steady_growth() or refuse.degenerate()

    def after_solver_failure(self, only_work_limit: bool) -> RomgenError:
        """The cause, when the solver cannot go on.

        With `only_work_limit`, it was stopped each time while it was still advancing. A state
        that happens to be rising is then no evidence of divergence.
        """
        transient = self.transient
        if self.has_stopped():
            return self.after_stalling()
        rates = transient.rates()
        speed = np.abs(rates) / sizes_of(transient.peak) * transient.dynamic
        outwards = transient.dynamic & (rates * transient.x > 0)
        factor = np.abs(transient.x / sizes_of(transient.start)) * outwards
        if factor.max() < _BLOWN_UP and (undefined := self._undefined_ahead(rates / speed.max())):
            return undefined
        if factor.max() > _GROWN and not only_work_limit:
            if speed[np.argmax(factor)] * transient.time > _ACCELERATING:
                return refuse.unbounded(self._largest(factor))
            if growth := self.steady_growth():
                return growth
        if self._expansion().max() > _BLOWN_UP:
            return refuse.unbounded(self._largest(self._expansion()))
        if only_work_limit:
            return refuse.work_limit(self._largest(speed), transient.time)
        return refuse.not_smooth(self._largest(speed))

    def _infinite_slope(self) -> RomgenError | None:
        """A refusal if the model halts where a derivative is infinite, as that of √x is at 0."""
        transient = self.transient
        end = np.where(np.abs(transient.x) > _NEGLIGIBLE * transient.peak, transient.x, 0)
        jacobian = transient.equations.jacobian(end, transient.u)
        rows = jacobian.indices[np.isinf(jacobian.data)]
        if rows.size and self.steady_growth() is None and self.nearly_stationary():
            return refuse.not_smooth(self.names[rows[0]])
        return None

    def _rates_cancel(self) -> bool:
        """Whether every rate is negligible beside the terms that it sums."""
        transient = self.transient
        jacobian = transient.equations.jacobian(transient.x, transient.u)
        terms = abs(jacobian) @ sizes_of(transient.peak)
        return bool((np.abs(transient.rates()) <= _NEGLIGIBLE * terms)[transient.dynamic].all())

    def _undefined_ahead(self, step: np.ndarray) -> RomgenError | None:
        """A refusal if a rate is NaN or infinite a small part of this step ahead."""
        transient = self.transient
        for share in (1e-9, 1e-6, 1e-3, 0.1):
            undefined = ~np.isfinite(transient.rates(transient.x + share * step))
            if undefined.any():
                where = f"where the model goes at t = {transient.time:.3g}"
                return refuse.undefined(self._largest(undefined), where)
        return None
