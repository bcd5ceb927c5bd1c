"""What the runtime raises and warns of."""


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
