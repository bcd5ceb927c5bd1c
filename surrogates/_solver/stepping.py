"""The inner loops, compiled where Numba is installed and interpreted where it is not.

The package compiles them once and keeps the result on disk. An exported file is often a stranger
in its folder, so it interprets them until that has cost about as much as compiling would.
"""

import contextlib
import functools
import os
import sys
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from surrogates._bends import bend_value
from surrogates._parts import Dynamics, Region
from surrogates._polynomial import Polynomial, program_for, term_values
from surrogates._solver.control import (
    OUTCOME,
    Limits,
    accept_step,
    advance,
    begin_run,
    judge_step,
    new_lanes,
    next_length,
    pieces_within,
    plan_step,
    span_length,
    take_piece,
)
from surrogates._solver.kernel import (
    LANES,
    NO_ROW_CODE,
    NO_STEP_CODE,
    Native,
    Packed,
    PointFunction,
    expand,
    expand_alone,
    expand_in_lanes,
    expand_rows,
    pack,
    pack_rates,
    pack_sums,
    plain_array,
)
from surrogates._solver.machine.instructions import register_instructions
from surrogates._solver.spans import (
    merge_input,
    merge_pieces,
    misfit_sizes,
    nearest_cubic,
    piece_from,
)
from surrogates._solver.steppers import (
    STABLE_STEP,
    explicit_error,
    explicit_interpolant,
    explicit_stage,
    factorise_in_place,
    implicit_interpolant,
    implicit_stage,
    input_value,
    interpolate,
    measure_trial,
    move_for_jacobian,
    rates_at,
    rates_in_loops,
    region_level,
    solve_in_place,
    take_difference,
)
from surrogates._solver.tolerance import Tolerance, allowed_step_error, saved_after, scaled_errors
from surrogates._solver.trials import (
    answer_lanes,
    ask_for_rates,
    begin_stage,
    finish_trial,
    linearise_lanes,
    renew_slopes,
    try_in_loops,
)

