"""The runtime for romgen's surrogates. It needs NumPy alone."""

import importlib
from typing import TYPE_CHECKING, Any

from surrogates._errors import InputRangeWarning, OutOfRangeError, RomgenError, RomgenWarning

if TYPE_CHECKING:
    from surrogates._files.loading import load, names
    from surrogates._response import Response
    from surrogates._surrogate import Surrogate

# Imported on first use, so that a program that only names the errors does not wait for NumPy.
_DEFERRED = {
    "Response": "surrogates._response",
    "Surrogate": "surrogates._surrogate",
    "load": "surrogates._files.loading",
    "names": "surrogates._files.loading",
}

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


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name in _DEFERRED:
            return getattr(importlib.import_module(_DEFERRED[name]), name)
        raise AttributeError(f"module 'surrogates' has no attribute {name!r}")
