"""What an export replaces, and the arguments that it refuses."""

import pytest
from synthetic import synthetic

import romgen

RELEASED_OPENINGS = {
    "rom.py": '"""A reduced-order model, written by romgen. It needs NumPy alone.\r\n',
    "rom.c": "/* A reduced-order model, written by romgen. Its header says how to call it.\n",
    "rom.h": "/* A reduced-order model in C99, written by romgen.\n",
}


@pytest.mark.parametrize(
    ("target", "name"), [("rom.py", "rom.py"), ("rom.c", "rom.c"), ("rom.c", "rom.h")]
)
def test_only_romgen_s_own_source_files_are_replaced(tmp_path, target, name):
    surrogate = synthetic()
    file = tmp_path / name
    mine = "// Tests of a reduced-order model, written by romgen.\n"
    file.write_text(mine)
    with pytest.raises(romgen.RomgenError, match=f"{name} exists"):
        romgen.export(surrogate, tmp_path / target)
    assert [path.read_text() for path in tmp_path.iterdir()] == [mine]

    romgen.export(surrogate, tmp_path / target, overwrite=True)
    exported = file.read_bytes()
    for earlier in (exported + b"\n", RELEASED_OPENINGS[name].encode(), b""):
        file.write_bytes(earlier)
        romgen.export(surrogate, tmp_path / target)
        assert file.read_bytes() == exported


@pytest.mark.parametrize(
    "slip",
    [
        {"path": None},
        {"path": 3},
        {"path": "a\0.c"},
        {"path": ""},
        {"path": "a" * 5000 + ".c"},
        {"plain": "False"},
        {"overwrite": "no"},
        {"fmi_version": [2, 3]},
        {"fmi_version": "3"},
    ],
)
def test_a_slip_is_refused(tmp_path, slip):
    with pytest.raises(romgen.RomgenError):
        romgen.export(synthetic(), **{"path": tmp_path / "rom.c"} | slip)
    assert not list(tmp_path.iterdir())


def test_an_fmi_version_is_not_silently_ignored(tmp_path):
    with pytest.warns(romgen.RomgenWarning, match="no effect on rom.npz"):
        romgen.export(synthetic(), tmp_path / "rom.npz", fmi_version=2)
