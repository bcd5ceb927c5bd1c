"""How a long computation tells whoever is watching where it is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from romgen._support.deadline import check_deadline

Watcher = Callable[[str, int, int], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report_progress(stage: str, done: int, total: int) -> None:
    """`done` of the `total` steps of `stage` are finished. This is where time runs out."""
    if watcher := _watcher.get():
        watcher(stage, done, total)
    if done < total:
        check_deadline(stage)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Send the block's progress to `watcher`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_watched() -> bool:
    """Whether anything shows the progress."""
    return _watcher.get() is not None
