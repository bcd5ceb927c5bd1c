"""The backward differentiation formulas of orders 1 to 5, in machine code.

With ∇ʲx the backward differences at the step h, the formula of order k is

    Σ ∇ʲx / j = h F(x),    j = 1 … k.

The differences give a polynomial, which predicts the next state and interpolates the last step.
Newton's method corrects the prediction by d, which also estimates the error. The step changes
seldom, so that one factorisation serves many. This does the work of CVODES without its interpreter
and its pivoting, in a third of the time. It gives up on whatever goes wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from romgen._ode.compiled.driven import Run, evaluate
from romgen._ode.compiled.native import NativeFunction
from romgen._ode.compiled.static_lu import Elimination, factorize_static, solve_static
from romgen._ode.forcing import Forcing
from romgen._ode.symbolic import SymbolicEquations
from romgen._support import compiled, subroutine

_MAX_ORDER = 5
_HARMONIC = np.append(0, np.cumsum(1 / np.arange(1, _MAX_ORDER + 1)))  # Σ 1 / j, by the order
_ERROR_CONSTANTS = 1 / np.arange(1, _MAX_ORDER + 2) / np.maximum(_HARMONIC, 1)  # of d, by the order
_AIM = 0.1  # of the tolerance: few steps then fail, and a run is as accurate as by CVODES
_LEAST_GROWTH = 1.5  # that is worth another factorisation
_MOST_GROWTH = 10.0
_RETREAT = 0.25  # of a step whose equations cannot be solved
_MAX_FAILURES = 20  # in a row
_SHORTEST_STEP = 1e-14  # of the time since the input last changed its formula

_MAX_ITERATIONS = 3
_CONVERGED = 0.1  # of the tolerance: what Newton's method may leave of the error's estimate
_RATE_MEMORY = 0.3  # how fast the estimate of its contraction may fall, in one iteration
_MISMATCH = 0.3  # between the step and the one that the factors are for
_MAX_AGE = 40  # steps, after which the Jacobian may no longer tell how far a state is off
_SOLVE_ERROR = 0.01  # factors that are less accurate need a shorter step


class _Newton(NamedTuple):
    """The corrector's equations d + offset = gain · F(predicted + d), and room to solve them."""

    field: NativeFunction
    jacobian: NativeFunction
    plan: Elimination
    entries: np.ndarray  # of 1 − gain · J: those of J, and then the ones
    factors: np.ndarray
    work: np.ndarray
    sizes: np.ndarray  # the error that each state may have
    state: np.ndarray
    offset: np.ndarray
    correction: np.ndarray  # d
    change: np.ndarray


@subroutine
def _norm(vector: np.ndarray, sizes: np.ndarray) -> float:
    squares = 0.0
    for i in range(len(vector)):
        squares += (vector[i] / sizes[i]) ** 2
    return math.sqrt(squares / len(vector))


@subroutine
def _interpolate(differences: np.ndarray, order: int, s: float, out: np.ndarray) -> None:
    """The polynomial's value, s steps after the present."""
    for i in range(len(out)):
        out[i] = differences[order, i]
    for j in range(order - 1, -1, -1):
        factor = (s + j) / (j + 1)
        for i in range(len(out)):
            out[i] = differences[j, i] + factor * out[i]


@subroutine
def _share(row: int, j: int, ratio: float) -> float:
    """What difference j adds to difference `row` at a step that is `ratio` times as long."""
    total = 0.0
    binomial = 1.0
    for back in range(row + 1):
        weight = binomial
        for m in range(j):
            weight *= (m - back * ratio) / (m + 1)
        total += weight
        binomial *= (back - row) / (back + 1)
    return total


@subroutine
def _rescale(differences: np.ndarray, order: int, ratio: float) -> None:
    """Give the same polynomial by its differences at a step that is `ratio` times as long."""
    own = 1.0
    for row in range(1, order + 1):
        own *= ratio
        for i in range(differences.shape[1]):
            differences[row, i] *= own
        for j in range(row + 1, order + 1):
            share = _share(row, j, ratio)
            for i in range(differences.shape[1]):
                differences[row, i] += share * differences[j, i]


