"""CVODES, through CasADi, on equations that are an expression graph. IDAS if they have a mass."""

import threading
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np
from scipy import sparse

from romgen._ode.equations import Equations
from romgen._ode.errors import DivergenceError, WorkLimitError
from romgen._ode.forcing import Forcing
from romgen._support import interruptible

_MIN_STEP = 1e-40  # in units of the sampling interval, so that a blow-up fails at once
_OPTIONS: dict[str, dict[str, Any]] = {
    "cvodes": {"min_step_size": _MIN_STEP},
    "idas": {"suppress_algebraic": True},
}
_EVEN_GRID = 1e-12  # of the duration: times this close to an even grid differ by rounding alone
_IDENTITY_LOST = 1e14  # a step times a rate, from which 1 − hJ nears −hJ in floating point
_KEPT_SOLVERS = 4  # a build returns to the same few grids of times

# Solvers are kept for as long as their equations. Each run has its own memory, so threads can
# share a solver, and only the making of one takes the lock.
_SOLVERS: WeakKeyDictionary[Equations, dict[int, "_ForcedSolvers"]] = WeakKeyDictionary()
_MAKING = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """What distinguishes two solvers for one problem, on scaled states."""

    rtol: float
    max_steps: int  # from one time to the next
    may_be_singular: bool  # the matrix 1 − hJ of the implicit step

    def options(self) -> dict[str, Any]:
        """CasADi's options for a solver that prints nothing."""
        options: dict[str, Any] = {
            "reltol": self.rtol,
            "abstol": self.rtol,
            "max_num_steps": self.max_steps,
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if self.may_be_singular:  # the sparse LU is quicker, but reports that on standard error
            options |= {"linear_solver": "qr", "linear_solver_options": {"eps": 0.0}}
        return options


def may_be_singular(equations: Equations, x: np.ndarray, u: np.ndarray, duration: float) -> bool:
    """Whether a step can be so long that 1 − hJ is singular if J is, as under a conservation law.

    That takes two fast states that act on each other. The rates at x stand for the whole run.
    """
    pattern = equations.pattern
    columns = np.repeat(np.arange(equations.n_states), np.diff(pattern.indptr))
    rates = equations.jacobian_entries(x[None], u)[0, pattern.indices == columns]
    return int(np.count_nonzero(duration * np.abs(rates) > _IDENTITY_LOST)) >= 2


def power_of_two(scale: np.ndarray) -> np.ndarray:
    """The nearest powers of two. Scaling by them adds no rounding error."""
    return np.exp2(np.rint(np.log2(scale)))


def run_cvodes(solver: casadi.Function, start: np.ndarray, **others: np.ndarray) -> np.ndarray:
    """The start, and then the states at the solver's times, as rows.

    `others` are the solver's other inputs by name, as contiguous vectors.
    """
    _, n_times = solver.size_out("xf")
    states = np.empty((n_times + 1, len(start)))
    states[0] = start
    # An ordinary call copies its arguments, and in some versions prints them on failure.
    buffer, run = solver.buffer()
    for name, array in {"x0": states[0], **others}.items():
        buffer.set_arg(solver.index_in(name), array.data)
    buffer.set_res(solver.index_out("xf"), states[1:].ravel().data)
    try:
        with interruptible():
            run()
    except RuntimeError as error:
        if "_TOO_MUCH_WORK" in str(error):
            raise WorkLimitError from error
        raise DivergenceError from error
    if buffer.ret() or not np.isfinite(states).all():
        raise DivergenceError
    return states


class _ForcedSolvers:
    """Solvers for x / scale against t / unit, for any grid of times. All share one Jacobian.

    The rates of the states that a mass ties together are algebraic variables, which keeps that
    Jacobian sparse.
    """

    def __init__(self, equations: Equations, n_waves: int) -> None:
        forces = equations.forces.symbolic
        assert forces is not None
        n = equations.n_states
        m = equations.n_inputs
        symbol = casadi.SX.sym
        x = symbol("x", n)
        scale = symbol("scale", n)
        tick = symbol("tick")
        unit = symbol("unit")
        controls = [symbol(name, m) for name in ("level", "slope", "gate")]
        waves = [symbol(name, m, n_waves) for name in ("a", "phase", "frequency", "rate")]
        level, slope, gate = controls
        amplitude, phase, frequency, rate = waves
        time = unit * tick
        wave = casadi.sum2(amplitude * casadi.sin(phase + time * (frequency + rate * time)))
        u = level + slope * time + (gate * wave if n_waves else 0)
        # CasADi's sparse LU takes the states as they come, so they are ordered for little fill.
        mass = casadi.DM(sparse.csc_matrix(equations.mass))
        pattern = forces.field.jac_sparsity(0, 0) + mass.sparsity()
        self.order = (pattern + pattern.T).amd()
        is_tied = np.diff(equations.mass.indptr) > 1
        self.tied = [state for state in self.order if is_tied[state]]
        rates = forces.field(scale * x, u) * (unit / scale)
        problem = {
            "t": tick,
            "x": x[self.order],
            "u": casadi.vertcat(*controls),
            "p": casadi.vertcat(scale, unit, *map(casadi.vec, waves)),
        }
        if self.tied:
            z = symbol("z", len(self.tied))
            inertia = casadi.mtimes(mass[self.tied, self.tied], scale[self.tied] * z)
            problem |= {"z": z, "alg": inertia / scale[self.tied] - rates[self.tied]}
            rates[self.tied] = z
        problem["ode"] = rates[self.order]
        inputs = casadi.dyn_in()
        outputs = casadi.dyn_out()
        unused = dict.fromkeys([*inputs, *outputs], casadi.SX(0, 1))
        self._problem = casadi.Function("problem", unused | problem, inputs, outputs)
        self._derivatives: dict[str, casadi.Function] = {}
        self._kept: dict[tuple[bytes, Settings], casadi.Function] = {}

    def solver(self, ticks: np.ndarray, settings: Settings) -> casadi.Function:
        """The integrator from 0 that reports at these ticks."""
        key = ticks.tobytes(), settings
        if key not in self._kept:
            method = "idas" if self.tied else "cvodes"
            options = settings.options() | _OPTIONS[method] | {"cache": self._derivatives}
            made = casadi.integrator("full", method, self._problem, 0.0, ticks.tolist(), options)
            derived = (name for name in made.get_function() if name != "dae")
            self._derivatives = {name: made.get_function(name) for name in derived}
            self._kept[key] = made
            if len(self._kept) > _KEPT_SOLVERS:
                oldest = next(iter(self._kept))
                del self._kept[oldest]
        return self._kept[key]


def _ticks(t: np.ndarray) -> tuple[float, np.ndarray]:
    """The shortest interval, and the times after 0 in that unit. CasADi skips any below 1e-9."""
    unit = t[-1] / (len(t) - 1)
    ticks = np.arange(1.0, len(t))
    if np.abs(unit * ticks - t[1:]).max() <= _EVEN_GRID * t[-1]:
        return unit, ticks
    unit = np.diff(t).min()
    return unit, t[1:] / unit


def integrate_symbolic(
    equations: Equations,
    start: np.ndarray,
    forcing: Forcing,
    scale: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """The states at `forcing.t`, for a continuous input on a clock that starts at 0."""
    n_waves = forcing.waves.shape[1]
    unit, ticks = _ticks(forcing.t)
    with _MAKING:
        by_waves = _SOLVERS.setdefault(equations, {})
        if n_waves not in by_waves:
            by_waves[n_waves] = _ForcedSolvers(equations, n_waves)
        solver = by_waves[n_waves].solver(ticks, settings)
    order = by_waves[n_waves].order
    scale = power_of_two(scale)
    parameters = np.concatenate([scale, [unit], forcing.waves.ravel()])
    others = {"p": parameters, "u": forcing.controls.ravel()}
    if tied := by_waves[n_waves].tied:
        others["z0"] = (equations.rhs_at(start, forcing.at(0.0, 0)) * unit / scale)[tied]
    states = run_cvodes(solver, (start / scale)[order], **others)
    states = states[:, np.argsort(order)]
    states *= scale
    return states
