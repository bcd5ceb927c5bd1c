"""Decoding files."""

import pytest

from romgen import RomgenError
from romgen._support.text import read_text

ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252"


@pytest.mark.parametrize("encoding", ENCODINGS.split())
def test_encodings_and_line_ends(tmp_path, encoding):
    (tmp_path / "f").write_bytes("µ € 1\r\ntwo\rthree\n".encode(encoding))
    assert read_text(tmp_path / "f") == "µ € 1\ntwo\nthree\n"


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\x89HDF\r\n\x1a\n\0\x01\x02\x03", "not text"),
        (b"\xff\xfea\0b", "damaged"),
        (b"a" * 99, "limit"),
    ],
)
def test_refusals(tmp_path, data, reason):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(RomgenError, match=reason):
        read_text(tmp_path / "f", max_bytes=50)
    with pytest.raises(RomgenError, match="Cannot read"):
        read_text(tmp_path)
