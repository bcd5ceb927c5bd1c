"""The root of g(z, p) as a node of an expression graph, with the derivative −(∂g/∂z)⁻¹ ∂g/∂p.

CasADi's Newton solver has that derivative, but its line search gives up on an exponential and never
ends on a step of NaN. So the root is found by the damped iteration here, which is bounded and is
not differentiated, and CasADi's solver is only started on the result.
"""

import math

import casadi
import numpy as np
from casadi import MX, SX

from romgen._model.algebraic.newton import (
    CONVERGED,
    MIN_DAMPING,
    NEGLIGIBLE,
    ROUNDING,
    SOLVED,
    ZERO,
)

_LOOPS = (5, 5, 8)  # nested, so that a search that has ended skips the rest of its 200 trials
_MAX_ORIENTED = 5  # variables, up to which the determinant is written out, in n! terms
_MAX_BY_MINORS = 3  # variables, up to which CasADi solves a linear system by Cramer's rule
_FORWARD = {"allow_reverse": False}  # in reverse mode, NaN leaks out of a branch that is not taken
_SEARCHING, _FOUND, _FAILED = range(3)
_ONLY_DIFFERENTIATE = {
    "abstol": 1.0,
    "max_iter": 1,
    "line_search": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "linear_solver": "qr",  # the sparse LU prints and raises on a singular matrix
    "linear_solver_options": {"eps": 0.0},
}


def root_of(
    g: casadi.Function, p: SX, start: np.ndarray, p_start: np.ndarray, size: np.ndarray
) -> SX:
    """The root that is reached from `start`, which is the root at `p_start`; or else NaN."""
    n = len(start)
    scaled = SX.sym("scaled", n)
    given = SX.sym("given", len(p_start))
    weights = SX.sym("weights", n)
    residual = g(size * scaled, given)
    jacobian = casadi.jacobian(residual, scaled, _FORWARD)
    linearised = casadi.Function("linearised", [scaled, given], [residual, jacobian])
    search = _search(linearised, start / size, p_start)

    problem = casadi.Function(
        "problem", [scaled, casadi.vertcat(given, weights)], [weights * residual]
    )
    implicit = casadi.rootfinder("implicit", "newton", problem, _ONLY_DIFFERENTIATE)
    # Only an MX graph takes the search's derivative as zero, so the two are joined in one.
    argument = MX.sym("p", len(p_start))
    found, found_weights = search(argument)
    root = implicit(found, casadi.vertcat(argument, found_weights))
    return size * casadi.Function("root", [argument], [root], {"never_inline": True})(p)


def _search(linearised: casadi.Function, start: np.ndarray, p_start: np.ndarray) -> casadi.Function:
    """p → the root, and weights that give each row of the Jacobian there a size of 1."""
    n = len(start)
    _, at_start = linearised(start, p_start)
    loop = _trial(linearised, at_start.full())
    for count in _LOOPS:
        loop = _repeated(loop, count)
    p = MX.sym("p", len(p_start))
    first = casadi.vertcat(start, np.zeros(2 * n), math.inf, 1, _SEARCHING)
    z, step, weights, _, _, status = _fields(loop(first, p), n)
    root = casadi.if_else(status == _FOUND, _with_exact_zeros(linearised)(z - step, p), math.nan)
    options = {"is_diff_in": [False], "is_diff_out": [False, False], "never_inline": True}
    return casadi.Function("search", [p], [root, weights], options)


def _with_exact_zeros(linearised: casadi.Function) -> casadi.Function:
    """(z, p) → z, with zero where that is as good a root, as in `newton`."""
    z, p = linearised.sx_in()
    rounded = casadi.if_else(casadi.fabs(z) < ZERO, 0, z)
    is_as_good = _is_below(linearised(rounded, p)[0], casadi.fabs(linearised(z, p)[0]))
    return casadi.Function("with_exact_zeros", [z, p], [casadi.if_else(is_as_good, rounded, z)])


def _fields(state: SX | MX, n: int) -> list[SX]:
    """The last accepted z with its Newton step, row weights and misfit; the damping; the status."""
    return casadi.vertsplit(state, [0, n, 2 * n, 3 * n, 3 * n + 1, 3 * n + 2, 3 * n + 3])


def _trial(linearised: casadi.Function, at_start: np.ndarray) -> casadi.Function:
    """(state, p) → state. A damped step is accepted if it lowers the misfit, and else halved."""
    n = len(at_start)
    state = SX.sym("state", 3 * n + 3)
    p = SX.sym("p", linearised.numel_in(1))
    z, step, weights, misfit, damping, _ = _fields(state, n)

    new_z = z - damping * step
    residual, jacobian = linearised(new_z, p)
    slopes = casadi.fabs(jacobian)
    new_weights = 1 / casadi.sum2(slopes)
    weighted = casadi.mtimes(casadi.diag(new_weights), jacobian)
    new_step = _solve(weighted, new_weights * residual)
    is_accepted = casadi.logic_and(
        casadi.sumsqr(weights * residual) < misfit, casadi.norm_1(new_step) < math.inf
    )

    # An infinite slope makes the step small where the residual is not.
    terms = casadi.mtimes(slopes, casadi.fabs(new_z)) + np.abs(at_start).sum(axis=1)
    is_root = casadi.logic_all(casadi.fabs(residual) <= SOLVED * terms)
    if n <= _MAX_ORIENTED:  # a change of sign shows a root beyond a fold
        orientation = float(np.linalg.slogdet(at_start).sign)
        is_root = casadi.logic_and(is_root, orientation * casadi.det(weighted) > 0)
    ending = casadi.if_else(is_root, _FOUND, _FAILED)

    has_converged = _is_below(new_step, CONVERGED * (casadi.fabs(new_z) + NEGLIGIBLE))
    new_misfit = casadi.sumsqr(new_weights * residual)
    new_status = casadi.if_else(has_converged, ending, _SEARCHING)
    accepted = casadi.vertcat(new_z, new_step, new_weights, new_misfit, 1, new_status)

    is_rounding = _is_below(step, ROUNDING * (casadi.fabs(z) + 1))
    retry = casadi.if_else(damping < MIN_DAMPING, _FAILED, _SEARCHING)
    status = casadi.if_else(is_rounding, ending, retry)
    rejected = casadi.vertcat(z, step, weights, misfit, damping / 2, status)
    return casadi.Function("trial", [state, p], [casadi.if_else(is_accepted, accepted, rejected)])


def _is_below(values: SX, bounds: SX) -> SX:
    return casadi.logic_all(casadi.fabs(values) <= bounds)


def _solve(matrix: SX, side: SX) -> SX:
    if side.numel() <= _MAX_BY_MINORS:
        return casadi.solve(matrix, side)
    return casadi.qr_solve(side, *casadi.qr_sparse(matrix, True))


def _repeated(body: casadi.Function, count: int) -> casadi.Function:
    """`body`, applied so many times, or until the search has ended."""
    first = MX.sym("state", body.numel_in(0))
    p = MX.sym("p", body.numel_in(1))
    unchanged = casadi.Function("unchanged", [first, p], [first])
    unless_ended = casadi.Function.if_else("unless_ended", unchanged, body)
    state = first
    for _ in range(count):
        state = unless_ended(state[-1] != _SEARCHING, state, p)
    return casadi.Function("repeated", [first, p], [state], {"never_inline": True})
