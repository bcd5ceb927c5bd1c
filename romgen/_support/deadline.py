"""A limit on the time that a computation may take, checked wherever it reports progress."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

from surrogates import RomgenError
from surrogates._internal import ArgumentError

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(RomgenError):
    """The time ran out before there was a result."""

    def __init__(self, stage: str) -> None:
        super().__init__(
            f"The time limit ran out before there was a surrogate, in the stage {stage!r}. "
            "Give a longer `time_limit` (--time-limit)."
        )


def check_time_limit(seconds: Any) -> None:
    """Refuse a limit that is neither None nor a positive number."""
    is_number = isinstance(seconds, Real) and not isinstance(seconds, bool)
    if seconds is not None and not (is_number and seconds > 0):
        raise ArgumentError(f"time_limit is {seconds!r}. Give a positive number of seconds.")


def time_left() -> float:
    """Seconds until the deadline; infinite if there is none."""
    return _deadline.get() - time.monotonic()


@contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """Give the block this many seconds, or what is left of an enclosing limit if that is less."""
    own = math.inf if seconds is None else time.monotonic() + seconds
    token = _deadline.set(min(own, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def unlimited_time() -> Iterator[None]:
    """Let the block finish whatever the deadline: it is short, and any result needs it."""
    token = _deadline.set(math.inf)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline(stage: str) -> None:
    """Raise OutOfTimeError if the deadline has passed."""
    if time_left() < 0:
        raise OutOfTimeError(stage)
