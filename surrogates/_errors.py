"""What the runtime raises and warns of."""

import inspect
import warnings

BUILD_WIDER = "build the surrogate again for a wider input range or band"


class RomgenError(Exception):
    """A refusal. The message names the cause and the remedy.

    Examples
    --------
    >>> import surrogates
    >>> try:
    ...     surrogates.load("planar").select("x3")
    ... except surrogates.RomgenError as error:
    ...     print(error)
    Unknown output 'x3'. Choose from: x1, x2.
    """


class ArgumentError(RomgenError, ValueError):
    """A refusal of an argument's value or shape."""


class OutOfRangeError(RomgenError):
    """A state lies outside the region that the surrogate was built for.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    time : float, optional
        When a run left the region.

    Attributes
    ----------
    time : float or None
        When the run left the region, or None if the state was not part of a run.

    Examples
    --------
    >>> import surrogates
    >>> surrogate = surrogates.load("planar")
    >>> try:
    ...     surrogate.simulate([3, 4], state=[5] * surrogate.n_states)
    ... except surrogates.OutOfRangeError as error:
    ...     print(error.time)
    3.0
    """

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time


class RomgenWarning(UserWarning):
    """A result is returned, but it needs a caveat.

    Examples
    --------
    To stop at any caveat, turn the warnings into errors:

    >>> import warnings
    >>> import surrogates
    >>> with warnings.catch_warnings(action="error", category=surrogates.RomgenWarning):
    ...     response = surrogates.load("planar").simulate([0, 1], 0.01)
    """


class InputRangeWarning(RomgenWarning):
    """An input lies outside the range or the band that the surrogate was built for.

    The result is still computed, but the surrogate's `expected_error` does not apply to it.

    Examples
    --------
    >>> import warnings
    >>> import surrogates
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     response = surrogates.load("planar").simulate([0, 1], 0.1)
    >>> caught[0].category.__name__
    'InputRangeWarning'
    """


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
