"""System objects as full models: python-control's, scipy.signal's, and (A, B, C, D)."""

from typing import Any

from romgen._model.python.source import FunctionSource
from romgen._model.systems.control import control_source, is_control_system
from romgen._model.systems.linear import is_linear_system, linear_source

__all__ = ["is_system", "system_source"]


def is_system(value: Any) -> bool:
    """Whether this is meant as a system, be it one that is refused."""
    return is_control_system(value) or is_linear_system(value)


def system_source(system: Any, unnamed: str = "system") -> FunctionSource:
    """The system's equations, starting from the zero state."""
    read = control_source if is_control_system(system) else linear_source
    return read(system, unnamed)
