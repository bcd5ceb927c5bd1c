"""Unforced runs of any length, with one solver for all lengths and a bound on the work of each."""

import contextlib
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from romgen._ode.cvodes import Settings, may_be_singular, power_of_two, run_cvodes
from romgen._ode.equations import Equations
from romgen._ode.errors import IntegrationError, WorkLimitError
from romgen._ode.integration import integrate_function
from romgen._ode.symbolic import SymbolicEquations
from romgen._support import interruptible

# The work limits are low, since a caller can answer a failure with a shorter run.
_MAX_STEPS = 5000  # of CVODES, from one sample to the next
_MAX_EVALUATIONS = 60_000  # by SciPy in one run: a few seconds
_MIN_EVALUATIONS = _MAX_EVALUATIONS // 16  # what is left after several runs have hit the limit
_STIFF = 1e4  # a run this many times its fastest time scale needs an implicit method
_STIFF_RTOL = 1e-7  # SciPy's BDF is written in Python, and too slow for a tighter tolerance


class UnforcedSolver:
    """dx/ds = span · F(x, u) for s from 0 to 1, sampled on `grid`.

    F is NaN below zero in the `guarded` states. Only the solver's error leads there, so F is
    continued by reflection.
    """

    def __init__(
        self, equations: Equations, u: np.ndarray, guarded: np.ndarray, samples: int
    ) -> None:
        self.equations = equations
        self.u = u
        self.guarded = guarded
        self.grid = np.linspace(0, 1, samples)
        self._reflects = bool(guarded.any())
        self._max_evaluations = _MAX_EVALUATIONS
        self._solvers: dict[Settings, casadi.Function] = {}

    @interruptible()
    def run(self, x: np.ndarray, span: float, scale: np.ndarray, rtol: float) -> np.ndarray:
        """The states from x on. Those below `scale` are resolved to rtol · scale."""
        if isinstance(self.equations, SymbolicEquations):
            settings = Settings(rtol, _MAX_STEPS, may_be_singular(self.equations, x, self.u, span))
            solver = self._cvodes(self.equations.field, settings)
            unit = power_of_two(scale)
            with contextlib.suppress(IntegrationError):
                return run_cvodes(solver, x / unit, p=np.append(unit, span)) * unit
        return self._run_scipy(x, span, scale, rtol)

    def _reflected(self, field: Any, x: Any, below: Any) -> Any:
        """F at x, continued through the boundary that x has passed by `below`."""
        return 2 * field(x - below, self.u) - field(x - 2 * below, self.u)

    def _cvodes(self, field: casadi.Function, settings: Settings) -> casadi.Function:
        """The solver for x / scale, whose parameters are the scale and the span."""
        if settings not in self._solvers:
            x = casadi.SX.sym("x", len(self.guarded))
            scale = casadi.SX.sym("scale", len(self.guarded))
            span = casadi.SX.sym("span")
            state = scale * x
            if self._reflects:
                below = casadi.DM(self.guarded.astype(float)) * casadi.if_else(state < 0, state, 0)
                rates = self._reflected(field, state, below)
            else:
                rates = field(state, self.u)
            problem = {"x": x, "p": casadi.vertcat(scale, span), "ode": span * rates / scale}
            self._solvers[settings] = casadi.integrator(
                "flow", "cvodes", problem, 0, self.grid[1:], settings.options()
            )
        return self._solvers[settings]

    def _run_scipy(self, x: np.ndarray, span: float, scale: np.ndarray, rtol: float) -> np.ndarray:
        """The run by SciPy. Each one that reaches the work limit halves that of the next."""
        equations = self.equations
        atol = rtol * scale

        def rhs(_: float, state: np.ndarray) -> np.ndarray:
            if self._reflects and (below := self.guarded * np.minimum(state, 0)).any():
                return span * self._reflected(equations.rhs_at, state, below)
            return span * equations.rhs_at(state, self.u)

        def jacobian(_: float, state: np.ndarray) -> sparse.csc_array:
            return span * equations.jacobian(np.where(self.guarded, np.abs(state), state), self.u)

        limit = self._max_evaluations
        try:
            return integrate_function(
                rhs, jacobian, x, self.grid, atol, rtol, max_evaluations=limit
            )
        except IntegrationError as error:
            if isinstance(error, WorkLimitError):
                self._max_evaluations = max(limit // 2, _MIN_EVALUATIONS)
            fastest_rate = np.abs(jacobian(0, x).diagonal()).max()
            if not fastest_rate > _STIFF:
                raise
        # Started on the slow manifold, LSODA may never notice that the problem is stiff.
        limit = self._max_evaluations // 10
        return integrate_function(
            rhs, jacobian, x, self.grid, atol, _STIFF_RTOL, max_evaluations=limit, stiff=True
        )
