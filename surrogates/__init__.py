"""The runtime for romgen's surrogates. It needs NumPy alone."""

from surrogates._errors import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning
from surrogates._files.loading import load, names
from surrogates._response import Response
from surrogates._surrogate import Surrogate

__all__ = [
    "InputRangeWarning",
    "OutOfRangeError",
    "Response",
    "RomgenError",
    "RomgenWarning",
    "Surrogate",
    "load",
    "names",
]
