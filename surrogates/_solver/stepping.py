"""The inner loops, compiled where Numba is installed and interpreted where it is not.

The package compiles them once and keeps the result on disk. An exported file is often a stranger
in its folder, so it interprets them until that has cost about as much as compiling would.
"""

import contextlib
import functools
import os
import sys
import zlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from surrogates._bends import bend_value
from surrogates._parts import Dynamics, Region
from surrogates._polynomial import Polynomial, program_for, term_values
from surrogates._solver.control import (
    CURSOR,
    OUTCOME,
    Limits,
    accept_step,
    advance,
    begin_run,
    judge_step,
    next_length,
    pieces_within,
    plan_step,
    span_length,
    take_piece,
    try_in_loops,
)
from surrogates._solver.kernel import (
    NO_ROW_CODE,
    NO_STEP_CODE,
    Native,
    Packed,
    PointFunction,
    call_native,
    expand,
    expand_rows,
    multiply_add,
    pack,
    pack_sums,
    plain_array,
)
from surrogates._solver.spans import fit_cubic, merge_pieces, misfit_sizes, piece_from
from surrogates._solver.steppers import (
    STABLE_STEP,
    explicit_interpolant,
    explicit_step,
    factorise_in_place,
    implicit_interpolant,
    implicit_step,
    input_value,
    interpolate,
    lane_shapes,
    linearise_step,
    measure_trial,
    rates_apart,
    rates_at,
    rates_in_loops,
    region_level,
    renew_slope,
    solve_in_place,
)
from surrogates._solver.tolerance import Tolerance, allowed_step_error, scaled_error

_DENSE_WORTHWHILE = 24  # values of a dense polynomial, beyond which a matrix product is quicker
_IS_EXPORTED = __name__ != "surrogates._solver.stepping"
_STEPS_TO_COMPILE = 50_000  # interpreted steps that take about as long as compiling
_STEPS_TO_LOAD = 3_000  # and as long as importing Numba and reading its cache
# What the loops call: those that are compiled in place, and those that are compiled once.
_SMALL_HELPERS: tuple[Callable[..., Any], ...] = (
    *(bend_value, expand, input_value, explicit_step, measure_trial, interpolate, piece_from),
    *(allowed_step_error, scaled_error, pieces_within, next_length, span_length),
    *(begin_run, plan_step, accept_step, judge_step, take_piece, region_level),
)
_LARGE_HELPERS: tuple[Callable[..., Any], ...] = (
    *(rates_apart, renew_slope, merge_pieces, explicit_interpolant, implicit_interpolant),
    *(implicit_step, factorise_in_place, solve_in_place, linearise_step, try_in_loops),
)


class Loops(NamedTuple):
    """The compiled forms of `advance` and `expand_rows`."""

    advance: Callable[..., None]
    expand_rows: Callable[..., None]


def _may_cache() -> bool:
    """Numba finds a cached function through its module's name, so that must be the file's."""
    module_file = getattr(sys.modules.get(__name__), "__file__", None) or ""
    return not _IS_EXPORTED or os.path.basename(module_file) == f"{__name__}.py"


def _source_checksum(functions: Iterable[Callable[..., Any]]) -> int:
    """Of the files that hold these functions. Numba itself watches only the outermost one's."""
    checksum = 0
    for path in sorted({function.__code__.co_filename for function in functions}):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            checksum = zlib.crc32(file.read(), checksum)
    return checksum


def _register_instructions(options: dict[str, Any]) -> None:
    """Give Numba `multiply_add`, and `call_native`, which passes a pointer to each array's data."""
    from numba import types
    from numba.core.cgutils import ir
    from numba.extending import intrinsic, overload

    def fuse(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = ir.FunctionType(double, [double] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [double], function), arguments
        )

    @intrinsic
    def fused(context: Any, a: Any, b: Any, c: Any) -> Any:
        return types.float64(*[types.float64] * 3), fuse

    overload(multiply_add, jit_options=options, strict=False)(
        lambda a, b, c: lambda a, b, c: fused(a, b, c)
    )

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), data)

    @intrinsic
    def call(context: Any, address: Any, constants: Any, a: Any, b: Any, c: Any) -> Any:
        return types.void(address, constants, a, b, c), generate

    overload(call_native, jit_options=options, strict=False)(
        lambda address, constants, a, b, c: (
            lambda address, constants, a, b, c: call(address, constants, a, b, c)
        )
    )


@functools.cache
def compiled() -> Loops | None:
    """The loops as machine code, cached on disk; None without Numba."""
    try:
        import numba
        from numba.extending import overload, register_jitable
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:
        return None
    # No loop allocates, so reference counting (_nrt) is off: it would double the cost of a step.
    options = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    inlined = options | {"forceinline": True}
    for helper in _SMALL_HELPERS:
        register_jitable(**inlined)(helper)
    for helper in (fit_cubic, misfit_sizes):  # no machine code has to round as these do
        register_jitable(**inlined, fastmath={"contract", "nsz"})(helper)
    for helper in _LARGE_HELPERS:
        register_jitable(**options)(helper)
    overload(rates_at, jit_options=inlined, strict=False)(
        lambda rates, piece, s, state, out: rates_in_loops
    )
    _register_instructions(inlined)

    checksum = _source_checksum([_register_instructions, *_SMALL_HELPERS])

    def build(function: Callable[..., Any]) -> Any:
        function.__qualname__ = f"{function.__name__}_{checksum:08x}"  # it names the cache's files
        try:
            return numba.njit(function, cache=_may_cache(), nogil=True, **options)
        except RuntimeError:  # there is no writable folder for the cache
            return numba.njit(function, nogil=True, **options)

    return Loops(build(advance), build(expand_rows))


