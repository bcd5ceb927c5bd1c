"""Equations held as a CasADi expression graph, with exact sparse derivatives."""

import threading
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import casadi
import numpy as np
from scipy import sparse

from romgen._ode.equations import Equations
from romgen._ode.switches import switching_function
from romgen._support import interruptible

if TYPE_CHECKING:
    from romgen._ode.compiled.native import NativeFunction
    from romgen._ode.compiled.static_lu import Elimination

_INPUT_STEP = 1e-6  # relative: near the cube root of the rounding error, for a central difference
_LONG_ROW = 200  # values, from which a loop in Python costs less than mapping the function
_MAX_UNROLLED = 3000  # instructions: LLVM takes a tenth of a second over that many
# A function with this many instructions gets machine code when it is asked for this many rows.
_LARGE = 5000
_MANY_ROWS = 8


@lru_cache(maxsize=32)
def _mapped(function: casadi.Function, count: int) -> casadi.Function:
    """Making one can cost more than a call."""
    return function.map(count)


def evaluate_rows(
    function: casadi.Function, *arguments: np.ndarray, native: "NativeFunction | None" = None
) -> np.ndarray:
    """The nonzeros of a function's one result, for each row of its dense arguments."""
    count = len(arguments[0])
    result = np.zeros((count, function.nnz_out(0)))
    if not result.size:
        return result
    arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    if native is not None:
        if [array.shape for array in arrays] != [(count, function.nnz_in(k)) for k in (0, 1)]:
            raise ValueError("the arguments do not suit the function")
        native.fill_rows(arrays[0], arrays[1], result)
        return result
    at_once = count if result.shape[1] < _LONG_ROW else 1
    buffer, run = _mapped(function, at_once).buffer()
    for start in range(0, count, at_once):
        rows = slice(start, start + at_once)
        for index, array in enumerate(arrays):
            buffer.set_arg(index, array[rows].ravel().data)
        buffer.set_res(0, result[rows].ravel().data)
        run()
    return result


def _native(function: casadi.Function, is_unrolled: bool) -> "NativeFunction | None":
    from romgen._ode.compiled.native import native_function

    with interruptible():
        return native_function(function, is_unrolled)


@interruptible()
def elimination_for(n: int, rows: np.ndarray, columns: np.ndarray) -> "Elimination":
    """`Elimination.of`, which loads Numba."""
    from romgen._ode.compiled.static_lu import Elimination

    return Elimination.of(n, rows, columns)


def _is_worth_code(function: casadi.Function, x: np.ndarray) -> bool:
    return len(x) >= _MANY_ROWS and function.n_instructions() >= _LARGE


def _jacobian(function: casadi.Function, x: casadi.SX, u: casadi.SX, by: casadi.SX) -> casadi.SX:
    """In reverse mode, NaN leaks out of a branch that is not taken; in forward mode it does not."""
    value = function(x, u)
    codes = map(function.instruction_id, range(function.n_instructions()))
    has_branches = casadi.OP_IF_ELSE_ZERO in codes
    return casadi.jacobian(value, by, {"allow_reverse": not has_branches})


class _InPlaceCall(threading.local):
    """A function of (x, u) bound to arrays that it reads and writes. Each thread has its own."""

    def __init__(self, function: casadi.Function) -> None:
        self.x = np.zeros(function.nnz_in(0))
        self.u = np.zeros(function.nnz_in(1))
        self.result = np.zeros(function.nnz_out(0))
        self.buffer, self.run = function.buffer()
        self.buffer.set_arg(0, self.x.data)
        self.buffer.set_arg(1, self.u.data)
        self.buffer.set_res(0, self.result.data)


