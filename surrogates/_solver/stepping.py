"""Running a surrogate's equations on a scaled input, in compiled loops where Numba is installed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from surrogates._bends import bend_value
from surrogates._parts import Dynamics, Region
from surrogates._polynomial import Polynomial, program_for, term_values
from surrogates._solver.kernel import (
    expand,
    expand_in_loops,
    expand_rows,
    fill_bends,
    fill_chebyshev,
    pack,
    pack_sums,
)
from surrogates._solver.steppers import (
    STABLE_STEP,
    advance,
    explicit_step,
    factorise_in_place,
    implicit_step,
    input_jumps,
    linearise_step,
    rates_at,
    region_level,
    solve_in_place,
    squared_size,
    work_space,
)

_DENSE_WORTHWHILE = 24  # values of a dense polynomial, beyond which a matrix product is quicker


@functools.cache
def compiled() -> tuple[Callable[..., Any], Callable[..., None]] | None:
    """`advance` and `expand_rows` as machine code, cached on disk; None without Numba."""
    try:
        import numba
        from numba.extending import overload, register_jitable
    except ImportError:
        return None
    # No loop allocates, so reference counting (_nrt) is off: it would double the cost of a step.
    options = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
    inlined = options | {"forceinline": True}
    for helper in (
        bend_value,
        fill_bends,
        fill_chebyshev,
        rates_at,
        input_jumps,
        region_level,
        squared_size,
        explicit_step,
    ):
        register_jitable(**inlined)(helper)
    for rare in (factorise_in_place, solve_in_place, linearise_step, implicit_step):
        register_jitable(**options)(rare)
    overload(expand, jit_options=inlined, strict=False)(
        lambda packed, n_variables, out: expand_in_loops
    )

    def build(function: Callable[..., Any]) -> Any:
        try:
            # Numba finds a cached function again through its module's name, which an exported
            # file does not keep.
            cache = __name__ == "surrogates._solver.stepping"
            return numba.njit(function, cache=cache, nogil=True, **options)
        except RuntimeError:  # there is no writable folder for the cache
            return numba.njit(function, nogil=True, **options)

    return build(advance), build(expand_rows)


def _plain_array(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, since Numba would compile again for any other kind."""
    return np.require(array, float, ["C", "W"])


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
    """The state at each knot, the time at which it left the region or infinity, and the cost.

    The cost is the number of evaluations of the rates.
    """
    states = np.zeros((len(knots), len(start)))
    states[0] = start
    loops = compiled()
    integrate = advance if loops is None else loops[0]
    with np.errstate(all="ignore"):
        exit_time, evaluations = integrate(
            pack(dynamics.rates),
            _plain_array(region.normals),
            _plain_array(knots),
            _plain_array(pieces),
            float(tolerance),
            STABLE_STEP / float(fastest_rate),
            float(most_steps),
            states,
            work_space(len(start)),
        )
    return states, exit_time, evaluations


def evaluate_terms(centre: np.ndarray, powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`term_values`, quickly."""
    loops = compiled()
    if loops is None:
        return term_values(centre, powers, points)
    program = program_for(len(centre), powers)
    each_alone = np.arange(len(powers) + 1, dtype=np.uint32), program.slots, np.ones(len(powers))
    values = np.empty((len(points), len(powers)))
    loops[1](pack_sums(centre, program, each_alone), _plain_array(points), values)
    return values


def evaluate_rows(polynomial: Polynomial, points: np.ndarray) -> np.ndarray:
    """polynomial(points), quickly."""
    loops = compiled()
    if loops is None:
        return polynomial(points)
    if len(polynomial) > _DENSE_WORTHWHILE and polynomial.is_dense:
        terms = evaluate_terms(polynomial.centre, polynomial.powers, points)
        return terms @ polynomial.coefficients.T
    values = np.empty((len(points), len(polynomial)))
    loops[1](pack(polynomial), _plain_array(points), values)
    return values
