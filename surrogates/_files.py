"""Writing a file so that a failure leaves the earlier one intact."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from surrogates._errors import RomgenError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds."""
    target = Path(path)
    temporary = target.parent / f".{os.urandom(6).hex()}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = (
            "Free some space, or write elsewhere." if is_full else "Choose a writable file name."
        )
        raise RomgenError(f"Cannot write {target}: {error.strerror or error}. {remedy}") from error
