import contextlib
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import of_form

import romgen
import surrogates
from surrogates import RomgenError
from surrogates._files.paths import replacing
from surrogates._files.storage import read_parts

FORMAT_1 = Path(__file__).parents[1] / "formats" / "surrogate-1.npz"

# What romgen 0.1 gave for the calls in the test below. Complex numbers are pairs.
RELEASED = {
    "surrogate-1.npz": {
        "y": [-0.37604140511, -0.26581646205],
        "state": [-0.21802385355, -0.22187524268],
        "psi": [-0.37609093949, 0.0],
        "x": [-0.37609093944, -0.28931273118],
        "i": [1.0000000004, 0.0],
        "plain": [-0.37606160725, -0.28927150474],
        "full": [-0.39489548641, -0.29712854797],
        "reduce": [-0.22892504622, 0.0],
    },
    "surrogate-1-oscillating.npz": {
        "y": [0.035301057168, 0.038508531121, -0.061734342845],
        "state": [-0.012549859126, -0.042155608977, -0.26166231938, -0.3003032985],
        "psi": [-0.046124334607, 0.05159906428],
        "x": [0.03690180963, 0.03690777866, -0.056217853767],
        "i": [0.40986245777, 0.006780902979],
        "plain": [0.036902460359, 0.036908429899, -0.056220552714],
        "full": [0.038746900111, 0.037904846555, -0.055048109666, -0.053439902602],
        "reduce": [-0.011099955186, -0.042901868788, 0.0, 0.0],
    },
}


@pytest.mark.parametrize("name", RELEASED)
def test_format_1_gives_the_release_s_numbers_and_can_be_exported_again(name, tmp_path):
    released = RELEASED[name]
    old = surrogates.load(FORMAT_1.with_name(name))
    for s in (old, surrogates.load(romgen.export(old, tmp_path / "new.npz"))):
        t = np.linspace(0, 12 / s.band[1], 25)
        u = s.nominal_input + 0.3 * np.ptp(*s.input_range.values()) * np.sin(np.mean(s.band) * t)
        response = s.simulate(t, u, tolerance=1e-12)
        psi = response.psi[-1]
        found = {
            "y": response.y[-1, :3],
            "state": response.state[-1],
            "psi": psi.view(float),
            "x": s.x(psi)[:3],
            "i": s.i(psi).ravel().view(float),
            "plain": s.plain().simulate(t, u, tolerance=1e-12).y[-1, :3],
            "reduce": s.reduce(released["full"]),
        }
        for key, values in found.items():
            assert values == pytest.approx(released[key], abs=1e-9), key


def test_a_pooled_error_is_not_passed_off_as_one_output_s():
    s = surrogates.load(FORMAT_1)
    assert np.isnan([*s.output_errors.values(), s.select("x2").output_errors["x2"]]).all()
    assert s.select("x2").expected_error == s.expected_error


def damaged_versions(array):
    """With an entry more or fewer along each axis, with another rank, and with bad entries."""
    for axis in range(array.ndim):
        yield np.insert(array, 0, 1, axis=axis)
        if array.shape[axis]:
            yield np.delete(array, 0, axis=axis)
    yield array[None]
    if array.size:
        yield np.full(array.shape, np.nan)
    if array.size and array.dtype.kind == "i":
        yield from (array - 10**6, array + 2**62, array + 0.5)


@pytest.mark.parametrize("name", ["integrator", "no manifold", "bends"])
def test_no_array_of_format_2_can_change_its_shape_or_leave_its_bounds(name, tmp_path):
    with np.load(romgen.export(of_form(name), tmp_path / "s.npz")) as archive:
        arrays = dict(archive)
    accepted = []
    for key in sorted(set(arrays) - {"header", "format_version"}):
        for damaged in damaged_versions(arrays[key]):
            np.savez(file := io.BytesIO(), **arrays | {key: damaged})
            with contextlib.suppress(RomgenError):
                read_parts(file, "file")
                accepted.append((key, damaged.shape[1:] == arrays[key].shape[1:]))
    # Nothing else depends on the number of faces or of seeds.
    assert set(accepted) <= {("region.normals", True), ("plain.isostables.seeds", True)}


@pytest.mark.parametrize(
    ("variable", "power"), [(0, -512), (3, -512), (1, -512)], ids=["in q", "in w", "in a lag"]
)
def test_a_file_may_hold_no_unknown_bend(variable, power, tmp_path):
    with np.load(romgen.export(of_form("bends"), tmp_path / "s.npz")) as archive:
        arrays = dict(archive)
    arrays["dynamics.rates.powers"][0, variable] = power
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(RomgenError, match="damaged"):
        surrogates.load(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    "change",
    [
        {"fastest_rate": 0},
        {"fastest_rate": None},
        {"accuracy.worst": -1},
        {"input_names": []},
        {"output_names": ["a"]},
        {"state_map.lags.n_unused": -1},
        {"state_map.lags.n_unused": 3},
        {"plain.isostables.psi.degree": 2},
        {"record.candidates": [[1]]},
        {"dynamics.rates.powers": [[1, 0, 0, 0]]},
    ],
    ids=str,
)
def test_a_damaged_header_of_format_2_is_refused(change, tmp_path):
    with np.load(romgen.export(of_form("integrator"), tmp_path / "s.npz")) as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | change)
    np.savez(tmp_path / "bad.npz", **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(RomgenError, match="damaged"):
        surrogates.load(tmp_path / "bad.npz")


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
        ({"format_version": np.array(3)}, "newer"),
        ({"format_version": np.array(0)}, "damaged"),
        ({"dynamics.flow.coefficients": np.zeros((1, 3))}, "wrong number of coefficients"),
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
