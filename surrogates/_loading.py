"""Opening a surrogate by name or by path."""

import os
from pathlib import Path

from surrogates._errors import RomgenError
from surrogates._storage import read_parts
from surrogates._surrogate import Surrogate

_SHIPPED = Path(__file__).with_name("shipped")


def names() -> list[str]:
    """The shipped surrogates."""
    return sorted(path.stem for path in _SHIPPED.glob("*.npz"))


def load(source: str | os.PathLike[str]) -> Surrogate:
    """A shipped surrogate by its name, or the one in an .npz file."""
    path = _SHIPPED / f"{source}.npz" if source in names() else Path(os.path.expanduser(source))
    try:
        with path.open("rb") as file:
            return Surrogate(read_parts(file, str(source)))
    except OSError as error:
        raise RomgenError(
            f"Cannot open the surrogate {str(source)!r}: {error.strerror}. "
            f"Give the path of an .npz file, or one of: {', '.join(names())}."
        ) from error
