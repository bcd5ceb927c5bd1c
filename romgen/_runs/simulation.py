"""One forced run of the full model, kept in as few numbers as it needs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from romgen._numerics import leading_rows
from romgen._ode import Forcing, IntegrationError, WorkLimitError, integrate
from romgen._runs.excitation import as_signal, resampled
from romgen._runs.system import DrivenSystem

FEW_COLUMNS = 64  # up to this many states or outputs are kept as they are, and more in a basis
# The solver's tolerance, by the number of states. A large model's steps are dear, and the
# loosest is still a hundredth of the accuracy that a fit aims at.
_RTOLS = ((300, 1e-8), (1500, 1e-7), (15_000, 1e-6), (np.inf, 1e-5))
_RTOL_WITH_OFFSET = 1e-7
_BASIS_TOLERANCE = 1e-6  # of each column's size
_DIFFERENCE_STEP = 1e-5  # of an interval, for the states' rates
_CHUNK = 24  # intervals that are integrated before the limits are checked
_MAX_STEPS = 20_000  # between two samples, which resolve the band
_RETURNED = 0.02  # of its farthest distance: a free decay that gets this near goes all the way
_MAX_SPANS = 12  # settling times, for which a free decay or a long hold is followed
_SETTLED = 0.003  # of its distance: a hold that moves less in one settling time has ended

_integrate = partial(integrate, one_of_many=True)


@dataclass(frozen=True)
class Run:
    """Offsets from the fixed point. Where the input jumps, a sample is taken just before."""

    t: np.ndarray  # (time,)
    u: np.ndarray  # (time - 1, 4, input): cubic pieces
    y: np.ndarray  # (time, component): the outputs are y @ output_basis
    output_basis: np.ndarray  # (component, output)
    x: np.ndarray  # (time, component): the states are x @ state_basis
    rates: np.ndarray  # (time, component): dx/dt, in the same basis
    state_basis: np.ndarray  # (component, state)
    excursion: np.ndarray  # (state,): the largest offset

    @classmethod
    def of(
        cls,
        system: DrivenSystem,
        t: np.ndarray,
        pieces: np.ndarray,
        x: np.ndarray,
        rates: np.ndarray,
        y: np.ndarray,
    ) -> "Run":
        """From the actual values of the inputs, the states and the outputs."""
        pieces = pieces.copy()
        pieces[:, 0] -= system.u
        x = x - system.x
        y = y - system.equations.output(system.x[None], system.u)
        state_dual, state_basis = column_basis(x)
        output_dual, output_basis = column_basis(y)
        return cls(
            t=t,
            u=pieces,
            y=y @ output_dual,
            output_basis=output_basis,
            x=x @ state_dual,
            rates=rates @ state_dual,
            state_basis=state_basis,
            excursion=np.abs(x).max(axis=0),
        )

    @property
    def is_periodic(self) -> bool:
        """Whether it is a periodic orbit: it ends where it began, off the fixed point."""
        return bool(
            self.x[0].any()
            and np.allclose(self.x[0], self.x[-1], rtol=1e-9, atol=1e-12 * np.abs(self.x).max())
        )

    @property
    def inputs(self) -> np.ndarray:
        """The input's offset at each time: (time, input)."""
        return np.pad(self.u.sum(axis=1), ((1, 0), (0, 0)))

    def states(self, functionals: np.ndarray) -> np.ndarray:
        """Linear functions of the first states, one a row of `functionals`: (time, n_rows)."""
        return self.x @ (self.state_basis[:, : functionals.shape[1]] @ functionals.T)

    def rates_of(self, functionals: np.ndarray) -> np.ndarray:
        """The time derivatives of `states`."""
        return self.rates @ (self.state_basis[:, : functionals.shape[1]] @ functionals.T)


@dataclass(frozen=True)
class Escape:
    """A run that diverged, or did not come back to the fixed point."""

    sides: tuple[int, ...]  # the ends of the range that it took: -1 low, 1 high, 0 both or unknown
    stalled: bool = False  # the solver reached its limit of work, so the model's fate is unknown


