"""Straight-line machine code from Python functions, by running them on symbols.

A function that only adds, multiplies and compares the entries of arrays is called once with
symbols for entries. Each operation on them becomes one LLVM instruction, on a number or on a
vector of them, so the code rounds exactly as the compiled function does. It holds none of a
surrogate's numbers: those stay in a table of constants.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from surrogates._adapters.optional import optional_library
from surrogates._solver.kernel import aligned_zeros

# LLVM for NumPy's functions. {T} is the type of a number, {r} the result, and {0} … the operands.
_INSTRUCTIONS = {
    "add": "{r} = fadd {T} {0}, {1}",
    "subtract": "{r} = fsub {T} {0}, {1}",
    "multiply": "{r} = fmul {T} {0}, {1}",
    "divide": "{r} = fdiv {T} {0}, {1}",
    "negative": "{r} = fneg {T} {0}",
    "sqrt": "{r} = call {T} @llvm.sqrt.{kind}({T} {0})",
    "multiply_add": "{r} = call {T} @llvm.fmuladd.{kind}({T} {0}, {T} {1}, {T} {2})",
    "fmax": "{r}.c = fcmp ogt {T} {0}, {1}\n{r} = select {flag} {r}.c, {T} {0}, {T} {1}",
    "fmin": "{r}.c = fcmp olt {T} {0}, {1}\n{r} = select {flag} {r}.c, {T} {0}, {T} {1}",
}
_DECLARATIONS = """declare {T} @llvm.sqrt.{kind}({T})
declare {T} @llvm.fmuladd.{kind}({T}, {T}, {T})"""
# The type in which a subroutine returns a value, and the instructions to and from it. A single
# number goes as half of a pair, since x86 would pass all but two through its slow x87 registers.
_AS_IT_IS = "{T}", *["{r} = bitcast {T} {0} to {T}"] * 2
_AS_PAIR = (
    "<2 x double>",
    "{r} = insertelement <2 x double> undef, double {0}, i32 0",
    "{r} = extractelement <2 x double> {0}, i32 0",
)


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "_Symbol", *others: Any) -> Any:
        return self.body.apply(name, *((*others, self) if is_reflected else (self, *others)))

    return method


class _Symbol:
    """A number that is known only when the code runs, and the instructions that give it."""

    def __init__(self, body: "_Body", text: str, operands: Sequence["_Symbol"] = ()) -> None:
        self.body = body
        self.text = text
        self.operands = operands
        self.name = f"%v{len(body.symbols)}"
        self.height = -1  # the longest chain of operations from it to a result
        body.symbols.append(self)

    __add__ = _operator("add")
    __radd__ = _operator("add", is_reflected=True)
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", is_reflected=True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply", is_reflected=True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", is_reflected=True)
    __neg__ = _operator("negative")
    multiply_add = _operator("multiply_add")

    def __pow__(self, exponent: float) -> Any:
        return self.body.apply("sqrt", self) if exponent == 0.5 else NotImplemented

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> Any:
        return self.body.apply(ufunc.__name__, *operands)


def _address(name: str, pointer: str, index: int) -> str:
    return f"{name} = getelementptr double, {{P}} {pointer}, i64 {index}"


def _words(lanes: int) -> dict[str, str]:
    """What the instructions' templates say for numbers that are so many lanes wide."""
    return {
        "T": "double" if lanes == 1 else f"<{lanes} x double>",
        "flag": "i1" if lanes == 1 else f"<{lanes} x i1>",
        "kind": "f64" if lanes == 1 else f"v{lanes}f64",
        "P": str(optional_library("llvmlite.ir").DoubleType().as_pointer()),
        "lanes": str(lanes),
    }


def _numbers(constant: Any) -> tuple[float, ...]:
    return tuple(constant.tolist()) if isinstance(constant, np.ndarray) else (float(constant),)


def _is_constant(operand: Any, value: float) -> bool:
    if isinstance(operand, np.ndarray):
        return bool((operand == value).all())
    return not isinstance(operand, _Symbol) and operand == value


