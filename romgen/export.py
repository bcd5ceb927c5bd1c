"""The choice of a target from a file's suffix."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

from romgen._export import write_c, write_fmu, write_npz, write_python
from surrogates import Surrogate
from surrogates._internal import ArgumentError

__all__ = ["export"]


def export(
    surrogate: Surrogate, path: str | os.PathLike[str], plain: bool = False, *, fmi_version: int = 3
) -> Path:
    """Write a surrogate in the form that the suffix of `path` names, and return the path.

    .npz  the file that `surrogates.load` reads
    .py   one Python file that needs NumPy alone; `name.surrogate` is the surrogate
    .c    C99, with a .h beside it
    .fmu  Model Exchange and Co-Simulation, in `fmi_version` 3 or 2

    `plain` leaves out the correction.
    """
    if not isinstance(surrogate, Surrogate):
        raise ArgumentError(
            f"Cannot export a {type(surrogate).__name__}. "
            "Give a Surrogate, from romgen.build or surrogates.load."
        )
    if fmi_version not in (2, 3):
        raise ArgumentError(f"The FMI version is {fmi_version!r}. Give the number 3 or 2.")
    path = Path(path)
    writers: dict[str, Callable[[Surrogate, Path], None]] = {
        ".npz": write_npz,
        ".py": write_python,
        ".c": write_c,
        ".fmu": functools.partial(write_fmu, version=int(fmi_version)),
    }
    if path.suffix.lower() not in writers:
        raise ArgumentError(
            f"Cannot tell what to write from the name {str(path)!r}. "
            f"End it with one of: {', '.join(writers)}."
        )
    writers[path.suffix.lower()](surrogate.plain() if plain else surrogate, path)
    return path