def column_basis(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(dual, basis), such that rows ≈ rows @ dual @ basis, relative to each column's size."""
    if rows.shape[1] <= FEW_COLUMNS:
        return np.eye(rows.shape[1]), np.eye(rows.shape[1])
    sizes = np.abs(rows).max(axis=0)
    divisors = np.where(sizes > 0, sizes, 1.0)
    scaled = rows / divisors
    directions = leading_rows(scaled, FEW_COLUMNS, _BASIS_TOLERANCE)
    norms = np.linalg.norm(scaled @ directions.T, axis=0)[:, None]
    return (directions / norms / divisors).T, norms * directions * sizes


def _sides(forcing: Forcing, nominal: np.ndarray) -> tuple[int, ...]:
    """For a hold or a single swing, the ends of the range that it visits, in order."""
    if forcing.waves[0].any() or len(np.unique(forcing.level, axis=0)) > 3:
        return (0,)
    levels = dict.fromkeys(map(tuple, np.sign(forcing.level - nominal)))
    return tuple(int(np.mean(signs)) for signs in levels if any(signs)) or (0,)


@dataclass(frozen=True)
class Simulator:
    """Runs a system, by default from its fixed point."""

    system: DrivenSystem
    scale: np.ndarray  # the sizes to which the states are resolved
    settling_time: float  # of a free decay; zero on a line of equilibria, where none comes back
    decay_steps: int  # the solver's limit for a tenth of that time
    rings_on: bool = False  # some mode outlasts that time, so no run is followed back to rest

    @property
    def rtol(self) -> float:
        """The solver's tolerance. It acts on a state's value, so one with an offset needs less."""
        x = self.system.x
        rtol = next(rtol for limit, rtol in _RTOLS if len(x) < limit)
        motion = (self.scale / np.maximum(np.abs(x), self.scale)).min(initial=1)
        return max(float(rtol * motion), min(rtol, _RTOL_WITH_OFFSET))

    def states(self, forcing: Forcing, start: np.ndarray | None = None) -> np.ndarray:
        """The states at the forcing's times, up to the last before a limit is passed."""
        system = self.system
        start = system.x if start is None else start
        rtol = self.rtol
        if not system.limits:
            return _integrate(system.equations, start, forcing, self.scale, rtol, _MAX_STEPS)
        states = [start[None]]
        for part in forcing.split(np.arange(_CHUNK, len(forcing.t) - 1, _CHUNK)):
            x = self._within_limits(states[-1][-1], part, rtol)
            states.append(x)
            if len(x) < len(part.t) - 1:
                break
        return np.concatenate(states)

    def _within_limits(self, start: np.ndarray, forcing: Forcing, rtol: float) -> np.ndarray:
        """The states after the start. Past a limit the equations need not even be defined."""
        system = self.system
        count = len(forcing.t) - 1
        try:
            x = _integrate(system.equations, start, forcing, self.scale, rtol, _MAX_STEPS)[1:]
        except IntegrationError:
            if count == 1:
                raise
            first, second = forcing.split(np.array([count // 2]))
            x = self._within_limits(start, first, rtol)
            if len(x) < count // 2:
                return x
            return np.vstack([x, self._within_limits(x[-1], second, rtol)])
        y = system.equations.output(x, forcing.at(forcing.t[1:], np.arange(count)))
        inside = np.append(system.limits.hold(x, y), False)
        return x[: np.argmin(inside)]

    def _comes_back(self, x: np.ndarray, waves: np.ndarray) -> bool:
        """Whether a run that ended with a free decay goes on to the fixed point."""
        equilibrium = self.system.equilibrium
        scale = self.scale[: len(equilibrium.x)]

        def distance(states: np.ndarray) -> float:
            return float(np.linalg.norm((states - equilibrium.x) / scale, axis=1).max())

        x = x[:, : len(equilibrium.x)]
        farthest = distance(x)
        tail = x[-len(x) // 20 :]
        if self.rings_on or not self.settling_time or distance(tail) <= 5 * _RETURNED * farthest:
            return True
        t = self.settling_time * np.append(np.linspace(0, 0.9, 10), np.linspace(0.95, 1, 7))
        unforced = replace(Forcing.constant(t, equilibrium.u), waves=waves)
        for _ in range(_MAX_SPANS):
            tail = _integrate(
                equilibrium.equations, tail[-1], unforced, scale, 1e-6, self.decay_steps
            )[-7:]
            if distance(tail) <= _RETURNED * farthest + 1e-5:
                return True
        return False

    def escapes_when_held(self, forcing: Forcing) -> Escape | None:
        """Whether the model leaves the basin if this input's first level is held for long.

        Just beyond a fold it lingers for far longer than a run lasts, and only then leaves.
        """
        equilibrium = self.system.equilibrium
        scale = self.scale[: len(equilibrium.x)]
        t = np.linspace(0, self.settling_time, 11)
        held = replace(Forcing.constant(t, forcing.level[0]), waves=forcing.waves)
        x = equilibrium.x
        try:
            for _ in range(_MAX_SPANS):
                before = x
                x = _integrate(equilibrium.equations, x, held, scale, 1e-6, self.decay_steps)[-1]
                moved, distance = np.linalg.norm([x - before, x - equilibrium.x] / scale, axis=1)
                if self.rings_on or moved <= _SETTLED * distance:
                    break
            if self._comes_back(x[None], forcing.waves):
                return None
        except WorkLimitError:
            return None
        except IntegrationError:
            pass
        return Escape(_sides(held, equilibrium.u))

    def __call__(self, forcing: Forcing, start: np.ndarray | None = None) -> Run | Escape:
        """The run. Rates are differences, since F itself magnifies a stiff solver's error."""
        system = self.system
        t = forcing.t
        paired = np.insert(t, np.arange(1, len(t)), t[1:] - _DIFFERENCE_STEP * np.diff(t))
        steps = t[1:] - paired[1::2]
        try:
            states = self.states(resampled(forcing, paired), start)
            if len(states) == len(paired) and not self._comes_back(states[::2], forcing.waves):
                return Escape(_sides(forcing, system.u))
        except IntegrationError as error:
            return Escape(_sides(forcing, system.u), stalled=isinstance(error, WorkLimitError))
        x = states[::2]
        count = len(x)
        rates = np.zeros_like(x)
        rates[1:] = (x[1:] - states[1::2][: count - 1]) / steps[: count - 1, None]
        if self.rings_on:  # a backward difference lags by half its step, which acts as damping
            rates[2:] += _DIFFERENCE_STEP / 2 * np.diff(rates[1:], axis=0)
        signal = as_signal(forcing, system.u)
        y = system.equations.output(x, signal.values[:count])
        if not np.isfinite(y).all():
            return Escape(_sides(forcing, system.u))
        return Run.of(system, t[:count], signal.pieces[: count - 1], x, rates, y)
