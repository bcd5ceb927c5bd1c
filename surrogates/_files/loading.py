"""Opening a surrogate by name or by path."""

import os
from pathlib import Path

from surrogates._errors import RomgenError
from surrogates._files.paths import user_path
from surrogates._files.storage import read_parts
from surrogates._surrogate import Surrogate

_SHIPPED = Path(__file__).parents[1] / "shipped"


def names() -> list[str]:
    """List the surrogates that come with romgen.

    Returns
    -------
    list of str
        The names that `load` takes, in alphabetical order.

    Examples
    --------
    >>> import surrogates
    >>> surrogates.names()
    ['goodwin', 'pendulum', 'planar', 'population', 'shaw-pierre']
    """
    return sorted(path.stem for path in _SHIPPED.glob("*.npz"))


def load(source: str | os.PathLike[str]) -> Surrogate:
    """Open a shipped surrogate, or one that was exported to an ``.npz`` file.

    The file holds numbers and text only, so opening it runs no code.

    Parameters
    ----------
    source : str or path-like
        One of `names()`, or the path of the file. A leading ``~`` is the home folder.

    Returns
    -------
    Surrogate

    Raises
    ------
    RomgenError
        If the file cannot be opened, is damaged, or was written in a newer format.

    Examples
    --------
    >>> import surrogates
    >>> surrogate = surrogates.load("planar")
    >>> surrogate.input_names, surrogate.output_names
    (['u'], ['x1', 'x2'])
    """
    is_shipped = isinstance(source, str) and source in names()
    path = _SHIPPED / f"{source}.npz" if is_shipped else user_path(source)
    try:
        with path.open("rb") as file:
            return Surrogate(read_parts(file, str(source)))
    except OSError as error:
        raise RomgenError(
            f"Cannot open the surrogate {str(source)!r}: {error.strerror}. "
            f"Give the path of an .npz file, or one of: {', '.join(names())}."
        ) from error
