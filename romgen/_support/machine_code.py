"""Compiling an inner loop."""

from collections.abc import Callable
from typing import Any

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """The function as Numba's machine code, which is cached on disk and lets other threads run."""
    import numba

    options = _OPTIONS | {"fastmath": {"contract"}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(function, **options)


def subroutine(function: Callable[..., Any]) -> Any:
    """A function for `compiled` ones to call, which makes no array. Its sums are in any order.

    It counts no references and has no entry from Python, so it is quicker to compile and to call.
    """
    from numba.extending import register_jitable

    return register_jitable(**_OPTIONS, fastmath={"contract", "reassoc"}, _nrt=False)(function)
