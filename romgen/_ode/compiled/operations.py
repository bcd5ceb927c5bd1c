"""CasADi's scalar operations in LLVM's assembly language."""

import casadi
import llvmlite.binding as llvm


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
_OF_ONE = (
    *("sqrt", "exp", "expm1", "log", "log1p", "erf", "fabs", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_OF_TWO = ("pow", "hypot", "atan2", "fmin", "fmax", "copysign", "fmod", "remainder")
_FUNCTIONS = {getattr(casadi, f"OP_{name.upper()}"): name for name in _OF_ONE + _OF_TWO}
_FUNCTIONS[casadi.OP_CONSTPOW] = "pow"


class UnknownOperationError(Exception):
    """The graph holds an operation for which there is no machine code."""


def _name_of(code: int) -> str:
    if code not in _FUNCTIONS:
        raise UnknownOperationError
    return _FUNCTIONS[code]


def declaration(code: int) -> str:
    """That of the function which an operation may call."""
    if code in _INSTRUCTIONS:
        return "declare double @llvm.copysign.f64(double, double)"
    name = _name_of(code)
    if not llvm.address_of_symbol(name):
        raise UnknownOperationError
    return f"declare double @{name}({'double, double' if name in _OF_TWO else 'double'})"


def instruction(code: int, result: str, first: str, second: str) -> str:
    """The lines that give `result`. An operation on one number ignores the second."""
    if code in _INSTRUCTIONS:
        return _INSTRUCTIONS[code].format(first, second, r=result)
    name = _name_of(code)
    operands = f"double {first}, double {second}" if name in _OF_TWO else f"double {first}"
    return f"{result} = call double @{name}({operands})"
