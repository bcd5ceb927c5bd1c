"""The choice of a target from a file's suffix."""

import os
from pathlib import Path

from romgen.export._npz import write_npz
from romgen.export._python import write_python
from surrogates import Surrogate
from surrogates._errors import ArgumentError


def export(surrogate: Surrogate, path: str | os.PathLike[str], plain: bool = False) -> Path:
    """Write a surrogate in the form that the suffix of `path` names, and return the path.

    .npz  the file that `surrogates.load` reads
    .py   one Python file that needs NumPy alone; `name.surrogate` is the surrogate

    `plain` leaves out the correction.
    """
    if not isinstance(surrogate, Surrogate):
        raise ArgumentError(
            f"Cannot export a {type(surrogate).__name__}. "
            "Give a Surrogate, from romgen.build or surrogates.load."
        )
    path = Path(path)
    writers = {".npz": write_npz, ".py": write_python}
    if path.suffix.lower() not in writers:
        raise ArgumentError(
            f"Cannot tell what to write from the name {str(path)!r}. "
            f"End it with one of: {', '.join(writers)}."
        )
    writers[path.suffix.lower()](surrogate.plain() if plain else surrogate, path)
    return path
