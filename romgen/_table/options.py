"""What a user asks of a table."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from romgen._runs import InputRange, Range
from romgen._support import require_known, whole_number
from surrogates._internal import ArgumentError, check_flag

METHODS = ("collocation", "predictor-corrector", "asymptotic")


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `tabulate`, and what a fit that follows needs of the table."""

    input_range: InputRange | None = None
    band: Range | None = None
    dimension: int | None = None
    method: str = "collocation"
    order: int | None = None
    limits: Mapping[str, Range] | None = None
    modes: Sequence[int] | None = None
    strict: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    needs_manifold: bool = False  # as a surrogate with no lags does

    def __post_init__(self) -> None:
        require_known([str(self.method)], METHODS, "method")
        check_flag(self.strict, "strict")
        if self.order is not None and self.method != "asymptotic":
            raise ArgumentError(
                f'The method {self.method!r} has no order. Use method="asymptotic" with it.'
            )
        if self.dimension is not None:
            whole_number(self.dimension, "The dimension", 0)
        if self.modes is not None:
            if isinstance(self.modes, str | Mapping) or not isinstance(self.modes, Iterable):
                raise ArgumentError(f"modes is {self.modes!r}. Give a list of positions, like [0].")
            object.__setattr__(self, "modes", tuple(self.modes))
            if self.dimension is not None:
                raise ArgumentError("Both `modes` and `dimension` are given. Give one of them.")
        if self.method != "collocation" and (self.modes is not None or self.dimension == 0):
            raise ArgumentError(
                f"The method {self.method!r} follows the slowest modes. Give a dimension from 1 "
                'and no `modes`, or use method="collocation".'
            )
        if self.needs_manifold and self.omits_manifold:
            raise ArgumentError("With no manifold and no lags there is no state. Allow some lags.")

    @property
    def omits_manifold(self) -> bool:
        """Whether the user asked for dimension 0."""
        return self.dimension == 0 or self.modes == ()

    @property
    def leaves_modes_open(self) -> bool:
        """Whether the manifold, and whether to have one, is romgen's to choose."""
        return self.dimension is None and self.modes is None and self.method == "collocation"
