"""A CasADi expression graph as machine code, through LLVM. It rounds as CasADi does.

Unrolled code has an instruction for each operation. It is the quickest, but slow to make. Looped
code has one loop for each kind of operation, which reads the places of its operands from tables.
The operations are sorted so that those loops are long, and so it still beats CasADi's interpreter
several times over.
"""

import ctypes
import struct
from typing import Any, NamedTuple

import casadi
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from romgen._ode.compiled.operations import UnknownOperationError, declaration, instruction

_POINTER = str(ir.DoubleType().as_pointer())  # older versions of LLVM name what it points to
_INDEX_POINTER = str(ir.IntType(32).as_pointer())
_ARGUMENTS = ("%x", "%u", "%result", "%values")
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_ARGUMENTS))


class NativeFunction(NamedTuple):
    """`call` takes pointers to x, u, the result's nonzeros and `values`, in which it works."""

    call: Any
    values: np.ndarray

    def for_one_thread(self) -> "NativeFunction":
        """The same function, with memory of its own."""
        return NativeFunction(self.call, self.values.copy())

    def fill_rows(self, x: np.ndarray, u: np.ndarray, result: np.ndarray) -> None:
        """Evaluate it at each row of these contiguous arrays of floats."""
        values = self.values.copy()
        starts = [(array.ctypes.data, array.itemsize * array.shape[1]) for array in (x, u, result)]
        work = values.ctypes.data
        for row in range(len(result)):
            self.call(*[start + row * stride for start, stride in starts], work)


class _Graph(NamedTuple):
    """Numbered values: x, u, the constants, and then the result of each operation."""

    sizes: tuple[int, int]  # of x and u
    constants: np.ndarray
    codes: np.ndarray  # (n_operations,)
    operands: np.ndarray  # (n_operations, 2)
    outputs: np.ndarray

    @property
    def n_given(self) -> int:
        return sum(self.sizes) + len(self.constants)


def _graph_of(function: casadi.Function, is_sorted: bool) -> _Graph:
    """The operations in CasADi's order, or sorted by their depth and then by their kind."""
    sizes = function.nnz_in(0), function.nnz_in(1)
    nodes = [(0, casadi.OP_INPUT, 0, 0)] * sum(sizes)  # the depth, the code and the operands
    constants = []
    outputs = np.zeros(function.nnz_out(0), dtype=int)
    held = [0] * function.sz_w()  # the node in each of CasADi's registers
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        source = function.instruction_input(k)
        target = function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            outputs[target[1]] = held[source[0]]
            continue
        if code == casadi.OP_INPUT:
            held[target[0]] = source[0] * sizes[0] + source[1]
            continue
        if code == casadi.OP_CONST:
            constants.append(function.instruction_constant(k))
            nodes.append((0, code, 0, 0))
        elif 0 < len(source) <= 2:
            first = held[source[0]]
            second = held[source[-1]]
            nodes.append((1 + max(nodes[first][0], nodes[second][0]), code, first, second))
        else:
            raise UnknownOperationError
        held[target[0]] = len(nodes) - 1
    table = np.array(nodes, dtype=int).reshape(-1, 4)
    depths = table[:, 0]
    order = np.lexsort([np.where(depths, table[:, 1], 0), depths] if is_sorted else [depths > 0])
    places = np.argsort(order)
    steps = table[order[sum(sizes) + len(constants) :]]
    return _Graph(sizes, np.array(constants), steps[:, 1], places[steps[:, 2:]], places[outputs])


def _load(name: str, array: str, index: Any) -> str:
    address = f"{name}.p = getelementptr double, {_POINTER} {array}, i32 {index}"
    return f"{address}\n{name} = load double, {_POINTER} {name}.p"


def _store(value: str, array: str, index: Any, name: str) -> str:
    address = f"{name} = getelementptr double, {_POINTER} {array}, i32 {index}"
    return f"{address}\nstore double {value}, {_POINTER} {name}"


def _unrolled(graph: _Graph) -> list[str]:
    names = []
    lines = []
    for array, size in zip(_ARGUMENTS, graph.sizes, strict=False):
        names += [f"{array}{k}" for k in range(size)]
        lines += [_load(f"{array}{k}", array, k) for k in range(size)]
    names += ["0x" + struct.pack(">d", constant).hex() for constant in graph.constants]
    for code, (first, second) in zip(graph.codes.tolist(), graph.operands.tolist(), strict=True):
        names.append(f"%v{len(names)}")
        lines.append(instruction(code, names[-1], names[first], names[second]))
    stores = [_store(names[at], "%result", k, f"%out{k}") for k, at in enumerate(graph.outputs)]
    return lines + stores


