"""Running the full equations: CVODES on an expression graph, SciPy's solvers otherwise."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from romgen._ode.equations import Equations
from romgen._ode.symbolic import SymbolicEquations
from surrogates import RomgenError

_DENSE_UP_TO = 150
_MAX_STEPS = 500_000
_MAX_REPEATS = 2000  # of one time: LSODA carries on with steps too small to move the clock
_KEPT_SOLVERS = 4
_SOLVERS: WeakKeyDictionary[Equations, dict[int, "_Solvers"]] = WeakKeyDictionary()


class IntegrationError(RomgenError):
    """The solver could not continue: the solution diverges or leaves the equations' domain."""

    def __init__(self) -> None:
        super().__init__(
            "The full model could not be integrated: its solution grows without bound or reaches "
            "a state where the equations give NaN. Use a smaller input or another starting state."
        )


@dataclass(frozen=True)
class Forcing:
    """From t[k] to t[k + 1], u = level[k] + slope[k] t + gate[k] Σ a sin(φ + ωt + rt²)."""

    t: np.ndarray  # (n_times,)
    level: np.ndarray  # (n_times - 1, n_inputs)
    slope: np.ndarray  # (n_times - 1, n_inputs)
    gate: np.ndarray  # (n_times - 1, n_inputs)
    waves: np.ndarray = field(default_factory=lambda: np.zeros((4, 0, 1)))  # (a φ ω r, wave, input)

    @classmethod
    def constant(cls, t: np.ndarray, u: np.ndarray) -> "Forcing":
        """u held throughout."""
        level = np.tile(u, (len(t) - 1, 1))
        return cls(t, level, 0 * level, 0 * level)

    @property
    def controls(self) -> np.ndarray:
        """What changes from one interval to the next: (n_times - 1, 3 n_inputs)."""
        return np.hstack([self.level, self.slope, self.gate])

    def at(self, time: Any, interval: Any) -> np.ndarray:
        """u at one time or an array of times, each in the interval of that index."""
        amplitude, phase, frequency, rate = self.waves
        time = np.asarray(time)[..., None]
        angle = phase + time[..., None] * (frequency + rate * time[..., None])
        wave = (amplitude * np.sin(angle)).sum(axis=-2)
        return self.level[interval] + self.slope[interval] * time + self.gate[interval] * wave

    def split(self, cuts: np.ndarray) -> Iterator["Forcing"]:
        """The parts between the times of these indices, each on a clock that starts at 0."""
        amplitude, phase, frequency, rate = self.waves
        for first, last in pairwise([0, *cuts.tolist(), len(self.t) - 1]):
            origin = self.t[first]
            rows = slice(first, last)
            waves = self.waves
            if waves.size:
                shifted = phase + origin * (frequency + rate * origin)
                waves = np.array([amplitude, shifted, frequency + 2 * rate * origin, rate])
            level = self.level[rows] + self.slope[rows] * origin
            t = self.t[first : last + 1]
            yield Forcing(t - origin, level, self.slope[rows], self.gate[rows], waves)


def integrate(
    equations: Equations, start: np.ndarray, forcing: Forcing, scale: np.ndarray, rtol: float
) -> np.ndarray:
    """The states at `forcing.t`. States below `scale` are resolved to rtol · scale."""
    t = forcing.t
    if len(t) == 1 or not len(start):
        return np.tile(start, (len(t), 1))
    states = [start[None]]
    for part in forcing.split(_breaks(forcing, rtol)):
        states.append(_advance(equations, states[-1][-1], part, scale, rtol)[1:])
    return np.concatenate(states)


def _breaks(forcing: Forcing, rtol: float) -> np.ndarray:
    """The times, by index, where a solver must start afresh.

    These are the jumps of u, and the ends of a ramp so steep that the clock's rounding shakes it.
    """
    t = forcing.t
    intervals = np.arange(len(forcing.t) - 1)
    opening = forcing.at(t[:-1], intervals)
    closing = forcing.at(t[1:], intervals)
    rounding = np.finfo(float).eps * np.abs(forcing.slope * t[1:, None])
    allowed = rtol * np.ptp(np.vstack([opening, closing]), axis=0)
    jumps = np.abs(opening[1:] - closing[:-1]) > allowed + 8 * (rounding[1:] + rounding[:-1])
    steep = rounding > allowed
    return np.flatnonzero((jumps | steep[1:] | steep[:-1]).any(axis=1)) + 1


def _advance(
    equations: Equations, start: np.ndarray, forcing: Forcing, scale: np.ndarray, rtol: float
) -> np.ndarray:
    """`integrate` for a continuous input, on a clock that starts at 0."""
    if isinstance(equations, SymbolicEquations):
        with contextlib.suppress(IntegrationError):  # LSODA gets past some kinks that stop CVODES
            return _cvodes(equations, start, forcing, scale, rtol)
    kinks = np.flatnonzero(np.diff(forcing.controls, axis=0).any(axis=1)) + 1
    if not kinks.size:
        return integrate_function(equations, start, forcing.t, _one_piece(forcing), scale, rtol)
    states = [start[None]]
    for part in forcing.split(kinks):
        states.append(_advance(equations, states[-1][-1], part, scale, rtol)[1:])
    return np.concatenate(states)


def _one_piece(forcing: Forcing) -> Callable[[float], np.ndarray]:
    level = forcing.level[0]
    slope = forcing.slope[0]
    if forcing.gate[0].any():
        return lambda time: forcing.at(time, 0)
    return (lambda time: level + slope * time) if slope.any() else (lambda time: level)


