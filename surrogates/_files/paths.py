"""A user's path, and writing a file so that a failure leaves the earlier one intact."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from surrogates._errors import ArgumentError, RomgenError


def user_path(path: Any) -> Path:
    """`path` with a leading ~ expanded, or a refusal of what cannot name a file."""
    try:
        text = os.fsdecode(path)
    except TypeError:
        raise ArgumentError(
            f"The file name is a {type(path).__name__}. Give a string or a pathlib.Path."
        ) from None
    if "\0" in text:
        raise ArgumentError(f"The file name {text!r} holds a null character. Remove it.")
    return Path(os.path.expanduser(text))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds."""
    target = user_path(path)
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
