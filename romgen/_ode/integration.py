"""Integrating the full equations: CVODES on an expression graph, SciPy's solvers otherwise.

Every run is bounded, and one that fails says why: `DivergenceError` or `WorkLimitError`.
"""

import threading
from collections.abc import Callable
from types import FunctionType, SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, odeint

from romgen._ode.cvodes import Settings, integrate_symbolic, may_be_singular
from romgen._ode.equations import Equations
from romgen._ode.errors import DivergenceError, WorkLimitError
from romgen._ode.forcing import Forcing
from romgen._ode.symbolic import SymbolicEquations
from romgen._support import interruptible

RightHandSide = Callable[[float, np.ndarray], np.ndarray]
Jacobian = Callable[[float, np.ndarray], sparse.csc_array]

_MAX_STEPS = 500_000  # from one time to the next: enough for thousands of cycles
_DENSE_UP_TO = 150  # states, up to which LSODA's dense Jacobian costs less than BDF's overhead
_MAX_REPEATS = 2000  # of one time: LSODA carries on with steps too small to move the clock
_JACOBIAN_COST = 10  # the evaluations of the right-hand side that a Jacobian counts for
_MIN_BDF_RTOL = 100 * np.finfo(float).eps  # SciPy raises a smaller one to this, with a warning

# odeint warns when it fails, and a filter for that warning would act on every thread. So it is
# called through a copy whose `warnings` does nothing, and its report is read instead.
_silent_odeint = FunctionType(
    odeint.__code__,
    odeint.__globals__ | {"warnings": SimpleNamespace(warn=lambda *_, **__: None)},
    argdefs=odeint.__defaults__,
    closure=odeint.__closure__,
)
_LSODA_IN_USE = threading.RLock()  # older versions of SciPy keep its state in global variables


@interruptible()
@np.errstate(all="ignore")
def integrate(
    equations: Equations,
    start: np.ndarray,
    forcing: Forcing,
    scale: np.ndarray,
    rtol: float,
    max_steps: int | None = None,
    *,
    one_of_many: bool = False,
) -> np.ndarray:
    """The states at `forcing.t`, as rows. States below `scale` are resolved to rtol · scale.

    `max_steps` limits the solver's steps from one time to the next, and so bounds the whole run
    by max_steps · (len(forcing.t) − 1) steps. Raises `WorkLimitError` if a solver needs more, and
    `DivergenceError` if the solution cannot be continued.

    A run that is `one_of_many` tries the compiled solvers first, which take a second to load.
    """
    if len(forcing.t) == 1 or not len(start):
        return np.tile(start, (len(forcing.t), 1))
    steps = _MAX_STEPS if max_steps is None else max_steps
    if one_of_many:
        found = _in_machine_code(equations, start, forcing, scale, rtol, steps)
        if found is not None:
            return found
    singular = isinstance(equations, SymbolicEquations) and may_be_singular(
        equations, start, forcing.at(forcing.t[0], 0), np.ptp(forcing.t)
    )
    settings = Settings(rtol, steps, singular)

    def in_parts(start: np.ndarray, whole: Forcing, cuts: np.ndarray) -> np.ndarray:
        states = [start[None]]
        for part in whole.split(cuts):
            states.append(continuous(states[-1][-1], part)[1:])
        return np.concatenate(states)

    def continuous(start: np.ndarray, part: Forcing) -> np.ndarray:
        if equations.forces.symbolic is not None:
            # LSODA gets past some kinks that stop CVODES, so it is tried next. It is far slower,
            # so not once the caller's own limit is spent.
            try:
                return integrate_symbolic(equations, start, part, scale, settings)
            except WorkLimitError:
                if max_steps is not None:
                    raise
            except DivergenceError:
                pass
        if (kinks := part.kinks()).size:
            return in_parts(start, part, kinks)
        rhs, jacobian = with_input(equations, _first_piece(part))
        return integrate_function(rhs, jacobian, start, part.t, rtol * scale, rtol, max_steps=steps)

    return in_parts(start, forcing, forcing.breaks(rtol))


def _in_machine_code(
    equations: Equations,
    start: np.ndarray,
    forcing: Forcing,
    scale: np.ndarray,
    rtol: float,
    max_steps: int,
) -> np.ndarray | None:
    """The explicit solver's result, or else the implicit one's. None if both give up."""
    from romgen._ode.compiled.explicit import integrate_explicit
    from romgen._ode.compiled.implicit import integrate_implicit

    found = integrate_explicit(equations, start, forcing, scale, rtol)
    if found is None and isinstance(equations, SymbolicEquations):
        return integrate_implicit(equations, start, forcing, scale, rtol, max_steps)
    return found


