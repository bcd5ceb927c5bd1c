"""A user's function in a form that can be sent to a worker process."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import cloudpickle

from romgen._model.python.neighbours import current_folder, importing_from
from romgen._support import UnsendableError

# While a model file runs, this collects the functions that it hands over.
collected: ContextVar[list["PicklableFunction"] | None] = ContextVar("collected", default=None)


class PicklableFunction:
    """Is pickled by value where it can be, and otherwise by `reload`, which runs its file again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.folder = current_folder()  # of its model file, for an import inside the function
        self.reload: Callable[[], PicklableFunction] | None = None
        self.by_value = True
        if (functions := collected.get()) is not None:
            functions.append(self)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except ModuleNotFoundError:
            if self.folder is None:
                raise
        with importing_from(self.folder):
            return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        reason = ""
        if self.by_value:
            try:
                return _unpickled, (cloudpickle.dumps(self.function), self.folder)
            except Exception as error:  # a compiled library's handle, a lock, an open file
                reason = str(error)
        if self.reload is not None:
            return self.reload, ()
        # A traced model never calls its function again, so the refusal waits for a call.
        return PicklableFunction, (partial(_raise_unpicklable, reason),)


def _unpickled(data: bytes, folder: str | None) -> PicklableFunction:
    function = PicklableFunction(cloudpickle.loads(data))
    function.folder = folder
    return function


def _raise_unpicklable(reason: str, *arguments: Any) -> NoReturn:
    raise UnsendableError(
        f"The model's function cannot be sent to another process ({reason}). Load it as "
        "file.py:name, or build without a cluster."
    )
