"""Libraries that only some methods need."""

import importlib
from typing import Any

from surrogates._errors import RomgenError


def optional_library(name: str) -> Any:
    """The module, or a refusal that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise RomgenError(
            f"This method needs the package {name} ({error}). Install it: pip install {name}"
        ) from error
