"""Running the full equations: CVODES on an expression graph, SciPy's solvers otherwise."""

import contextlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from romgen.models._equations import Equations
from romgen.models._symbolic import SymbolicEquations
from surrogates import RomgenError

_DENSE_UP_TO = 150
_MOST_STEPS = 500_000
_SOLVERS: WeakKeyDictionary[Equations, tuple[Any, casadi.Function]] = WeakKeyDictionary()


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


def integrate(
    equations: Equations, start: np.ndarray, forcing: Forcing, scale: np.ndarray, rtol: float
) -> np.ndarray:
    """The states at `forcing.t`. States below `scale` are resolved to rtol · scale."""
    t = forcing.t
    if len(t) == 1 or not len(start):
        return np.tile(start, (len(t), 1))
    if isinstance(equations, SymbolicEquations):
        with contextlib.suppress(IntegrationError):  # LSODA gets past some kinks that stop CVODES
            return _cvodes(equations, start, forcing, scale, rtol)
    changes = np.flatnonzero(np.diff(forcing.controls, axis=0).any(axis=1)) + 1
    states = [start[None]]
    for first, last in zip([0, *changes], [*changes, len(t) - 1], strict=True):
        u = _scalar_input(forcing, first)
        span = t[first : last + 1]
        states.append(integrate_function(equations, states[-1][-1], span, u, scale, rtol)[1:])
    return np.concatenate(states)


def _scalar_input(forcing: Forcing, interval: int) -> Callable[[float], np.ndarray]:
    if forcing.gate[interval].any() or forcing.slope[interval].any():
        return lambda time: forcing.at(time, interval)
    return lambda time: forcing.level[interval]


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

    def rhs(time: float, x: np.ndarray) -> np.ndarray:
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
                    mxstep=_MOST_STEPS,
                )  # fmt: skip
            else:
                options = {"jac": jacobian, "rtol": rtol, "atol": atol, "max_step": longest}
                states = np.transpose(solve_ivp(rhs, t[[0, -1]], start, "BDF", t, **options).y)
        except (ODEintWarning, RuntimeError) as error:
            raise IntegrationError from error
    if len(states) < len(t) or not np.isfinite(states).all():
        raise IntegrationError
    return states


def _solver(equations: SymbolicEquations, forcing: Forcing, rtol: float) -> casadi.Function:
    """CVODES on x / scale. Building it is slow for a large model, so the last one is kept."""
    key = (forcing.t.tobytes(), forcing.waves.shape[1], rtol)
    if equations in _SOLVERS and _SOLVERS[equations][0] == key:
        return _SOLVERS[equations][1]
    n, m, n_waves = equations.n_states, equations.n_inputs, forcing.waves.shape[1]
    x, scale, time = casadi.SX.sym("x", n), casadi.SX.sym("scale", n), casadi.SX.sym("t")
    controls = [casadi.SX.sym(name, m) for name in ("level", "slope", "gate")]
    waves = [casadi.SX.sym(name, m, n_waves) for name in ("a", "phase", "frequency", "rate")]
    amplitude, phase, frequency, rate = waves
    wave = casadi.sum2(amplitude * casadi.sin(phase + time * (frequency + rate * time)))
    u = controls[0] + controls[1] * time + (controls[2] * wave if n_waves else 0)
    problem = {
        "t": time,
        "x": x,
        "u": casadi.vertcat(*controls),
        "p": casadi.vertcat(scale, *map(casadi.vec, waves)),
        "ode": equations.field(scale * x, u) / scale,
    }
    options = {
        "reltol": rtol,
        "abstol": rtol,
        "max_num_steps": _MOST_STEPS,
        "linear_solver": "csparse",
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    t = forcing.t
    solver = casadi.integrator("full", "cvodes", problem, t[0], t[1:].tolist(), options)
    _SOLVERS[equations] = key, solver
    return solver


def _cvodes(
    equations: SymbolicEquations,
    start: np.ndarray,
    forcing: Forcing,
    scale: np.ndarray,
    rtol: float,
) -> np.ndarray:
    solver = _solver(equations, forcing, rtol)
    scale = 2.0 ** np.round(np.log2(scale))  # scaling by powers of two adds no rounding error
    states = np.empty((len(forcing.t), len(start)))
    states[0] = start / scale
    arguments = {
        "x0": states[0],
        "p": np.concatenate([scale, forcing.waves.ravel()]),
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
    states *= scale
    return states