class _Allowance:
    """How many more steps an exported file interprets before it compiles."""

    @functools.cached_property
    def steps(self) -> float:
        if not _IS_EXPORTED:
            return 0
        try:
            folder = os.path.join(os.path.dirname(__file__), "__pycache__")
            is_cached = any(name.startswith(f"{__name__}.advance") for name in os.listdir(folder))
        except (OSError, NameError):  # no folder, or no file
            is_cached = False
        return _STEPS_TO_LOAD if is_cached else _STEPS_TO_COMPILE


_ALLOWANCE = _Allowance()


def loops_for(steps: float) -> Loops | None:
    """The compiled loops, unless it is quicker to interpret about this many more steps."""
    if steps < _ALLOWANCE.steps:
        return None
    _ALLOWANCE.steps = 0
    return compiled()


def _advanced(
    loops: Loops | None, rates: Polynomial, arguments: tuple[Any, ...], n_lanes: int
) -> np.ndarray:
    """Call `advance` with these arguments, of which the last is the states."""
    n_runs, n_knots, n_states = arguments[-1].shape
    n_inputs = rates.powers.shape[1] - n_states
    outcomes = np.zeros(n_runs, OUTCOME)
    outcomes["time"] = np.inf
    shapes = (n_inputs,), *lane_shapes(n_states, n_inputs)
    lanes = np.zeros(n_lanes, CURSOR), *[np.zeros((n_lanes, *shape)) for shape in shapes]
    if n_knots > 1 and loops:
        loops.advance(pack(rates), *arguments, outcomes, lanes)
    elif n_knots > 1:
        with np.errstate(all="ignore"):
            advance(PointFunction(rates), *arguments, outcomes, lanes)  # type: ignore[call-arg]
    return outcomes


def limits_for(fastest_rate: float, n_states: int) -> Limits:
    """For steps that end at every knot, where an implicit step must repay its evaluations."""
    stable = STABLE_STEP / float(fastest_rate)
    return Limits(stable, stable * (1.5 + n_states / 5), np.inf, 1.0, False)


def integrate(
    rates: Polynomial,
    normals: np.ndarray,
    tolerance: Tolerance,
    limits: Limits,
    gains: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    states: np.ndarray,
    native: Native = NO_STEP_CODE,
) -> np.ndarray:
    """`advance`, by the quickest means. It returns each run's OUTCOME."""
    assert pieces.shape[-2] in (2, 4), "the loops read lines or cubics, and check no index"
    given = plain_array(normals), native.arguments, tolerance
    arrays = gains, plain_array(knots), plain_array(pieces), states
    if _ALLOWANCE.steps:
        allowed = limits._replace(most_steps=min(limits.most_steps, _ALLOWANCE.steps / len(states)))
        outcomes = _advanced(None, rates, (*given, allowed, *arrays), 1)
        steps = outcomes["evaluations"] / 6
        _ALLOWANCE.steps = max(_ALLOWANCE.steps - steps.sum(), 0)
        if steps.max() <= allowed.most_steps:
            return outcomes
        _ALLOWANCE.steps = 0
    return _advanced(compiled(), rates, (*given, limits, *arrays), native.lanes)


def run_dynamics(
    dynamics: Dynamics,
    region: Region,
    knots: np.ndarray,
    pieces: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    fastest_rate: float,
    most_steps: float = np.inf,
) -> tuple[np.ndarray, float, int]:
    """The state at each knot, the time at which the run failed or infinity, and the cost.

    It is for equations that are run only a few times: a step ends at every knot, and no machine
    code is made. The cost is the number of evaluations of the rates.
    """
    states = np.zeros((1, len(knots), len(start)))
    states[0, 0] = start
    limits = limits_for(fastest_rate, len(start))._replace(most_steps=float(most_steps))
    no_gains = np.zeros(pieces.shape[2])
    given = Tolerance(float(tolerance)), limits, no_gains, knots, pieces[None], states
    (outcome,) = integrate(dynamics.rates, region.normals, *given)
    return states[0], float(outcome["time"]), int(outcome["evaluations"])


def _expanded_rows(
    loops: Loops, packed: Packed, native: Native, points: np.ndarray, more: np.ndarray | None
) -> np.ndarray:
    more = np.zeros((len(points), 0)) if more is None else plain_array(more)
    values = np.empty((len(points), len(packed[5]) - 1))
    loops.expand_rows(packed, native.arguments, plain_array(points), more, values)
    return values


def evaluate_terms(centre: np.ndarray, powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`term_values`, quickly."""
    loops = loops_for(0)
    if loops is None:
        return term_values(centre, powers, points)
    program = program_for(len(centre), powers)
    each_alone = np.arange(len(powers) + 1, dtype=np.uint32), program.slots, np.ones(len(powers))
    return _expanded_rows(loops, pack_sums(centre, program, each_alone), NO_ROW_CODE, points, None)


def is_matrix_product(polynomial: Polynomial) -> bool:
    """Whether `evaluate_rows` multiplies the terms by a dense matrix."""
    return len(polynomial) > _DENSE_WORTHWHILE and polynomial.is_dense


def evaluate_rows(
    polynomial: Polynomial,
    points: np.ndarray,
    more: np.ndarray | None = None,
    native: Native = NO_ROW_CODE,
) -> np.ndarray:
    """polynomial(points), quickly. The last variables may come apart, in `more`."""
    loops = loops_for(0)
    if loops is not None and not is_matrix_product(polynomial):
        return _expanded_rows(loops, pack(polynomial), native, points, more)
    points = points if more is None else np.hstack([points, more])
    with np.errstate(all="ignore"):
        if loops is None:
            return polynomial(points)
        terms = evaluate_terms(polynomial.centre, polynomial.powers, points)
        return terms @ polynomial.coefficients.T
