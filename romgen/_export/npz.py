"""The archive that `surrogates.load` reads."""

import io
from pathlib import Path

from surrogates import Surrogate
from surrogates._internal import parts_of, replacing, write_parts


def archive_bytes(surrogate: Surrogate) -> bytes:
    """The contents of the .npz file."""
    buffer = io.BytesIO()
    write_parts(parts_of(surrogate), buffer)
    return buffer.getvalue()


def write_npz(surrogate: Surrogate, path: Path) -> None:
    """Write the archive."""
    with replacing(path) as temporary:
        temporary.write_bytes(archive_bytes(surrogate))
