"""z(x, u) as an expression, whose derivatives are exact.

The equations are ordered into blocks that can be solved one after another. A small block that is
linear in its variables is solved by a formula. Any other is solved by Newton's method, and
differentiated by the implicit function theorem: ∂z/∂x = −(∂g/∂z)⁻¹ ∂g/∂x.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import casadi
import numpy as np
from casadi import SX

from romgen._model.algebraic.newton import Constraints
from romgen._model.algebraic.root import root_of
from romgen._model.algebraic.start import consistent_start, sizes_of

_MAX_EXPLICIT = 20  # variables in a linear block, whose formula grows as the cube of their number
# These have a constant derivative, and yet are not linear.
_JUMP_NAMES = "LT LE EQ NE NOT AND OR SIGN FLOOR CEIL FMOD REMAINDER CALL"
_JUMPS = {getattr(casadi, f"OP_{name}") for name in _JUMP_NAMES.split()}


def start_of(g: SX, z: SX, guess: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The z that solves g(z) = 0, where g has no other symbol."""
    residual = casadi.Function("residual", [z], [g])
    slopes = casadi.Function("slopes", [z], [casadi.jacobian(g, z, {"allow_reverse": False})])
    constraints = Constraints(
        lambda at: residual(at).full().ravel(), sizes_of(guess), lambda at: slopes(at).full()
    )
    return consistent_start(constraints, guess, names)


def solution_of(
    g: SX, z: SX, known: SX, known_start: np.ndarray, guess: np.ndarray, names: Sequence[str]
) -> SX:
    """z as a function of `known`, where g(z, known) = 0. It is NaN where none is found."""
    start = start_of(casadi.substitute(g, known, casadi.DM(known_start)), z, guess, names)
    size = sizes_of(start, guess)
    symbols = casadi.vertsplit(casadi.vertcat(z, known))
    position = {symbol.element_hash(): k for k, symbol in enumerate(symbols)}
    at_start = np.append(start, known_start)
    solved = list(symbols)
    for rows, columns in _blocks(casadi.jacobian_sparsity(g, z)):
        used = [position[symbol.element_hash()] for symbol in casadi.symvar(g[rows])]
        others = sorted(set(used).difference(columns))
        given = casadi.vertcat(SX(0, 1), *(symbols[k] for k in others))
        block = casadi.Function("block", [z[columns], given], [g[rows]])
        values = casadi.vertcat(SX(0, 1), *(solved[k] for k in others))
        solution = _by_formula(block, values)
        if solution is None:
            solution = root_of(block, values, start[columns], at_start[others], size[columns])
        for k, entry in zip(columns, casadi.vertsplit(casadi.densify(solution)), strict=True):
            solved[k] = entry
    return casadi.vcat(solved[: len(start)])


def _blocks(pattern: casadi.Sparsity) -> Iterator[tuple[list[int], list[int]]]:
    """The equations and the variables of each block. It depends only on the blocks before it."""
    _, rows, columns, row_starts, column_starts, *_ = pattern.btf()
    for row_span, column_span in zip(pairwise(row_starts), pairwise(column_starts), strict=True):
        yield rows[slice(*row_span)], columns[slice(*column_span)]


def _by_formula(block: casadi.Function, given: SX) -> SX | None:
    """z = −A⁻¹ b, if the block is A z + b."""
    n = block.numel_in(0)
    z = SX.sym("z", n)
    residual = block(z, given)
    slopes = casadi.jacobian(residual, z)
    has_jumps = not _JUMPS.isdisjoint(map(block.instruction_id, range(block.n_instructions())))
    if n > _MAX_EXPLICIT or has_jumps or casadi.depends_on(slopes, z):
        return None
    return -casadi.solve(slopes, block(np.zeros(n), given))