@subroutine
def _set_sizes(newton: _Newton, run: Run, x: np.ndarray) -> None:
    for i in range(len(x)):
        newton.sizes[i] = run.rtol * (run.scale[i] + abs(x[i]))


@subroutine
def _first_step(newton: _Newton, run: Run, first: int, differences: np.ndarray) -> float:
    """A step for order 1 from the time of this index, whose differences it fills in."""
    x = run.states[first]
    slope = differences[1]
    longest = (run.t[first + 1] - run.t[first]) / 10
    _set_sizes(newton, run, x)
    evaluate(newton.field, run, first, run.t[first], x, slope)
    probe = min(longest / 100, 1 / _norm(slope, newton.sizes))
    for i in range(len(x)):
        newton.state[i] = x[i] + probe * slope[i]
    evaluate(newton.field, run, first, run.t[first] + probe, newton.state, newton.change)
    for i in range(len(x)):
        newton.change[i] -= slope[i]
    h = np.fmin(longest, math.sqrt(2 * _AIM * probe / _norm(newton.change, newton.sizes)))
    for i in range(len(x)):
        differences[0, i] = x[i]
        slope[i] *= h
    return h


@subroutine
def _predict(newton: _Newton, differences: np.ndarray, order: int) -> None:
    state = newton.state
    offset = newton.offset
    for i in range(len(state)):
        state[i] = differences[0, i]
        offset[i] = newton.correction[i] = 0.0
    for j in range(1, order + 1):
        weight = _HARMONIC[j] / _HARMONIC[order]
        for i in range(len(state)):
            state[i] += differences[j, i]
            offset[i] += weight * differences[j, i]


@subroutine
def _factorize(newton: _Newton, run: Run, interval: int, time: float, gain: float) -> bool:
    """Factorise 1 − gain · J at the predicted state, and say whether that went well."""
    entries = newton.entries
    evaluate(newton.jacobian, run, interval, time, newton.state, entries)
    for k in range(len(entries) - len(newton.state)):
        entries[k] *= -gain
    error = factorize_static(newton.plan, entries, newton.sizes, newton.factors, newton.work)
    return error < _SOLVE_ERROR


@subroutine
def _correct(
    newton: _Newton,
    run: Run,
    interval: int,
    time: float,
    order: int,
    gain: float,
    factored_gain: float,
    rate: float,
) -> float:
    """Find d, given the rate at which the iterations contract. Return the new rate, or NaN."""
    change = newton.change
    relaxation = 2 / (1 + gain / factored_gain)  # halves the error of factors for another step
    previous = np.inf
    for iteration in range(_MAX_ITERATIONS):
        evaluate(newton.field, run, interval, time, newton.state, change)
        for i in range(len(change)):
            change[i] = relaxation * (gain * change[i] - newton.offset[i] - newton.correction[i])
        solve_static(newton.plan, newton.factors, change, newton.work)
        for i in range(len(change)):
            newton.state[i] += change[i]
            newton.correction[i] += change[i]
        size = _norm(change, newton.sizes)
        if not size < 2 * previous:
            break
        if iteration:
            rate = max(_RATE_MEMORY * rate, size / previous)
        if size * min(1.0, max(rate, abs(1 - relaxation))) <= _CONVERGED * (order + 1):
            return rate
        previous = size
    return np.nan


@subroutine
def _accept(differences: np.ndarray, order: int, correction: np.ndarray) -> None:
    """Move the differences on by a step. Two more are kept, for the errors of other orders."""
    for i in range(len(correction)):
        differences[order + 2, i] = correction[i] - differences[order + 1, i]
        differences[order + 1, i] = correction[i]
    for j in range(order, -1, -1):
        for i in range(len(correction)):
            differences[j, i] += differences[j + 1, i]


@subroutine
def _growth(error: float, order: int) -> float:
    """The factor by which a step with this error should change."""
    return min(_MOST_GROWTH, (_AIM / error) ** (1 / (order + 1)))


