"""What a user asks of a fit."""

from dataclasses import dataclass
from typing import Any

from romgen._numerics import ACCURACY, TOLERANCE, check_tolerance
from romgen._support import whole_number
from surrogates._internal import ArgumentError, check_flag, real_number


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`."""

    lags: int | None = None
    estimator: Any = None
    state_map: bool | None = None
    tolerance: float = TOLERANCE
    accuracy: float = ACCURACY
    max_states: int | None = None

    def __post_init__(self) -> None:
        check_tolerance(self.tolerance)
        if self.lags is not None:
            whole_number(self.lags, "lags", 0, hint="Or give None, to have it chosen.")
        if self.max_states is not None:
            whole_number(self.max_states, "max_states", 1)
        if self.state_map is not None:
            check_flag(self.state_map, "state_map")
        if not 0 < real_number(self.accuracy, "accuracy") < 1:
            raise ArgumentError(
                f"accuracy is {self.accuracy!r}. Give an NRMSE between 0 and 1, such as 0.01."
            )

    def most_lags(self, n_independent: int, dimension: int, n_integrators: int) -> int:
        """How many lags there is room for, after a refusal if the options cannot all be met."""
        room = n_independent - dimension
        least = 0 if dimension or not room else 1
        if self.lags is not None and not least <= self.lags <= room:
            raise ArgumentError(
                f"lags is {self.lags}, but the surrogate needs a state, and may not have more than "
                f"the model's {n_independent}. Give a whole number from {least} to {room}, or None "
                "to have it chosen."
            )
        needed = dimension + n_integrators + (least if self.lags is None else self.lags)
        if self.max_states is None:
            return room
        if self.max_states < needed:
            raise ArgumentError(
                f"max_states is {self.max_states}, but the manifold, the lags and the integrators "
                f"need at least {needed}. Allow that many, or ask for fewer modes or outputs."
            )
        return min(room, self.max_states - dimension - n_integrators)
