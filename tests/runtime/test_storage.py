import contextlib
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import romgen
import surrogates
from surrogates import RomgenError
from surrogates._files.paths import replacing
from surrogates._files.storage import read_parts

FORMAT_1 = Path(__file__).parents[1] / "formats" / "surrogate-1.npz"


def test_a_surrogate_of_format_1_opens_whole(builtin):
    surrogate = surrogates.load(FORMAT_1)
    t = np.linspace(0, 100, 201)
    assert (surrogate.name, surrogate.output_names) == ("planar", ["x1", "x2"])
    assert surrogate.input_range == {"u": (-0.075, 0.075)} and surrogate.band == (0, 0.2)
    assert surrogate.x([1.0]) == pytest.approx([1, 1 / 0.8 - 2 / 0.9], abs=1e-6)
    assert surrogate.i([1.0]) == pytest.approx(1, abs=1e-6)
    run = t, 0.05 * np.sin(0.1 * t), surrogate.x([0.5])
    assert romgen.nrmse(surrogate.simulate(*run).y, builtin("planar").simulate(*run).y) < 0.002


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": np.array(2)}, "newer"),
        ({"dynamics.flow.coefficients": np.zeros((1, 3))}, "do not fit together"),
        ({"dynamics.flow.degrees": np.array([900, 1])}, "damaged"),
        ({"rest_output": np.array([np.nan, 0])}, "finite"),
        ({"nominal": np.array([{"a": 1}])}, "damaged"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, change, message):
    with np.load(FORMAT_1) as archive:
        np.savez(tmp_path / "bad.npz", **dict(archive) | change)
    with pytest.raises(RomgenError, match=message):
        surrogates.load(tmp_path / "bad.npz")


@settings(max_examples=150)
@given(st.floats(0, 0.9999), st.integers(1, 255), st.booleans())
def test_a_corrupted_file_is_refused_or_unharmed(where, flip, truncate):
    whole = FORMAT_1.read_bytes()
    at = int(where * len(whole))
    content = whole[:at] if truncate else whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :]
    with contextlib.suppress(RomgenError):
        parts = read_parts(io.BytesIO(content), "file")
        assert repr(parts) == repr(read_parts(io.BytesIO(whole), "file"))


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(RomgenError, match="goodwin, pendulum, planar, population"):
        surrogates.load("godwin")


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    (tmp_path / "kept").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "kept") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def with_member(path, name, content):
    with zipfile.ZipFile(FORMAT_1) as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            if member != name:
                target.writestr(member, source.read(member))
        target.writestr(name, content, zipfile.ZIP_DEFLATED)
    return path


def test_a_declared_size_is_checked_before_it_is_allocated(tmp_path):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, description)
    path = with_member(tmp_path / "bad.npz", "band.npy", header.getvalue() + bytes(16))
    with pytest.raises(RomgenError, match="damaged.*size that it declares"):
        surrogates.load(path)


def test_an_archive_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("surrogates._files.storage._ALWAYS_UNPACKED", 0)
    assert surrogates.load(FORMAT_1).name == "planar"
    with pytest.raises(RomgenError, match="damaged.*would unpack"):
        surrogates.load(with_member(tmp_path / "bad.npz", "band.npy", bytes(10**7)))


@pytest.mark.parametrize("degree", [10**5, 2**63 - 1])
def test_a_degree_that_would_exhaust_memory_is_refused(tmp_path, degree):
    change = {
        "isostables.psi.degrees": np.array([degree]),
        "isostables.psi.coefficients": np.zeros((2, 10**5 + 1)),
    }
    with np.load(FORMAT_1) as archive:
        np.savez(tmp_path / "bad.npz", **dict(archive) | change)
    with pytest.raises(RomgenError, match="damaged"):
        surrogates.load(tmp_path / "bad.npz")


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    with replacing("~/rom.npz") as temporary:
        temporary.write_bytes(FORMAT_1.read_bytes())
    assert (tmp_path / "rom.npz").is_file()
    assert surrogates.load("~/rom.npz").name == "planar"
