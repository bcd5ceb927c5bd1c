"""The equations dx/dt = F(x, u), their derivatives and their integration.

In: a CasADi graph or a Python function. Out: `Equations`, and their trajectories.
"""

from romgen._ode.equations import Equations
from romgen._ode.errors import DivergenceError, IntegrationError, WorkLimitError
from romgen._ode.finite_difference import Function, NumericEquations, difference, value_at
from romgen._ode.forcing import Forcing
from romgen._ode.integration import integrate, integrate_function
from romgen._ode.mass import MassEquations
from romgen._ode.simulate import run_model
from romgen._ode.sparsity import column_groups
from romgen._ode.symbolic import SymbolicEquations, elimination_for
from romgen._ode.unforced import UnforcedSolver

__all__ = [
    "DivergenceError",
    "Equations",
    "Forcing",
    "Function",
    "IntegrationError",
    "MassEquations",
    "NumericEquations",
    "SymbolicEquations",
    "UnforcedSolver",
    "WorkLimitError",
    "column_groups",
    "difference",
    "elimination_for",
    "integrate",
    "integrate_function",
    "run_model",
    "value_at",
]