_DENSE_WORTHWHILE = 24  # values of a dense polynomial, beyond which a matrix product is quicker
_IS_EXPORTED = __name__ != "surrogates._solver.stepping"
_STEPS_TO_COMPILE = 50_000  # interpreted steps that take about as long as compiling
_STEPS_TO_LOAD = 3_000  # and as long as importing Numba and reading its cache
_FEWEST_FOR_LANES = 3  # runs: fewer are quicker one by one
# What the loops call: those that are compiled in place, and those that are compiled once.
_SMALL_HELPERS: tuple[Callable[..., Any], ...] = (
    *(bend_value, expand, input_value, measure_trial, interpolate, piece_from, region_level),
    *(allowed_step_error, saved_after, scaled_errors, pieces_within, next_length, span_length),
    *(begin_run, plan_step, accept_step, judge_step, take_piece, ask_for_rates, begin_stage),
    *(explicit_stage, explicit_error, move_for_jacobian, take_difference, finish_trial),
)
_LARGE_HELPERS: tuple[Callable[..., Any], ...] = (
    *(expand_alone, expand_in_lanes, explicit_interpolant, implicit_interpolant),
    *(implicit_stage, factorise_in_place, solve_in_place),
    *(answer_lanes, renew_slopes, linearise_lanes, try_in_loops),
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
    for helper in (
        nearest_cubic,
        misfit_sizes,
        merge_input,
        merge_pieces,
    ):  # no machine code has to round as these do
        register_jitable(**inlined, fastmath={"contract", "nsz"})(helper)
    for helper in _LARGE_HELPERS:
        register_jitable(**options)(helper)
    in_place = functools.partial(overload, jit_options=inlined, strict=False)
    in_place(rates_at)(lambda rates, piece, s, state, out: rates_in_loops)
    register_instructions(in_place)

    checksum = _source_checksum([compiled.__wrapped__, register_instructions, *_SMALL_HELPERS])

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
    lanes = new_lanes(n_lanes if loops else 1, n_states, n_inputs)
    if n_knots > 1 and loops:
        loops.advance(pack_rates(rates), *arguments, outcomes, lanes)
    elif n_knots > 1:
        with np.errstate(all="ignore"):
            advance(PointFunction(rates), *arguments, outcomes, lanes)  # type: ignore[call-arg]
    return outcomes


def lanes_for(n_runs: int) -> int:
    """How many lanes to take these runs in."""
    return LANES if n_runs >= _FEWEST_FOR_LANES else 1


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
    arrays = gains, plain_array(knots.reshape(-1, knots.shape[-1])), plain_array(pieces), states
    if _ALLOWANCE.steps:
        allowed = limits._replace(most_steps=min(limits.most_steps, _ALLOWANCE.steps / len(states)))
        outcomes = _advanced(None, rates, (*given, allowed, *arrays), 1)
        steps = outcomes["evaluations"] / 6
        _ALLOWANCE.steps = max(_ALLOWANCE.steps - steps.sum(), 0)
        if steps.max() <= allowed.most_steps:
            return outcomes
        _ALLOWANCE.steps = 0
    n_lanes = native.lanes if native.owner else lanes_for(len(states))
    return _advanced(compiled(), rates, (*given, limits, *arrays), n_lanes)


def run_dynamics(
    dynamics: Dynamics,
    region: Region,
    times: Sequence[np.ndarray],
    pieces: Sequence[np.ndarray],
    starts: np.ndarray,
    tolerance: float,
    fastest_rate: float,
    patience: float = np.inf,
) -> tuple[list[np.ndarray], np.ndarray, int]:
    """Each run's states at its times, when each failed or infinity, and the cost of them all.

    It is for equations that are run only a few times: a step ends at every knot, and no machine
    code is made. A run fails after `patience` steps for each knot of the longest. The cost is the
    number of evaluations of the rates.
    """
    longest = max(map(len, times))
    knots = np.full((len(times), longest), np.inf)
    inputs = np.zeros((len(times), longest - 1, *pieces[0].shape[1:]))
    states = np.zeros((len(times), longest, dynamics.n_states))
    states[:, 0] = starts
    for run, t in enumerate(times):
        knots[run, : len(t)] = t
        inputs[run, : len(t) - 1] = pieces[run]
    limits = limits_for(fastest_rate, dynamics.n_states)
    limits = limits._replace(most_steps=float(patience * longest))
    no_gains = np.zeros(inputs.shape[-1])
    given = Tolerance(float(tolerance)), limits, no_gains, knots, inputs, states
    outcomes = integrate(dynamics.rates, region.normals, *given)
    reached = [own[: len(t)] for own, t in zip(states, times, strict=True)]
    return reached, outcomes["time"], int(outcomes["evaluations"].sum())


def _expand_rows(
    loops: Loops,
    packed: Packed,
    native: Native,
    points: np.ndarray,
    more: np.ndarray | None,
    out: np.ndarray,
) -> np.ndarray:
    more = np.zeros((len(points), 0)) if more is None else plain_array(more)
    loops.expand_rows(packed, native.arguments, plain_array(points), more, out)
    return out


def evaluate_terms(centre: np.ndarray, powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`term_values`, quickly."""
    loops = loops_for(0)
    if loops is None:
        return term_values(centre, powers, points)
    program = program_for(len(centre), powers)
    each_alone = np.arange(len(powers) + 1, dtype=np.uint32), program.slots, np.ones(len(powers))
    packed = pack_sums(centre, program, each_alone)
    out = np.empty((len(points), len(powers)))
    return _expand_rows(loops, packed, NO_ROW_CODE, points, None, out)


def is_matrix_product(polynomial: Polynomial) -> bool:
    """Whether `evaluate_rows` multiplies the terms by a dense matrix."""
    return len(polynomial) > _DENSE_WORTHWHILE and polynomial.is_dense


def evaluate_rows(
    polynomial: Polynomial,
    points: np.ndarray,
    more: np.ndarray | None = None,
    native: Native = NO_ROW_CODE,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """polynomial(points), quickly. The last variables may come apart, in `more`."""
    if out is None:
        out = np.empty((len(points), len(polynomial)))
    loops = loops_for(0)
    if loops is not None and not is_matrix_product(polynomial):
        return _expand_rows(loops, pack(polynomial), native, points, more, out)
    points = points if more is None else np.hstack([points, more])
    with np.errstate(all="ignore"):
        if loops is None:
            out[:] = polynomial(points)
            return out
        terms = evaluate_terms(polynomial.centre, polynomial.powers, points)
        return np.matmul(terms, polynomial.coefficients.T, out=out)
