"""Unforced runs of any length, with one solver for all lengths and a bound on the work of each."""

import contextlib
import io
from types import SimpleNamespace
from typing import Any, cast

import casadi
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from romgen._ode.equations import Equations
from romgen._ode.integration import IntegrationError, integrate_function
from romgen._ode.symbolic import SymbolicEquations

_STEPS_A_SAMPLE = 5000
_MAX_CALLS = 60_000
_JACOBIAN_CALLS = 10  # what a Jacobian counts for
_STIFF = 1e4  # the length of a run over its fastest time scale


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
        self._allowance = _MAX_CALLS
        self._solvers: dict[float, casadi.Function] = {}

    def _rates(self, field: Any, x: Any, below: Any) -> Any:
        return 2 * field(x - below, self.u) - field(x - 2 * below, self.u)

    def _solver(self, field: casadi.Function, rtol: float) -> casadi.Function:
        if rtol not in self._solvers:
            x, scale = (casadi.SX.sym(name, len(self.guarded)) for name in ("x", "scale"))
            span = casadi.SX.sym("span")
            state = scale * x
            if self._reflects:
                below = casadi.DM(1.0 * self.guarded) * casadi.if_else(state < 0, state, 0)
                rates = self._rates(field, state, below)
            else:
                rates = field(state, self.u)
            problem = {"x": x, "p": casadi.vertcat(scale, span), "ode": span * rates / scale}
            quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
            options = {"reltol": rtol, "abstol": rtol, "max_num_steps": _STEPS_A_SAMPLE, **quiet}
            self._solvers[rtol] = casadi.integrator(
                "flow", "cvodes", problem, 0, self.grid[1:], {"linear_solver": "csparse", **options}
            )
        return self._solvers[rtol]

    def _called(self, x: np.ndarray, span: float, scale: np.ndarray, rtol: float) -> np.ndarray:
        """The run by SciPy. Each one that exhausts its allowance halves that of the next."""
        equations = self.equations
        left = self._allowance

        def rhs(state: np.ndarray, _: np.ndarray) -> np.ndarray:
            nonlocal left
            if (left := left - 1) < 0:
                raise IntegrationError
            if self._reflects and (below := self.guarded * np.minimum(state, 0)).any():
                return span * self._rates(equations.rhs_at, state, below)
            return span * equations.rhs_at(state, self.u)

        def jacobian(state: np.ndarray, _: np.ndarray) -> sparse.csc_array:
            nonlocal left
            left -= _JACOBIAN_CALLS
            return span * equations.jacobian(np.where(self.guarded, np.abs(state), state), self.u)

        try:
            paced = cast(Equations, SimpleNamespace(n_states=len(x), rhs_at=rhs, jacobian=jacobian))
            return integrate_function(paced, x, self.grid, lambda _: self.u, scale, rtol)
        except IntegrationError:
            if left < 0:
                self._allowance = max(self._allowance // 2, _MAX_CALLS // 16)
            if not np.abs(jacobian(x, self.u).diagonal()).max() > _STIFF:
                raise
        # Started on the slow manifold, LSODA may never notice that the problem is stiff.
        left = self._allowance // 10
        options = {"rtol": 1e-7, "atol": rtol * scale, "jac": lambda _, y: jacobian(y, self.u)}
        with contextlib.suppress(RuntimeError):
            run = solve_ivp(lambda _, y: rhs(y, self.u), (0, 1), x, "BDF", self.grid, **options)
            if run.success and np.isfinite(run.y).all():
                return run.y.T
        raise IntegrationError

    def run(self, x: np.ndarray, span: float, scale: np.ndarray, rtol: float) -> np.ndarray:
        """The states from x on. Those below `scale` are resolved to rtol · scale."""
        if isinstance(self.equations, SymbolicEquations):
            solver = self._solver(self.equations.field, rtol)
            unit = np.exp2(np.rint(np.log2(scale)))
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                states = solver(x0=x / unit, p=np.append(unit, span))["xf"].full().T * unit
                if np.isfinite(states).all():
                    return np.vstack([x, states])
        return self._called(x, span, scale, rtol)