def integrate_function(
    equations: Equations,
    start: np.ndarray,
    t: np.ndarray,
    u: Callable[[float], np.ndarray],
    scale: np.ndarray,
    rtol: float,
    longest: float = np.inf,
) -> np.ndarray:
    """The states at `t` under an input function, in steps no longer than `longest`."""

    latest = np.nan
    repeats = 0

    def rhs(time: float, x: np.ndarray) -> np.ndarray:
        nonlocal latest, repeats
        latest, repeats = time, repeats + 1 if time == latest else 0
        if repeats > _MAX_REPEATS:
            raise IntegrationError
        return equations.rhs_at(x, u(time))

    def jacobian(time: float, x: np.ndarray) -> Any:
        return equations.jacobian(x, u(time))

    if len(t) == 1 or not len(start):
        return np.tile(start, (len(t), 1))
    atol = rtol * scale
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        try:
            if equations.n_states <= _DENSE_UP_TO:
                states = odeint(
                    rhs, start, t, Dfun=lambda time, x: jacobian(time, x).toarray(), tfirst=True,
                    rtol=rtol, atol=atol, tcrit=t[-1:], hmax=min(longest, t[-1] - t[0]),
                    mxstep=_MAX_STEPS,
                )  # fmt: skip
            else:
                options = {"jac": jacobian, "rtol": rtol, "atol": atol, "max_step": longest}
                states = np.transpose(solve_ivp(rhs, t[[0, -1]], start, "BDF", t, **options).y)
        except (ODEintWarning, RuntimeError) as error:
            raise IntegrationError from error
    if len(states) < len(t) or not np.isfinite(states).all():
        raise IntegrationError
    return states


class _Solvers:
    """CVODES on x / scale against t / unit, for any grid of times. All share one Jacobian."""

    def __init__(self, equations: SymbolicEquations, n_waves: int) -> None:
        n = equations.n_states
        m = equations.n_inputs
        symbol = casadi.SX.sym
        x = symbol("x", n)
        scale = symbol("scale", n)
        tick = symbol("tick")
        unit = symbol("unit")
        controls = [symbol(name, m) for name in ("level", "slope", "gate")]
        waves = [symbol(name, m, n_waves) for name in ("a", "phase", "frequency", "rate")]
        (amplitude, phase, frequency, rate) = waves
        time = unit * tick
        wave = casadi.sum2(amplitude * casadi.sin(phase + time * (frequency + rate * time)))
        u = controls[0] + controls[1] * time + (controls[2] * wave if n_waves else 0)
        # CasADi's sparse LU takes the states as they come, so they are ordered for little fill.
        pattern = equations.field.jac_sparsity(0, 0) + casadi.Sparsity.diag(n)
        self.order = (pattern + pattern.T).amd()
        problem = {
            "t": tick,
            "x": x[self.order],
            "u": casadi.vertcat(*controls),
            "p": casadi.vertcat(scale, unit, *map(casadi.vec, waves)),
            "ode": (equations.field(scale * x, u) * (unit / scale))[self.order],
        }
        names = casadi.dyn_in(), casadi.dyn_out()
        unused = dict.fromkeys([*names[0], *names[1]], casadi.SX(0, 1))
        self._problem = casadi.Function("problem", unused | problem, *names)
        self._shared: dict[str, casadi.Function] = {}
        self._kept: dict[tuple[bytes, float], casadi.Function] = {}

    def solver(self, ticks: np.ndarray, rtol: float) -> casadi.Function:
        """The integrator from 0 that reports at these ticks."""
        key = ticks.tobytes(), rtol
        if key not in self._kept:
            options = {
                "reltol": rtol,
                "abstol": rtol,
                "max_num_steps": _MAX_STEPS,
                "min_step_size": 1e-40,  # so that a solution that blows up fails at once
                "linear_solver": "csparse",
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
                "cache": self._shared,
            }
            made = casadi.integrator("full", "cvodes", self._problem, 0.0, ticks.tolist(), options)
            derived = (name for name in made.get_function() if name != "dae")
            self._shared = {name: made.get_function(name) for name in derived}
            self._kept = dict([*self._kept.items(), (key, made)][-_KEPT_SOLVERS:])
        return self._kept[key]


def _cvodes(
    equations: SymbolicEquations,
    start: np.ndarray,
    forcing: Forcing,
    scale: np.ndarray,
    rtol: float,
) -> np.ndarray:
    t = forcing.t
    n_waves = forcing.waves.shape[1]
    known = _SOLVERS.setdefault(equations, {})
    if n_waves not in known:
        known[n_waves] = _Solvers(equations, n_waves)
    # CasADi skips any interval below 1e-9, so time is counted in units of the shortest.
    unit = t[-1] / (len(t) - 1)
    ticks = np.arange(1.0, len(t))
    if np.abs(unit * ticks - t[1:]).max() > 1e-12 * t[-1]:
        unit = np.diff(t).min()
        ticks = t[1:] / unit
    solver = known[n_waves].solver(ticks, rtol)
    order = known[n_waves].order
    scale = 2.0 ** np.round(np.log2(scale))  # scaling by powers of two adds no rounding error
    states = np.empty((len(forcing.t), len(start)))
    states[0] = (start / scale)[order]
    arguments = {
        "x0": states[0],
        "p": np.concatenate([scale, [unit], forcing.waves.ravel()]),
        "u": forcing.controls.ravel(),
    }
    buffer, run = solver.buffer()
    for name, array in arguments.items():
        buffer.set_arg(solver.index_in(name), array.data)
    buffer.set_res(solver.index_out("xf"), states[1:].ravel().data)
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints its arguments on failure
            run()
    except RuntimeError as error:
        raise IntegrationError from error
    if buffer.ret() or not np.isfinite(states).all():
        raise IntegrationError
    states = states[:, np.argsort(order)]
    states *= scale
    return states
