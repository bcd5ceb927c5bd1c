"""A CasADi expression graph as machine code, through LLVM: one instruction for each of its own."""

import ctypes
import struct
from typing import Any

import casadi
import llvmlite.binding as llvm
from llvmlite import ir

_POINTER = str(ir.DoubleType().as_pointer())  # older versions of LLVM name what it points to
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)


def _truth(test: str) -> str:
    return "{r}.t = " + test + "\n{r} = uitofp i1 {r}.t to double"


_ARE_NONZERO = "{r}.a = fcmp une double {0}, 0.0\n{r}.b = fcmp une double {1}, 0.0\n"
# LLVM for CasADi's operations. {r} is the result, and {0} and {1} are the operands.
_INSTRUCTIONS = {
    casadi.OP_ADD: "{r} = fadd double {0}, {1}",
    casadi.OP_SUB: "{r} = fsub double {0}, {1}",
    casadi.OP_MUL: "{r} = fmul double {0}, {1}",
    casadi.OP_DIV: "{r} = fdiv double {0}, {1}",
    casadi.OP_NEG: "{r} = fneg double {0}",
    casadi.OP_SQ: "{r} = fmul double {0}, {0}",
    casadi.OP_TWICE: "{r} = fadd double {0}, {0}",
    casadi.OP_INV: "{r} = fdiv double 1.0, {0}",
    casadi.OP_LT: _truth("fcmp olt double {0}, {1}"),
    casadi.OP_LE: _truth("fcmp ole double {0}, {1}"),
    casadi.OP_EQ: _truth("fcmp oeq double {0}, {1}"),
    casadi.OP_NE: _truth("fcmp une double {0}, {1}"),
    casadi.OP_NOT: _truth("fcmp oeq double {0}, 0.0"),
    casadi.OP_AND: _ARE_NONZERO + _truth("and i1 {r}.a, {r}.b"),
    casadi.OP_OR: _ARE_NONZERO + _truth("or i1 {r}.a, {r}.b"),
    casadi.OP_IF_ELSE_ZERO: _ARE_NONZERO + "{r} = select i1 {r}.a, double {1}, double 0.0",
    casadi.OP_SIGN: "{r}.t = fcmp one double {0}, 0.0\n"
    "{r}.s = call double @llvm.copysign.f64(double 1.0, double {0})\n"
    "{r} = select i1 {r}.t, double {r}.s, double {0}",
}
# The other operations are the C library's functions of the same names.
_FUNCTIONS = {
    getattr(casadi, f"OP_{name.upper()}"): name
    for name in (
        *("sqrt", "pow", "exp", "expm1", "log", "log1p", "erf", "hypot"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("fabs", "fmin", "fmax", "copysign", "floor", "ceil", "fmod", "remainder"),
    )
} | {casadi.OP_CONSTPOW: "pow"}


class UnknownOperationError(Exception):
    """The graph holds an operation for which there is no machine code."""


def _call(code: int, n_operands: int, declarations: set[str]) -> str:
    """The instruction that calls the C library for an operation, which it adds to those used."""
    name = _FUNCTIONS.get(code)
    if name is None or not llvm.address_of_symbol(name):
        raise UnknownOperationError
    declarations.add(f"declare double @{name}({', '.join(['double'] * n_operands)})")
    operands = ", ".join(f"double {{{k}}}" for k in range(n_operands))
    return f"{{r}} = call double @{name}({operands})"


def _assembly(function: casadi.Function) -> str:
    """The text of a module with the function, whose last argument takes the result."""
    declarations = {"declare double @llvm.copysign.f64(double, double)"}
    lines = []
    values: dict[int, str] = {}  # what each of CasADi's registers holds
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        source = function.instruction_input(k)
        target = function.instruction_output(k)
        result = f"%v{k}"
        address = f"{result}.p = getelementptr double, {_POINTER}"
        if code == casadi.OP_OUTPUT:
            lines.append(f"{address} %result, i64 {target[1]}")
            lines.append(f"store double {values[source[0]]}, {_POINTER} {result}.p")
            continue
        if code == casadi.OP_INPUT:
            lines.append(f"{address} %argument{source[0]}, i64 {source[1]}")
            lines.append(f"{result} = load double, {_POINTER} {result}.p")
        elif code == casadi.OP_CONST:
            result = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
        else:
            text = _INSTRUCTIONS.get(code) or _call(code, len(source), declarations)
            lines.append(text.format(*(values[place] for place in source), r=result))
        values[target[0]] = result
    arguments = ", ".join(f"{_POINTER} %{name}" for name in ("argument0", "argument1", "result"))
    head = f"define void @entry({arguments}) nounwind {{"
    return "\n".join([*sorted(declarations), head, *lines, "ret void", "}"])


def native_function(function: casadi.Function) -> Any:
    """A dense function of two vectors, as a C function of pointers to them and to its result."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(opt=1, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)  # loads the C library
    engine.add_module(llvm.parse_assembly(_assembly(function)))
    engine.finalize_object()
    pointer: Any = _SIGNATURE(engine.get_function_address("entry"))
    pointer.engine = engine  # the code lives as long as that does
    return pointer
