"""Test problems from control engineering, one plant a module.

The equations follow the source that each module cites. Several plants' numbers and citations have
not been checked against the originals, so these are not reproductions of published results.

Every module has the same attributes:

f               the right-hand side, dx/dt = f(x, u)
initial_state   a state near the operating point
states          the states' names
inputs          {name: nominal value}
outputs         the names of the states that are measured
ranges          {input: (low, high)}, the range to build for
hold            how long each level of a slow staircase lasts
limits          {state: (low, high)}, only where the inputs do not bound a state
"""

import importlib
import pkgutil
from types import ModuleType


def names() -> list[str]:
    """The names of the plants."""
    return [module.name for module in pkgutil.iter_modules(__path__)]


def load(name: str) -> ModuleType:
    """The module of one plant."""
    return importlib.import_module(f"{__name__}.{name}")
