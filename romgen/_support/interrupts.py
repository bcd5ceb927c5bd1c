"""Keeping Ctrl-C alive across calls into CasADi.

CasADi discards a KeyboardInterrupt that is raised while it converts an argument, and reports one
that is raised while CVODES runs as a failure of the solver. So the interrupt is recorded where
it is raised, in the signal handler, and raised again once CasADi has returned.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class _Recorder:
    """A signal handler that calls another, and remembers what it raised."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self.handler = handler
        self.raised: list[BaseException] = []

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as interrupt:
            self.raised[:] = [interrupt]
            raise

    def raise_again(self) -> None:
        if self.raised:
            raise self.raised.pop() from None


@contextmanager
def interruptible() -> Iterator[None]:
    """A block, or a function, that ends with the interrupt if one was raised inside it.

    Blocks may nest, and an inner one raises what an outer one has recorded. The program's own
    handler still decides what Ctrl-C does, and is put back afterwards. Only the main thread
    receives signals, so in any other this does nothing.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    recorder = handler if isinstance(handler, _Recorder) else _Recorder(handler)
    outermost = recorder is not handler
    try:
        if outermost:
            signal.signal(signal.SIGINT, recorder)
        recorder.raise_again()
        yield
    finally:
        if outermost and signal.getsignal(signal.SIGINT) is recorder:
            signal.signal(signal.SIGINT, handler)
        recorder.raise_again()