@subroutine
def _best_order(differences: np.ndarray, order: int, sizes: np.ndarray) -> tuple[int, float]:
    """Of this order and its neighbours, the one that allows the longest step, with its growth."""
    best = order
    most = 0.0
    for other in range(max(1, order - 1), min(order + 1, _MAX_ORDER) + 1):
        growth = _growth(_norm(differences[other + 1], sizes) * _ERROR_CONSTANTS[other], other)
        if growth >= most:
            best = other
            most = growth
    return best, most


@subroutine
def _march(
    newton: _Newton, run: Run, first: int, last: int, max_steps: int, differences: np.ndarray
) -> bool:
    """Fill in the states between these indices, where the input has one formula, or give up."""
    t = run.t
    h = _first_step(newton, run, first, differences)
    order = int(np.int64(1))  # for a literal, Numba would compile each subroutine again
    elapsed = 0.0  # a clock from the first time, so that it resolves the first steps
    ratio = rate = 1.0
    factored_gain = np.nan
    age = steps = equal_steps = failures = 0
    filled = first
    while filled < last:
        remaining = t[last] - t[first] - elapsed
        is_last = ratio * h * 1.01 >= remaining
        ratio = remaining / h if is_last else ratio
        if ratio != 1:
            _rescale(differences, order, ratio)
            h *= ratio
            ratio = 1.0
            equal_steps = 0
        steps += 1
        if steps > max_steps or failures > _MAX_FAILURES or not h > _SHORTEST_STEP * elapsed:
            return False

        time = t[first] + (elapsed + h)
        gain = h / _HARMONIC[order]
        _predict(newton, differences, order)
        if age > _MAX_AGE or not abs(gain / factored_gain - 1) < _MISMATCH:
            factored_gain = gain if _factorize(newton, run, first, time, gain) else np.nan
            rate = 1.0
            age = 0
        rate = _correct(newton, run, first, time, order, gain, factored_gain, rate)
        if np.isnan(rate):
            ratio = 1.0 if age else _RETREAT  # a new Jacobian is tried first
            factored_gain = np.nan
            failures += 1
            continue
        age += 1
        error = _norm(newton.correction, newton.sizes) * _ERROR_CONSTANTS[order]
        if error > 1:
            failures += 1
            ratio = max(1 / _MOST_GROWTH, _growth(error, order))
            order = max(1, order - 1) if failures > 2 else order  # as at a kink in the equations
            continue

        _accept(differences, order, newton.correction)
        _set_sizes(newton, run, differences[0])
        elapsed = t[last] - t[first] if is_last else elapsed + h
        failures = 0
        while filled < last and t[filled + 1] - t[first] <= elapsed:
            filled += 1
            steps = 0
            s = (t[filled] - t[first] - elapsed) / h
            _interpolate(differences, order, s, run.states[filled])
        equal_steps += 1
        if equal_steps > order:
            best, growth = _best_order(differences, order, newton.sizes)
            if growth >= _LEAST_GROWTH:
                order = best
                ratio = growth
    return True


@compiled
def _march_all(newton: _Newton, run: Run, ends: np.ndarray, max_steps: int) -> bool:
    """`_march` from each of these indices to the next."""
    differences = np.zeros((_MAX_ORDER + 3, len(run.scale)))
    part = 1
    while part < len(ends) and _march(
        newton, run, ends[part - 1], ends[part], max_steps, differences
    ):
        part += 1
    return part == len(ends)


def integrate_implicit(
    equations: SymbolicEquations,
    start: np.ndarray,
    forcing: Forcing,
    scale: np.ndarray,
    rtol: float,
    max_steps: int,
) -> np.ndarray | None:
    """The states at `forcing.t`, as for `integrate`; None if this solver fails on them."""
    if equations.native_field is None or equations.native_jacobian is None:
        return None
    plan = equations.elimination
    newton = _Newton(
        equations.native_field.for_one_thread(),
        equations.native_jacobian.for_one_thread(),
        plan,
        np.ones(len(plan.places)),
        np.empty(plan.size),
        np.empty((3, len(start))),
        *np.empty((5, len(start))),
    )
    run = Run.of(start, forcing, scale, rtol)
    ends = np.array([0, *forcing.kinks(), len(forcing.t) - 1], dtype=np.int64)
    is_done = _march_all(newton, run, ends, int(max_steps))
    return run.states if is_done and np.isfinite(run.states).all() else None
