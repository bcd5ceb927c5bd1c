"""Text files as editors, instruments and spreadsheets save them."""

import codecs
import os
import re

from surrogates import RomgenError
from surrogates._internal import user_path

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']([\w.-]{1,40})")
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh91", b"\xfd7zXZ")  # zip, gzip, bzip2 and xz
_HEAD_BYTES = 1000  # are enough to tell the width of the characters


def read_text(path: str | os.PathLike[str], max_bytes: int | None = None) -> str:
    """The file's text, with no byte-order mark and with every line ended by a line feed."""
    return decode_text(read_bytes(path, max_bytes), user_path(path).name)


def read_bytes(path: str | os.PathLike[str], max_bytes: int | None = None) -> bytes:
    """The contents of a file that a user names."""
    file = user_path(path)
    try:
        with file.open("rb") as stream:
            data = stream.read(-1 if max_bytes is None else max_bytes + 1)
    except FileNotFoundError:
        raise RomgenError(f"There is no file {file}. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise RomgenError(f"Cannot read {file}: {reason}. Give a readable file.") from None
    if max_bytes is not None and len(data) > max_bytes:
        raise RomgenError(
            f"{file.name} is larger than the limit of {max_bytes / 1e6:g} MB. "
            "Check that it is the right file."
        )
    return data


def decode_text(data: bytes, name: str) -> str:
    """`read_text` for bytes that are already in hand; `name` is what a refusal calls them."""
    if data.startswith(_ARCHIVES):
        raise RomgenError(f"{name} is a compressed archive. Unpack it, or save it as plain text.")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        text = text.lstrip("\ufeff").rstrip("\0\x1a")  # padding, and DOS's end-of-file mark
        if "\0" not in text:
            return re.sub(r"\r\r\n|\r\n?", "\n", text)
    raise RomgenError(f"{name} is not text, or it is damaged. Save it as plain text, in UTF-8.")


def _encodings(data: bytes) -> list[str]:
    """What the bytes may be, likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    # In UTF-16 or UTF-32, mostly ASCII text has a zero in at least every other byte.
    head = data[:_HEAD_BYTES].rstrip(b"\0")
    zeros = max(head[0::2].count(0), head[1::2].count(0))
    if zeros > len(head) / 4:
        order = "be" if data.startswith(b"\0") else "le"
        return [f"utf-32-{order}", f"utf-16-{order}"]
    if data.startswith(codecs.BOM_UTF8):
        return ["utf-8"]
    # An editor that saves in another encoding often leaves the declaration, so UTF-8 comes first.
    declared = _XML_ENCODING.match(data)
    if declared and b"utf" not in declared[1].lower():
        return ["utf-8", declared[1].decode(), "cp1252", "latin-1"]
    return ["utf-8", "cp1252", "latin-1"]
