"""Letting a model file import the modules beside it, with no change to `sys.path`.

`sys.path` is shared by every thread. The finder here acts only for the code that asks for it.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_folder: ContextVar[str | None] = ContextVar("folder", default=None)


class _NeighbourFinder:
    """Looks in the current model file's folder, as Python looks in a script's."""

    def __init__(self) -> None:
        self.found: set[str] = set()

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        folder = _folder.get()
        if folder is None or path is not None:
            return None
        spec = PathFinder.find_spec(name, [folder])
        if spec is None:
            return None
        others = [finder for finder in sys.meta_path if finder is not self]
        is_plain_folder = spec.origin is None
        if is_plain_folder and any(finder.find_spec(name, None) for finder in others):
            return None  # a folder of data must not hide the installed package of its name
        self.found.add(name)
        return spec


_FINDER = _NeighbourFinder()


@contextmanager
def importing_from(folder: str) -> Iterator[None]:
    """Let the block, in this thread alone, import the modules in `folder`."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _FINDER)
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def current_folder() -> str | None:
    """The folder of the model file that this thread is running, if any."""
    return _folder.get()


def has_imported_neighbours() -> bool:
    """Whether any neighbour has been imported since they were last forgotten."""
    return bool(_FINDER.found)


def forget_neighbours() -> None:
    """Have the next file read its own neighbours, which may be edited or share a name."""
    for name in list(sys.modules):
        if name.partition(".")[0] in _FINDER.found:
            sys.modules.pop(name, None)
    _FINDER.found.clear()
