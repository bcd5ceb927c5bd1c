"""What the runtime raises and warns of."""

import inspect
import warnings


class RomgenError(Exception):
    """A refusal. The message names the cause and the remedy."""


class ArgumentError(RomgenError, ValueError):
    """A refusal of an argument's value or shape."""


class OutOfRangeError(RomgenError):
    """The state left the region that the surrogate was built for, at `time` if in a run."""

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time


class RomgenWarning(UserWarning):
    """A result is returned, but it needs a caveat."""


class InputRangeWarning(RomgenWarning):
    """An input lies outside the range that the surrogate was built for."""


def warn_caller(message: str, category: type[Warning] = RomgenWarning) -> None:
    """Warn, naming the line that called into romgen, however deep inside it the cause is found."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        # An exported file holds the whole runtime under a name of its own.
        if package not in ("romgen", "surrogates") and frame.f_globals is not globals():
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
