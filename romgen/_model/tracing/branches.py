"""Following both sides of every `if` on the state.

The function is run once for each path through its tests, and the results are joined by `if_else`.
So the graph is the whole function, and not only the branch that the initial state takes.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

import casadi
from casadi import SX

from romgen._model.tracing.obstacles import refuse

MAX_PATHS = 256  # each is a run of the function, and n independent tests have 2ⁿ of them
_MAX_ENTRIES = 50_000  # in the results of all paths together, which take seconds to join
_MAX_TESTS = 100  # on one path; a loop that ends on a test of the state would go on for ever
# A branch for a range this narrow patches one point, as where a formula is 0/0. Its derivative is
# not that of the function around it, and fixed points often lie on such points.
_NARROW = 1e-5
_COMPARED_DEPTH = 6  # of two expressions, to tell that they are the same; the cost doubles with it
_NOT_NEGATIVE = (casadi.OP_FABS, casadi.OP_SQRT, casadi.OP_SQ, casadi.OP_HYPOT)
_SPECIAL_CASE = "treats one value of a state or an input as a special case"
_TOO_MANY = f"is among tests that give too many paths (at most {MAX_PATHS}); np.where has no limit"


@dataclass
class _Range:
    """What the tests so far imply: low ≤ quantity ≤ high."""

    quantity: SX
    low: float
    high: float = math.inf


class _Path:
    """One run of the function. Its first tests have the `forced` outcomes; the rest are true."""

    def __init__(self, forced: list[bool], max_forks: int) -> None:
        self.outcomes = list(forced)
        self.conditions: list[SX] = []
        self._max_tests = min(len(forced) + max_forks, _MAX_TESTS)
        self._ranges: list[_Range] = []

    def decide(self, condition: SX) -> bool:
        """The outcome of a test on this path."""
        if condition.is_constant():
            return bool(float(condition))
        operation = condition.op()
        if operation == casadi.OP_NOT:
            return not self.decide(condition.dep(0))
        if operation == casadi.OP_AND:
            return self.decide(condition.dep(0)) and self.decide(condition.dep(1))
        if operation == casadi.OP_OR:
            return self.decide(condition.dep(0)) or self.decide(condition.dep(1))
        if operation not in (casadi.OP_LT, casadi.OP_LE):
            refuse(_SPECIAL_CASE)
        return self._compare(condition)

    def _compare(self, condition: SX) -> bool:
        """The outcome of a < b or a ≤ b, which splits the range of some quantity in two."""
        known, threshold, true_below = self._as_threshold(condition.dep(0), condition.dep(1))
        threshold_is_below = (condition.op() == casadi.OP_LE) == true_below
        last_below = threshold if threshold_is_below else math.nextafter(threshold, -math.inf)
        if known.high <= last_below:
            return true_below
        if known.low > last_below:
            return not true_below
        narrowest = min(threshold - known.low, known.high - threshold)
        if narrowest <= _NARROW * max(1, abs(threshold)) < math.inf:
            refuse(_SPECIAL_CASE)
        outcome = self._fork(condition)
        if outcome == true_below:
            known.high = last_below
        else:
            known.low = math.nextafter(last_below, math.inf)
        return outcome

    def _as_threshold(self, smaller: SX, larger: SX) -> tuple[_Range, float, bool]:
        """A quantity's range, a number, and whether the test holds below that number."""
        if larger.is_constant():
            return self._range_of(smaller), float(larger), True
        if smaller.is_constant():
            return self._range_of(larger), float(smaller), False
        if reverse := self._known_range(larger - smaller):
            return reverse, 0.0, False
        return self._range_of(smaller - larger), 0.0, True

    def _known_range(self, quantity: SX) -> _Range | None:
        for known in self._ranges:
            if casadi.is_equal(known.quantity, quantity, _COMPARED_DEPTH):
                return known
        return None

    def _range_of(self, quantity: SX) -> _Range:
        known = self._known_range(quantity)
        if known is None:
            known = _Range(quantity, 0.0 if _is_magnitude(quantity) else -math.inf)
            self._ranges.append(known)
        return known

    def _fork(self, condition: SX) -> bool:
        position = len(self.conditions)
        if position == len(self.outcomes):
            if position >= self._max_tests:
                refuse(_TOO_MANY)
            self.outcomes.append(True)
        self.conditions.append(condition)
        return self.outcomes[position]


def _is_magnitude(quantity: SX, depth: int = _COMPARED_DEPTH) -> bool:
    """Whether its form shows that the quantity cannot be negative."""
    operation = quantity.op()
    if depth and operation == casadi.OP_IF_ELSE_ZERO:
        return _is_magnitude(quantity.dep(1), depth - 1)
    if depth and operation == casadi.OP_ADD:
        return all(_is_magnitude(quantity.dep(k), depth - 1) for k in range(2))
    return operation in _NOT_NEGATIVE


_path: ContextVar[_Path | None] = ContextVar("path", default=None)


def decide(condition: SX) -> bool:
    """The truth of a symbol, on the path that is being followed."""
    path = _path.get()
    if path is None:
        refuse("branches on the state")
    return path.decide(condition)


def over_all_paths(run: Callable[[], SX], size: int) -> SX:
    """The column of `size` entries that `run` gives, whichever way its tests go."""
    forks_left = min(MAX_PATHS, max(_MAX_ENTRIES // size, 4)) - 1

    def follow(forced: list[bool]) -> SX:
        nonlocal forks_left
        path = _Path(forced, forks_left)
        token = _path.set(path)
        try:
            value = run()
        finally:
            _path.reset(token)
        forks = range(len(forced), len(path.conditions))
        forks_left -= len(forks)
        for k in reversed(forks):
            otherwise = follow([*path.outcomes[:k], False])
            value = _joined(path.conditions[k], value, otherwise)
        return value

    return follow([])


def _joined(condition: SX, if_true: SX, if_false: SX) -> SX:
    """if_else, for those entries alone that the test changes."""
    condition, if_true, if_false = casadi.cse([condition, if_true, if_false])
    pairs = zip(casadi.vertsplit(if_true), casadi.vertsplit(if_false), strict=True)
    return casadi.vcat(
        [a if casadi.is_equal(a, b) else casadi.if_else(condition, a, b) for a, b in pairs]
    )