class SymbolicEquations(Equations):
    """`field` is F and `observe` is G, each a casadi.Function of (x, u)."""

    def __init__(self, x: casadi.SX, u: casadi.SX, rhs: casadi.SX, output: casadi.SX) -> None:
        self.field = casadi.Function("field", [x, u], [casadi.densify(rhs)])
        self.observe = casadi.Function("observe", [x, u], [casadi.densify(output)])
        self.n_states = x.numel()
        self.n_inputs = u.numel()
        self.n_outputs = output.numel()

    def __getstate__(self) -> dict[str, Any]:
        """What a worker process needs: it rebuilds the cached members."""
        names = ("field", "observe", "n_states", "n_inputs", "n_outputs")
        return {name: vars(self)[name] for name in names}

    @property
    def operations(self) -> int:
        return int(self.field.n_instructions() + self.observe.n_instructions())

    @property
    def symbolic(self) -> "SymbolicEquations":
        return self

    def symbols(self) -> tuple[casadi.SX, casadi.SX]:
        """Fresh symbols for x and u."""
        return casadi.SX.sym("x", self.n_states), casadi.SX.sym("u", self.n_inputs)

    @cached_property
    @interruptible()
    def _by_state(self) -> casadi.Function:
        x, u = self.symbols()
        return casadi.Function("by_state", [x, u], [_jacobian(self.field, x, u, x)])

    @cached_property
    @interruptible()
    def _by_input(self) -> casadi.Function:
        x, u = self.symbols()
        by_input = casadi.densify(_jacobian(self.field, x, u, u).T)
        return casadi.Function("by_input", [x, u], [by_input])

    @cached_property
    def native_field(self) -> "NativeFunction | None":
        """F as machine code, unless it has an unusual operation."""
        return _native(self.field, is_unrolled=self.field.n_instructions() <= _MAX_UNROLLED)

    @cached_property
    def native_jacobian(self) -> "NativeFunction | None":
        """The same for the entries of ∂F/∂x."""
        return _native(self._by_state, is_unrolled=False)

    @cached_property
    def elimination(self) -> "Elimination":
        """For a matrix with the entries of ∂F/∂x, and then those of a diagonal."""
        pattern = self.pattern.tocoo()
        diagonal = np.arange(self.n_states)
        rows = np.append(pattern.row, diagonal)
        return elimination_for(self.n_states, rows, np.append(pattern.col, diagonal))

    @cached_property
    def _field_in_place(self) -> _InPlaceCall:
        return _InPlaceCall(self.field)

    @cached_property
    @interruptible()
    def _switching(self) -> casadi.Function | None:
        return switching_function(self.field)

    def switches(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self._switching is None:
            return super().switches(x, u)
        return evaluate_rows(self._switching, x, self._inputs(x, u))

    def rhs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        native = self.native_field if _is_worth_code(self.field, x) else None
        return evaluate_rows(self.field, x, self._inputs(x, u), native=native)

    def rhs_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        call = self._field_in_place
        call.x[:] = x
        call.u[:] = u
        call.run()
        return call.result.copy()

    def output(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return evaluate_rows(self.observe, x, self._inputs(x, u))

    @cached_property
    def pattern(self) -> sparse.csc_array:
        starts, rows = self._by_state.sparsity_out(0).get_ccs()
        shape = (self.n_states, self.n_states)
        return sparse.csc_array((np.ones(len(rows)), rows, starts), shape=shape)

    def jacobian_entries(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        native = self.native_jacobian if _is_worth_code(self._by_state, x) else None
        return evaluate_rows(self._by_state, x, self._inputs(x, u), native=native)

    def input_jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        u = self._inputs(x, u)
        slopes = evaluate_rows(self._by_input, x, u).reshape(len(x), self.n_states, self.n_inputs)
        # By an exponent, the derivative of 0ⁿ is 0, but its formula gives 0 · log 0.
        for j in np.flatnonzero(np.isnan(slopes).any(axis=(0, 1))):
            step = np.zeros(u.shape)
            step[:, j] = _INPUT_STEP * np.where(u[:, j] == 0, 1, np.abs(u[:, j]))
            with np.errstate(all="ignore"):
                estimate = (self.rhs(x, u + step) - self.rhs(x, u - step)) / (2 * step[:, [j]])
            slopes[..., j] = np.where(np.isnan(slopes[..., j]), estimate, slopes[..., j])
        return slopes

    @interruptible()
    def output_jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        symbols = self.symbols()
        blocks = [_jacobian(self.observe, *symbols, symbol) for symbol in symbols]
        by_state, by_input = casadi.Function("by_both", list(symbols), blocks)(x, u)
        return sparse.csc_array(by_state.sparse()), by_input.full()

    @interruptible()
    def restricted(
        self,
        independent: np.ndarray,
        offset: np.ndarray,
        link_matrix: sparse.csc_array,
        outputs: np.ndarray,
    ) -> "SymbolicEquations":
        r = casadi.SX.sym("r", len(independent))
        u = casadi.SX.sym("u", self.n_inputs)
        x = casadi.DM(offset) + casadi.mtimes(casadi.DM(sparse.csc_matrix(link_matrix)), r)
        rhs = self.field(x, u)[independent.tolist()]
        output = self.observe(x, u)[outputs.tolist()]
        return SymbolicEquations(r, u, rhs, output)
