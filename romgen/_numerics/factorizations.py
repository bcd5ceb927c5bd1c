"""Large dense factorisations in blocks, which share the cores. The blocks do not depend on those.

LAPACK is called directly, since SciPy's own calls copy their blocks and hold up other threads.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from romgen._support import on_spare_cores

_TILE = 320  # rows and columns of a Cholesky factorisation that are taken together
_PANEL = 96  # the same for the columns of a QR factorisation
_REFLECTORS = 48  # that are applied at once within a panel, where the work is slower


@functools.cache
def _routine(name: str) -> Any:
    """A routine that SciPy offers to compiled code."""
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    capsule = ctypes.py_object(capsules[name])
    api = ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule)))


def _call(name: str, *arguments: Any) -> None:
    """Pass the arguments as Fortran does. A matrix lies by columns, and its stride goes with it."""
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            passed.append(ctypes.c_void_p(value.ctypes.data))
            if value.ndim == 2:
                stride = max(value.strides[1] // value.itemsize, len(value))
                passed.append(ctypes.byref(ctypes.c_int(stride)))
        elif isinstance(value, bytes):
            passed.append(value)
        else:
            kind = ctypes.c_double if isinstance(value, float) else ctypes.c_int
            passed.append(ctypes.byref(kind(value)))
    _routine(name)(*passed)


def _blocks(start: int, stop: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def cholesky_in_place(matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle with L, where matrix = L Lᵀ. False if it is not definite."""
    assert matrix.flags.f_contiguous and matrix.dtype == float
    tiles = _blocks(0, len(matrix), _TILE)
    status = np.zeros(1, dtype=np.intc)

    def divide(pivot: slice, rows: slice) -> None:
        block = matrix[rows, pivot]
        _call("dtrsm", b"R", b"L", b"T", b"N", *block.shape, 1.0, matrix[pivot, pivot], block)

    def update(pivot: slice, columns: slice) -> None:
        own = matrix[columns, pivot]
        _call("dsyrk", b"L", b"N", *own.shape, -1.0, own, 1.0, matrix[columns, columns])
        below = matrix[columns.stop :, pivot]
        if len(below):
            target = matrix[columns.stop :, columns]
            _call("dgemm", b"N", b"T", len(below), *own.shape, -1.0, below, own, 1.0, target)

    for k, pivot in enumerate(tiles, 1):
        _call("dpotrf", b"L", pivot.stop - pivot.start, matrix[pivot, pivot], status)
        if status[0]:
            return False
        on_spare_cores(functools.partial(divide, pivot), tiles[k:])
        on_spare_cores(functools.partial(update, pivot), tiles[k:])
    return True


def annul_rows(top: np.ndarray, rows: np.ndarray) -> None:
    """Reflect the rows into `top`, whose first columns are an upper triangle and stay one.

    That is a QR factorisation of the two together. Both are overwritten.
    """
    assert top.flags.f_contiguous and rows.flags.f_contiguous and top.shape[1] == rows.shape[1]
    assert top.dtype == rows.dtype and top.dtype.char in "dD"
    prefix, adjoint = ("z", b"C") if np.iscomplexobj(top) else ("d", b"T")
    n, n_columns = top.shape
    panels = _blocks(0, n, _PANEL)
    mixing = np.zeros((_REFLECTORS, n), top.dtype, order="F")  # T of each group of reflectors

    def room(columns: slice) -> tuple[np.ndarray, np.ndarray]:
        width = columns.stop - columns.start
        return np.empty(_REFLECTORS * width, top.dtype), np.zeros(1, dtype=np.intc)

    def factorize(panel: slice) -> None:
        width = panel.stop - panel.start
        sizes = len(rows), width, 0, min(_REFLECTORS, width)
        arrays = top[panel, panel], rows[:, panel], mixing[:, panel]
        _call(prefix + "tpqrt", *sizes, *arrays, *room(panel))

    def reflect(panel: slice, columns: slice) -> None:
        width = panel.stop - panel.start
        sizes = len(rows), columns.stop - columns.start, width, 0, min(_REFLECTORS, width)
        arrays = rows[:, panel], mixing[:, panel], top[panel, columns], rows[:, columns]
        _call(prefix + "tpmqrt", b"L", adjoint, *sizes, *arrays, *room(columns))
        if columns.start == panel.stop < n:  # the next panel need not wait for the other columns
            factorize(columns)

    factorize(panels[0])
    for k, panel in enumerate(panels, 1):
        later = panels[k:] + _blocks(n, n_columns, 2 * _PANEL)
        on_spare_cores(functools.partial(reflect, panel), later)