def _first_piece(forcing: Forcing) -> Callable[[float], np.ndarray]:
    """u(t) by the formula of the first interval, without the terms that are zero."""
    level = forcing.level[0]
    slope = forcing.slope[0]
    if forcing.gate[0].any():
        amplitude, phase, frequency, rate = forcing.waves
        gated = forcing.gate[0] * amplitude

        def with_waves(time: float) -> np.ndarray:
            waves = gated * np.sin(phase + time * (frequency + rate * time))
            return level + slope * time + waves.sum(axis=0)

        return with_waves
    if slope.any():
        return lambda time: level + slope * time
    return lambda time: level


def with_input(
    equations: Equations, u: Callable[[float], np.ndarray]
) -> tuple[RightHandSide, Jacobian]:
    """F(x, u(t)) and ∂F/∂x, as functions of (t, x)."""
    return (
        lambda time, x: equations.rhs_at(x, u(time)),
        lambda time, x: equations.newton_jacobian(x, u(time)),
    )


class _Monitored:
    """A right-hand side and its Jacobian, which stop a solver that stalls or works too long."""

    def __init__(self, rhs: RightHandSide, jacobian: Jacobian, max_evaluations: float) -> None:
        self._rhs = rhs
        self._jacobian = jacobian
        self._evaluations_left = max_evaluations
        self._latest_time = np.nan
        self._repeats = 0

    def rhs(self, time: float, x: np.ndarray) -> np.ndarray:
        self._repeats = self._repeats + 1 if time == self._latest_time else 0
        self._latest_time = time
        if self._repeats > _MAX_REPEATS:
            raise DivergenceError
        self._evaluations_left -= 1
        if self._evaluations_left < 0:
            raise WorkLimitError
        return self._rhs(time, x)

    def jacobian(self, time: float, x: np.ndarray) -> sparse.csc_array:
        self._evaluations_left -= _JACOBIAN_COST
        return self._jacobian(time, x)


@interruptible()
@np.errstate(all="ignore")
def integrate_function(
    rhs: RightHandSide,
    jacobian: Jacobian,
    start: np.ndarray,
    t: np.ndarray,
    atol: np.ndarray,
    rtol: float,
    *,
    longest_step: float = np.inf,
    max_steps: int = _MAX_STEPS,
    max_evaluations: float = np.inf,
    stiff: bool = False,
) -> np.ndarray:
    """The solution of dx/dt = rhs(t, x) at the times `t`, as rows.

    A small system goes to LSODA, which decides for itself whether it is stiff. A large one, or
    one that is declared `stiff`, goes to BDF with the sparse Jacobian.

    `max_steps` limits the steps from one time to the next, and `max_evaluations` the calls of
    `rhs` in all. Raises `WorkLimitError` beyond either, and `DivergenceError` if the solution
    cannot be continued.
    """
    if len(t) == 1 or not len(start):
        return np.tile(start, (len(t), 1))
    system = _Monitored(rhs, jacobian, max_evaluations)
    solve = _bdf if stiff or len(start) > _DENSE_UP_TO else _lsoda
    states = solve(system, start, t, atol, rtol, longest_step, max_steps)
    if not np.isfinite(states).all():
        raise DivergenceError
    return states


def _lsoda(
    system: _Monitored,
    start: np.ndarray,
    t: np.ndarray,
    atol: np.ndarray,
    rtol: float,
    longest_step: float,
    max_steps: int,
) -> np.ndarray:
    with _LSODA_IN_USE:
        states, report = _silent_odeint(
            system.rhs,
            start,
            t,
            Dfun=lambda time, x: system.jacobian(time, x).toarray(),
            tfirst=True,
            rtol=rtol,
            atol=atol,
            tcrit=t[-1:],
            hmax=min(longest_step, t[-1] - t[0]),
            mxstep=max_steps,
            full_output=True,
        )
    if report["message"].startswith("Excess work"):
        raise WorkLimitError
    if not report["message"].startswith("Integration successful"):
        raise DivergenceError
    return states


def _bdf(
    system: _Monitored,
    start: np.ndarray,
    t: np.ndarray,
    atol: np.ndarray,
    rtol: float,
    longest_step: float,
    max_steps: int,
) -> np.ndarray:
    if not np.isfinite(system.rhs(t[0], start)).all():
        raise DivergenceError
    rtol = max(rtol, _MIN_BDF_RTOL)
    solver = BDF(system.rhs, t[0], start, t[-1], longest_step, rtol, atol, system.jacobian)
    states = np.empty((len(t), len(start)))
    filled = 0
    steps = 0
    while filled < len(t):
        if steps == max_steps:
            raise WorkLimitError
        try:
            solver.step()
        except RuntimeError as error:  # the matrix of its Newton iteration is singular
            raise DivergenceError from error
        if solver.status == "failed":
            raise DivergenceError
        steps += 1
        passed = int(np.searchsorted(t, solver.t, side="right"))
        if passed > filled:
            states[filled:passed] = solver.dense_output()(t[filled:passed]).T
            filled = passed
            steps = 0
    return states