class _Body:
    """The operations of one function, whose argument %table points to the constants."""

    def __init__(self, code: "MachineCode", lanes: int) -> None:
        self.code = code
        self.lanes = lanes
        self.symbols: list[_Symbol] = []
        self._known: dict[tuple[Any, ...], _Symbol] = {}

    def symbol_of(self, operand: Any) -> _Symbol:
        """The operand itself, or a constant: one for all the lanes, or a vector."""
        if isinstance(operand, _Symbol):
            return operand
        address = _address("{r}.p", "%table", self.code.place_of(operand))
        if isinstance(operand, np.ndarray):
            pointer = "ptr" if self.code.words["P"] == "ptr" else "{T}*"
            cast = f"{{r}}.v = bitcast {{P}} {{r}}.p to {pointer}"
            return _Symbol(
                self, f"{address}\n{cast}\n{{r}} = load {{T}}, {pointer} {{r}}.v, align 8"
            )
        return self.in_every_lane(_Symbol(self, address + "\n{r} = load double, {P} {r}.p"))

    def in_every_lane(self, number: _Symbol) -> _Symbol:
        """A single number as a vector."""
        lines = [
            "{r}.v = insertelement {T} undef, double {0}, i32 0",
            "{r} = shufflevector {T} {r}.v, {T} undef, <{lanes} x i32> zeroinitializer",
        ]
        return number if self.lanes == 1 else _Symbol(self, "\n".join(lines), [number])

    def lane_of(self, operand: Any, lane: int) -> _Symbol:
        """One number of a vector."""
        text = f"{{r}} = extractelement {{T}} {{0}}, i32 {lane}"
        return _Symbol(self, text, [self.symbol_of(operand)])

    def loaded(self, pointer: str, index: int, stride: int) -> _Symbol:
        """pointer[index + lane · stride] in each lane."""
        lines = []
        value = "undef"
        for lane in range(self.lanes):
            lines.append(_address(f"{{r}}.p{lane}", pointer, index + lane * stride))
            lines.append(f"{{r}}.s{lane} = load double, {{P}} {{r}}.p{lane}")
            if self.lanes == 1:
                value = "{r}.s0"
            else:
                inserted = f"insertelement {{T}} {value}, double {{r}}.s{lane}, i32 {lane}"
                value = f"{{r}}.v{lane}"
                lines.append(f"{value} = {inserted}")
        return _Symbol(self, "\n".join([*lines, f"{{r}} = bitcast {{T}} {value} to {{T}}"]))

    def stored(self, operand: Any, pointer: str, index: int, stride: int) -> _Symbol:
        """The instructions that write each lane of the operand where `loaded` reads it."""
        lines = []
        for lane in range(self.lanes):
            lines.append(_address(f"{{r}}.p{lane}", pointer, index + lane * stride))
            value = "{0}"
            if self.lanes > 1:
                value = f"{{r}}.s{lane}"
                lines.append(f"{value} = extractelement {{T}} {{0}}, i32 {lane}")
            lines.append(f"store double {value}, {{P}} {{r}}.p{lane}")
        return _Symbol(self, "\n".join(lines), [self.symbol_of(operand)])

    def apply(self, name: str, *operands: Any) -> Any:
        """The result of the function with this name. Zeros and ones cost nothing."""
        if name == "multiply_add" and any(_is_constant(x, 0) for x in operands):
            return operands[0] * operands[1] + operands[2]  # which rounds only once
        if name in ("add", "multiply"):
            for constant, other in (operands, operands[::-1]):
                if _is_constant(constant, name == "multiply"):
                    return other
                if _is_constant(constant, 0):
                    return 0.0
        key = (name, *(x.name if isinstance(x, _Symbol) else _numbers(x) for x in operands))
        if key not in self._known:
            symbols = list(map(self.symbol_of, operands))
            self._known[key] = _Symbol(self, _INSTRUCTIONS[name], symbols)
        return self._known[key]

    def text(self, results: list[_Symbol]) -> str:
        """The instructions that the results need, each as late as it can be, to spare registers."""
        for symbol in results:
            symbol.height = 0
        for symbol in reversed(self.symbols):
            for operand in symbol.operands if symbol.height >= 0 else ():
                operand.height = max(operand.height, symbol.height + 1)
        needed = sorted((x for x in self.symbols if x.height >= 0), key=lambda x: -x.height)
        words = _words(self.lanes)
        return "\n".join(
            x.text.format(*(operand.name for operand in x.operands), r=x.name, **words)
            for x in needed
        )