class _Loops:
    """Writes looped code. Its `tables` must outlive that code."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.tables: list[np.ndarray] = []

    def table(self, indices: np.ndarray) -> str:
        """A pointer to these whole numbers."""
        self.tables.append(np.ascontiguousarray(indices, dtype=np.int32))
        return f"inttoptr (i64 {self.tables[-1].ctypes.data} to {_INDEX_POINTER})"

    def look_up(self, name: str, table: str, index: str) -> None:
        self.lines.append(f"{name}.p = getelementptr i32, {_INDEX_POINTER} {table}, i32 {index}")
        self.lines.append(f"{name} = load i32, {_INDEX_POINTER} {name}.p")

    def begin(self, k: str, start: Any, stop: Any) -> None:
        """Open a loop whose counter is named k."""
        label = k[1:]
        self.lines += [
            f"br label {k}.before\n{label}.before:",
            f"br label {k}.test\n{label}.test:",
            f"{k} = phi i32 [{start}, {k}.before], [{k}.next, {k}.again]",
            f"{k}.more = icmp slt i32 {k}, {stop}",
            f"br i1 {k}.more, label {k}.body, label {k}.after\n{label}.body:",
        ]

    def end(self, k: str) -> None:
        self.lines += [
            f"br label {k}.again\n{k[1:]}.again:",
            f"{k}.next = add nsw i32 {k}, 1",
            f"br label {k}.test\n{k[1:]}.after:",
        ]

    def fetch(self, name: str, table: str, k: str) -> None:
        """Load the value whose place is entry k of a table."""
        self.look_up(f"{name}.at", table, k)
        self.lines.append(_load(name, "%values", f"{name}.at"))

    def keep(self, value: str, k: str, offset: int) -> None:
        """Store the value whose place is k + offset."""
        self.lines.append(f"{k}.to = add nsw i32 {k}, {offset}")
        self.lines.append(_store(value, "%values", f"{k}.to", f"{k}.p"))

    def read_arguments(self, graph: _Graph) -> None:
        for array, size, offset in zip(_ARGUMENTS, graph.sizes, (0, graph.sizes[0]), strict=False):
            self.begin(f"{array}.k", 0, size)
            self.lines.append(_load(f"{array}.value", array, f"{array}.k"))
            self.keep(f"{array}.value", f"{array}.k", offset)
            self.end(f"{array}.k")

    def operate(self, graph: _Graph) -> None:
        """Go through the stretches of operations of one kind."""
        starts = np.flatnonzero(np.diff(graph.codes, prepend=-1))
        kinds = np.unique(graph.codes).tolist()
        first, second = map(self.table, graph.operands.T)
        self.begin("%stretch", 0, len(starts))
        self.look_up("%start", self.table(starts), "%stretch")
        self.look_up("%stop", self.table(np.append(starts[1:], len(graph.codes))), "%stretch")
        self.look_up("%code", self.table(graph.codes[starts]), "%stretch")
        cases = " ".join(f"i32 {code}, label %case{code}" for code in kinds)
        self.lines.append(f"switch i32 %code, label %done [{cases}]")
        for code in kinds:
            k = f"%k{code}"
            self.lines.append(f"case{code}:")
            self.begin(k, "%start", "%stop")
            self.fetch(f"{k}.first", first, k)
            self.fetch(f"{k}.second", second, k)
            self.lines.append(instruction(code, f"{k}.value", f"{k}.first", f"{k}.second"))
            self.keep(f"{k}.value", k, graph.n_given)
            self.end(k)
            self.lines.append("br label %done")
        self.lines.append("done:")
        self.end("%stretch")

    def write_result(self, graph: _Graph) -> None:
        self.begin("%out", 0, len(graph.outputs))
        self.fetch("%out.value", self.table(graph.outputs), "%out")
        self.lines.append(_store("%out.value", "%result", "%out", "%out.p"))
        self.end("%out")


def _compiled(graph: _Graph, lines: list[str], tables: list[np.ndarray]) -> Any:
    """The C function with this body."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(opt=1, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)  # loads the C library
    declarations = sorted(set(map(declaration, np.unique(graph.codes).tolist())))
    arguments = ", ".join(f"{_POINTER} {name}" for name in _ARGUMENTS)
    head = f"define void @entry({arguments}) nounwind {{"
    engine.add_module(llvm.parse_assembly("\n".join([*declarations, head, *lines, "ret void}"])))
    engine.finalize_object()
    call: Any = _SIGNATURE(engine.get_function_address("entry"))
    call.owners = engine, tables  # the code lives as long as these do
    return call


def native_function(function: casadi.Function, is_unrolled: bool) -> NativeFunction | None:
    """A function of two dense vectors. None if it has an operation without machine code."""
    loops = _Loops()
    try:
        graph = _graph_of(function, is_sorted=not is_unrolled)
        if is_unrolled:
            return NativeFunction(_compiled(graph, _unrolled(graph), []), np.zeros(0))
        loops.read_arguments(graph)
        loops.operate(graph)
        loops.write_result(graph)
        values = np.pad(graph.constants, (sum(graph.sizes), len(graph.codes)))
        return NativeFunction(_compiled(graph, loops.lines, loops.tables), values)
    except UnknownOperationError:
        return None
