"""F(x(z)) and J(x(z))ᵀ I(z), a degree at a time, by truncated power-series arithmetic."""

from typing import Protocol

import casadi
import numpy as np

from romgen._isostables.series.monomials import Monomials
from romgen._isostables.series.tape import CHAIN, INPUT, KINDS, PRODUCT, SUM, Tape
from romgen._ode import SymbolicEquations
from romgen._support import interruptible

_CHUNK = 100_000  # products formed at once: few enough to stay in the cache


class Composition(Protocol):
    """A function of a vector whose entries are power series."""

    smooth: bool  # whether the function is smooth at the series' constant term
    accuracy: float  # of the coefficients, relative to their size

    def terms(self, degree: int, series: np.ndarray) -> np.ndarray:
        """The result's coefficients of this degree, as columns, for series (n_inputs, n_monomials).

        Degrees are asked for in rising order, and lower coefficients do not change afterwards.
        """


class TapeComposition:
    """Each node of a tape holds a series. Nodes of one kind and depth advance together.

    With subscripts for homogeneous parts, (a b)_k = Σ a_j b_(k-j), and y = f(a) has
    k y_k = Σ j a_j f′(a)_(k-j), which needs f′(a) only below degree k.
    """

    accuracy = 1e-9  # the arithmetic is exact, but for rounding that builds up over the degrees

    def __init__(self, tape: Tape, monomials: Monomials, constant: np.ndarray) -> None:
        """`constant` may differ from the tape's point in inputs that enter linearly."""
        self.smooth = tape.smooth
        self._outputs = tape.outputs
        self._monomials = monomials
        self._series = np.zeros((len(tape.kind) + 1, len(monomials)), constant.dtype)  # and a zero
        self._series[:-1, 0] = tape.values
        self._final_degree = 0  # up to which the nodes' coefficients no longer change
        kind = np.array(tape.kind)
        first = np.array(tape.first)
        second = np.array(tape.second)
        factors = np.array(tape.factors, dtype=float)
        key = len(KINDS) * np.array(tape.level) + kind
        order = np.argsort(key, kind="stable")
        self._groups = [
            (kind[nodes[0]], nodes, first[nodes], second[nodes], factors[nodes])
            for nodes in np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
            if kind[nodes[0]] != INPUT
        ]
        self._shift_constants(constant)

    def _shift_constants(self, constant: np.ndarray) -> None:
        """Carry a change in the inputs' constant terms through the tape, to first order."""
        values = self._series[:, 0]
        change = np.zeros_like(self._series[:, 0])
        change[: len(constant)] = constant - values[: len(constant)]
        if not change.any():
            return
        with np.errstate(all="ignore"):
            for kind, nodes, first, second, factors in self._groups:
                if kind == PRODUCT:
                    change[nodes] = values[first] * change[second] + change[first] * values[second]
                elif kind == SUM:
                    change[nodes] = factors[:, 0] * change[first] + factors[:, 1] * change[second]
        values += change

    def terms(self, degree: int, series: np.ndarray) -> np.ndarray:
        """As `Composition.terms`."""
        with np.errstate(all="ignore"):  # a branch that is not taken may hold NaN
            for k in range(self._final_degree + 1, degree + 1):
                self._advance(k, series)
        self._final_degree = degree - 1
        return self._series[self._outputs, self._monomials.of_degree(degree)]

    def _advance(self, degree: int, series: np.ndarray) -> None:
        """Every node's coefficients of this degree, from those below it."""
        block = self._monomials.of_degree(degree)
        pairs = self._monomials.pairs(degree)
        known = self._series[:, : block.stop]
        share = self._monomials.degrees[: block.stop] / degree
        known[: len(series), block] = series[:, block]
        count = max(1, _CHUNK // len(pairs.left))
        for kind, nodes, first, second, factors in self._groups:
            if kind == SUM:
                a = known[first, block]
                b = known[second, block]
                known[nodes, block] = factors[:, :1] * a + factors[:, 1:] * b
                continue
            for start in range(0, len(nodes), count):
                some = slice(start, start + count)
                a = known[first[some]]
                b = known[second[some]]
                if kind == CHAIN:
                    a *= share
                products = a.take(pairs.left, axis=1) * b.take(pairs.right, axis=1)
                known[nodes[some], block] = np.add.reduceat(products, pairs.starts, axis=1)


@interruptible()
def field_tape(equations: SymbolicEquations, x: np.ndarray, u: np.ndarray) -> Tape:
    """x → F(x, u), about x."""
    state = equations.symbols()[0]
    return Tape(casadi.Function("field", [state], [equations.field(state, u)]), x)


@interruptible()
def adjoint_tape(equations: SymbolicEquations, x: np.ndarray, u: np.ndarray) -> Tape:
    """(x, I) → J(x)ᵀ I, about x and I = 0."""
    state = equations.symbols()[0]
    gradient = equations.symbols()[0]
    product = casadi.densify(casadi.jtimes(equations.field(state, u), state, gradient, True))
    function = casadi.Function("adjoint", [casadi.vertcat(state, gradient)], [product])
    return Tape(function, np.concatenate([x, 0 * x]))