class MachineCode:
    """Traced functions, whose numbers are each `lanes` wide. They live as long as this object."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.words = _words(lanes)
        self._functions = [_DECLARATIONS.format(**self.words)]
        self._constants: list[float] = []
        self._places: dict[tuple[float, ...], int] = {}
        self._entries: list[str] = []

    def place_of(self, constant: Any) -> int:
        """Where a number or a vector is in the table that the functions are passed."""
        numbers = _numbers(constant)
        if numbers not in self._places:
            self._constants += [0.0] * (-len(self._constants) % len(numbers))  # to align it
            self._places[numbers] = len(self._constants)
            self._constants += numbers
        return self._places[numbers]

    def _define(self, head: str, arguments: list[str], instructions: str) -> None:
        listed = ", ".join(["{P} %table", *arguments])
        opening = f"define {head}({listed}) nounwind".format(**self.words)
        self._functions.append(f"{opening} {{\n{instructions}\n}}")

    def subroutine(
        self, function: Callable[[list[Any]], Sequence[Any]], n_arguments: int, width: int = 1
    ) -> Callable[[list[Any]], list[Any]]:
        """A function of a list, which is traced once however often the others call it.

        In code of one lane it may work on vectors of this width, and give a `lane_of` each value.
        """
        inner = _Body(self, width * self.lanes)
        arguments = given = [_Symbol(inner, "") for _ in range(n_arguments)]
        if width > 1:
            self._functions.append(_DECLARATIONS.format(**_words(width)))
            given = list(map(inner.in_every_lane, arguments))
        values = list(map(inner.symbol_of, function(list(given))))
        carrier, wrapping, unwrapping = _AS_PAIR if self.lanes == 1 else _AS_IT_IS
        result = f"[{len(values)} x {carrier}]"
        returned = _Symbol(inner, "")
        returned.name = "undef"
        for k, value in enumerate(values):
            text = f"{{r}} = insertvalue {result} {{0}}, {carrier} {{1}}, {k}"
            returned = _Symbol(inner, text, [returned, _Symbol(inner, wrapping, [value])])
        head = f"{result} @subroutine{len(self._functions)}"
        text = inner.text([_Symbol(inner, f"ret {result} {{0}}", [returned])])
        self._define(f"internal {head}", [f"{{T}} {x.name}" for x in arguments], text)
        passed = "".join(f", {{T}} {{{k}}}" for k in range(n_arguments))

        def call(given: list[Any]) -> list[Any]:
            body = next(x.body for x in given if isinstance(x, _Symbol))
            operands = list(map(body.symbol_of, given))
            whole = _Symbol(body, f"{{r}} = call {head}({{P}} %table{passed})", operands)
            part = f"{{r}} = extractvalue {result} {{0}}, "
            parts = [_Symbol(body, part + str(k), [whole]) for k in range(len(values))]
            return [_Symbol(body, unwrapping, [each]) for each in parts]

        return call

    def add_entry(self, function: Callable[..., None], *shapes: tuple[int, ...]) -> None:
        """Trace a function that works in place on arrays of these shapes.

        The code takes the constants and then those arrays, each with a first axis of lanes.
        """
        body = _Body(self, self.lanes)
        pointers = [f"%array{k}" for k in range(len(shapes))]
        places = [
            [(pointer, k, size) for k in range(size)]
            for pointer, size in zip(pointers, map(math.prod, shapes), strict=True)
        ]
        before = [[body.loaded(*place) for place in array] for array in places]
        after = [np.fromiter(entries, object) for entries in before]
        function(*map(np.reshape, after, shapes))
        entries = zip(chain(*places), chain(*before), chain(*after), strict=True)
        stores = [body.stored(new, *place) for place, old, new in entries if new is not old]
        self._entries.append(f"entry{len(self._entries)}")
        arguments = [f"{{P}} {pointer}" for pointer in pointers]
        self._define(f"void @{self._entries[-1]}", arguments, f"{body.text(stores)}\nret void")

    def finish(self) -> tuple[Any, ...]:
        """Compile for this processor, and give each entry's address and then the constants."""
        llvm = optional_library("llvmlite.binding")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        module = llvm.parse_assembly("\n".join(self._functions))
        self._functions.clear()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        addresses = map(self._engine.get_function_address, self._entries)
        table = aligned_zeros(len(self._constants))
        table[:] = self._constants
        return *addresses, table
