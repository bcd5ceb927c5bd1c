"""Raising a polynomial's degree until it is accurate enough, or a higher degree stops paying."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

Solution = TypeVar("Solution")


@dataclass(frozen=True)
class Approximation(Generic[Solution]):
    """What one degree gives. `on_target` says that no higher degree is needed."""

    solution: Solution
    error: float
    on_target: bool


@dataclass(frozen=True)
class Stagnation:
    """When to stop short of the target.

    Attributes
    ----------
    ratio
        A degree is stagnant if its error is not below this multiple of the lowest so far.
    patience
        The search ends after this many stagnant degrees in a row.
    only_below
        If given, a degree whose error is not below this never counts as stagnant.
    discard
        Whether a stagnant degree is passed over even if its error is the lowest.
    """

    ratio: float
    patience: int = 1
    only_below: float | None = None
    discard: bool = False

    def applies(self, error: float, lowest: float) -> bool:
        """Whether a degree with this error is stagnant."""
        counts = self.only_below is None or error < self.only_below
        return counts and not error < self.ratio * lowest


_UNLESS_UNDEFINED = Stagnation(ratio=math.inf)


def foreseen_degree(errors: Mapping[int, float], target: float) -> float:
    """Where the errors at rising degrees would reach the target, if they kept their latest rate."""
    (before, larger), (degree, error) = list(errors.items())[-2:]
    if not 0 < target < error < larger < math.inf:
        return degree if error <= target else math.inf
    return degree + (degree - before) * math.log(error / target) / math.log(larger / error)


def raise_degree(
    degrees: Iterable[int],
    approximate: Callable[[int, Solution | None], Approximation[Solution]],
    stagnation: Stagnation = _UNLESS_UNDEFINED,
) -> Approximation[Solution]:
    """Try the degrees in turn, and return the approximation with the lowest error.

    `approximate(degree, best)` is also given the best solution so far, from which it may start.
    By default the search goes on for as long as the error is finite and off target.
    """
    degrees = iter(degrees)
    best = approximate(next(degrees), None)
    latest = best
    stagnant_degrees = 0
    for degree in degrees:
        if latest.on_target or stagnant_degrees >= stagnation.patience:
            break
        latest = approximate(degree, best.solution)
        stagnant = stagnation.applies(latest.error, best.error)
        stagnant_degrees = stagnant_degrees + 1 if stagnant else 0
        if latest.error < best.error and not (stagnant and stagnation.discard):
            best = latest
    return best
