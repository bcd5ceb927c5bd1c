"""A DAE that is held as `Equations` on w = (x, z), whose right-hand side is (f, g)."""

from collections.abc import Sequence
from functools import partial

import casadi
import numpy as np
from scipy import sparse

from romgen._model.algebraic.newton import Constraints
from romgen._model.algebraic.start import consistent_start, sizes_of
from romgen._model.algebraic.symbolic import solution_of
from romgen._ode import Equations, NumericEquations, SymbolicEquations


def without_algebraic(
    dae: Equations, x: np.ndarray, guess: np.ndarray, u: np.ndarray, names: Sequence[str]
) -> Equations:
    """The ODE in x alone, with the same outputs. x and u are the start, and `names` those of z."""
    n = len(x)
    if isinstance(dae, SymbolicEquations):
        w, inputs = dae.symbols()
        states = w[:n]
        known = casadi.vertcat(states, inputs)
        z = solution_of(dae.field(w, inputs)[n:], w[n:], known, np.append(x, u), guess, names)
        solved = casadi.vertcat(states, z)
        rhs = dae.field(solved, inputs)[:n]
        return SymbolicEquations(states, inputs, rhs, dae.observe(solved, inputs))
    ode = _SolvedOnEachCall(dae, x, guess, u, names)
    n_outputs = dae.n_outputs
    selection = sparse.eye_array(n_outputs, n + len(u) + n_outputs, k=n + len(u), format="csc")
    return NumericEquations(ode.rhs, x, u, selection, np.zeros(n_outputs), observe=ode.output)


class _SolvedOnEachCall:
    """f and the outputs as functions of x and u. They are NaN where no z is found."""

    def __init__(
        self, dae: Equations, x: np.ndarray, guess: np.ndarray, u: np.ndarray, names: Sequence[str]
    ) -> None:
        self._dae = dae
        at_start = Constraints(partial(self._residual, x, u), sizes_of(guess))
        self._start = consistent_start(at_start, guess, names)
        self._size = sizes_of(self._start, guess)
        jacobian = at_start.jacobian(self._start, at_start.residual(self._start))
        self._orientation = np.linalg.slogdet(jacobian).sign

    def _residual(self, x: np.ndarray, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._dae.rhs_at(np.concatenate([x, z]), u)[len(x) :]

    def _solved(self, x: np.ndarray, u: np.ndarray) -> np.ndarray | None:
        """(x, z). A change in the sign of det ∂g/∂z shows a root beyond a fold."""
        found = Constraints(partial(self._residual, x, u), self._size).solve(self._start)
        if found is None or np.linalg.slogdet(found[1]).sign != self._orientation:
            return None
        return np.concatenate([x, found[0]])

    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        w = self._solved(x, u)
        return np.full(len(x), np.nan) if w is None else self._dae.rhs_at(w, u)[: len(x)]

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        w = self._solved(x, u)
        if w is None:
            return np.full(self._dae.n_outputs, np.nan)
        return self._dae.output(w[None], u)[0]
