"""The choice of a Levenberg-Marquardt step's damping, for any least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar


class _HasLoss(Protocol):
    loss: float


Trial = TypeVar("Trial", bound=_HasLoss)


@dataclass
class LevenbergMarquardt:
    """The damping falls after a good step, and rises after a bad one."""

    damping: float  # that the next step starts from
    least: float
    most: float
    fall: float
    rise: float
    most_kept: float  # of a damping that had to rise, for the next step

    def step(self, loss: float, trial_with: Callable[[float], Trial]) -> Trial | None:
        """The first trial that lowers the loss, with as little damping as that allows."""
        damping = self.damping
        while damping <= self.most:
            trial = trial_with(damping)
            if trial.loss < loss:
                is_first_try = damping == self.damping
                self.damping = (
                    max(damping / self.fall, self.least)
                    if is_first_try
                    else min(damping, self.most_kept)
                )
                return trial
            damping *= self.rise
        return None
