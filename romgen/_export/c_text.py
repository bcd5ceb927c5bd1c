"""Numbers and users' text, written as C."""

import re
import string
from collections.abc import Sequence
from importlib import resources

import numpy as np

from romgen._export.names import ascii_words

_LONGEST_LITERAL = 4000  # C99 promises 4095 characters
_FLOATS_PER_LINE = 4
_INTEGERS_PER_LINE = 16


def from_template(file: str, **fields: object) -> str:
    """A file of templates/, with each $field filled in."""
    text = (resources.files("romgen._export") / "templates" / file).read_text("utf-8")
    return string.Template(text).substitute(fields)


def c_identifier(text: str) -> str:
    """A prefix for the names that a file defines."""
    name = ascii_words(text) or "model"
    return f"model_{name}" if name[0].isdigit() else name


def c_comment(text: str) -> str:
    """The text in quotes, in ASCII, with nothing that ends a comment or forms a trigraph."""
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda m: f"\\x{ord(m[0]):02x}", ascii(text))


def _initialiser(data: bytes) -> str:
    if len(data) > _LONGEST_LITERAL:
        return "{" + ", ".join(f"'\\{byte:03o}'" for byte in data) + "}"
    plain = (chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in data)
    return '"' + "".join(plain) + '"'


def c_strings(name: str, texts: Sequence[str]) -> str:
    """A table of UTF-8 strings. It holds no pointers, so it can live in read-only memory."""
    encoded = [text.encode("utf-8", "replace") for text in texts]
    rows = "".join(f"    {_initialiser(data)},\n" for data in encoded)
    return f"static const char {name}[{len(texts)}][{max(map(len, encoded)) + 1}] = {{\n{rows}}};"


def _braces(values: np.ndarray, indent: str) -> str:
    """repr gives the shortest digits that read back as the same double."""
    if values.ndim == 0:
        return repr(values.item())
    inner = indent + "    "
    if values.ndim > 1:
        lines = [_braces(row, inner) for row in values]
    else:
        items = list(map(repr, values.tolist()))
        count = _FLOATS_PER_LINE if values.dtype.kind == "f" else _INTEGERS_PER_LINE
        lines = [", ".join(items[k : k + count]) for k in range(0, len(items), count)]
        if len(lines) == 1:
            return f"{{{lines[0]}}}"
    return "{\n" + "".join(f"{inner}{line},\n" for line in lines) + indent + "}"


def c_constant(name: str, values: np.ndarray | float, kind: str = "double") -> str:
    """A constant number or array. C has no empty array, so zeros stand in for one."""
    array = np.asarray(values)
    if not array.size:
        array = np.zeros(np.maximum(array.shape, 1), dtype=array.dtype)
    shape = "".join(f"[{length}]" for length in array.shape)
    return f"static const {kind} {name}{shape} = {_braces(array, '')};"
