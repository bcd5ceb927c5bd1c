import shutil
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.build import build_platform_binary
from fmpy.validation import validate_fmu
from synthetic import synthetic
from targets import STRICT, needs_compiler, run_fmu

import romgen

pytestmark = needs_compiler

T = np.arange(21) / 2
U = 2 + 0.4 * np.sin(T)[:, None]
S = synthetic(name='<a href="x">&\x01', inputs=["r.k <ü>\n"], outputs=["time", "q1"])


@pytest.fixture(scope="module", params=[2, 3])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def path(version, tmp_path_factory):
    return romgen.export(S, tmp_path_factory.mktemp("fmu") / "my model.fmu", fmi_version=version)


def export_sources(s, path, version, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(romgen.RomgenWarning, match="no binary"):
        patch.setenv("CC", "no-such-compiler")
        return romgen.export(s, path, fmi_version=version)


def started(folder):
    fmu = fmpy.instantiate_fmu(str(folder), fmpy.read_model_description(folder), "CoSimulation")
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu


def test_names_stay_text_and_distinct(path, version):
    assert validate_fmu(str(path)) == []
    description = fmpy.read_model_description(path)
    assert (description.fmiVersion, description.modelName) == (f"{version}.0", '<a href="x">&_')
    names = [variable.name for variable in description.modelVariables]
    assert names[:5] == ["time", "r.k <ü>_", "time_2", "q1", "q1_2"]


@pytest.mark.skipif(not shutil.which("cmake"), reason="FMPy compiles with CMake")
def test_fmpy_compiles_the_sources(version, tmp_path, monkeypatch):
    archive = export_sources(S, tmp_path / "rom.fmu", version, monkeypatch)
    folder = fmpy.extract(archive, tmp_path / "unpacked")
    assert not Path(folder, "binaries").exists()
    build_platform_binary(folder)
    y = run_fmu(folder, "CoSimulation", T, U)
    assert y == pytest.approx(S.simulate(T, U, hold=True).y, abs=1e-8)


def test_every_function_has_the_standard_s_signature_and_takes_a_prefix(path, version, tmp_path):
    sources = Path(fmpy.extract(path, tmp_path), "sources")
    header = Path(fmpy.__file__).parent / "c-code" / f"fmi{version}Functions.h"
    for options, prefix in (
        (["-include", header], ""),
        ([f"-DFMI{version}_FUNCTION_PREFIX=p_"], "p_"),
    ):
        subprocess.run([*STRICT, *options, "-c", f"fmi{version}.c"], cwd=sources, check=True)
        symbols = subprocess.check_output(["nm", "-g", sources / f"fmi{version}.o"], text=True)
        assert symbols.count(f"{prefix}fmi{version}") == {2: 44, 3: 75}[version]


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
def test_leaving_the_region_is_an_error_and_leaving_the_range_a_warning(path, kind):
    messages = []
    options = {"logger": lambda *arguments: messages.append(arguments[-1].decode())}
    with pytest.raises(fmpy.fmi1.FMICallException):
        run_fmu(path, kind, T, np.full((21, 1), 30), **options)
    assert len(messages) == 2
    assert "outside the range" in messages[0] and "left its region" in messages[1]
    with pytest.raises(fmpy.fmi1.FMICallException):
        run_fmu(path, kind, T, np.full((21, 1), np.nan), **options)
    assert "not a usable number" in messages[2]


def test_a_run_starts_from_a_given_state(path):
    y = run_fmu(path, "CoSimulation", T, U, start_values={"q2": 0.5})
    assert y == pytest.approx(S.simulate(T, U, hold=True, state=[0, 0.5, 0]).y, abs=1e-7)


def test_a_saved_state_restores_the_run(path, version, tmp_path):
    fmu = started(fmpy.extract(path, tmp_path))
    get, put = (fmu.getFloat64, fmu.setFloat64) if version == 3 else (fmu.getReal, fmu.setReal)
    word = "State" if version == 3 else "state"
    put([1], [2.4])
    fmu.doStep(0, 1)
    saved = getattr(fmu, f"getFMU{word}")()
    before = get([0, 2, 3])
    data = getattr(fmu, f"serializeFMU{word}")(saved)
    getattr(fmu, f"freeFMU{word}")(saved)
    fmu.doStep(1, 1)
    assert get([0, 2, 3]) != before
    read = fmu.deserializeFMUState if version == 3 else fmu.deSerializeFMUstate
    getattr(fmu, f"setFMU{word}")(read(data))
    assert get([0, 2, 3]) == before
    fmu.reset()
    assert get([1, 2, 3]) == [2, 10, -1]
    fmu.freeInstance()


def test_only_outputs_with_feedthrough_depend_on_the_input(version, tmp_path, monkeypatch):
    def direct(s):
        archive = export_sources(s, tmp_path / "rom.fmu", version, monkeypatch)
        outputs = fmpy.read_model_description(archive).outputs
        return [any(v.causality == "input" for v in output.dependencies) for output in outputs]

    assert direct(S) == [False, True]
    assert direct(S.without_feedthrough()) == [False, False]


def test_fmi_2_joins_samples_given_the_input_s_slope(tmp_path):
    folder = fmpy.extract(romgen.export(S, tmp_path / "rom.fmu", fmi_version=2), tmp_path / "rom")
    fmu = started(folder)
    fmu.setRealInputDerivatives([1], [1], [0.05])
    fmu.doStep(0, 10)
    assert fmu.getReal([2, 3]) == pytest.approx(S.simulate([0, 10], [2, 2.5]).y[-1], abs=1e-8)
    fmu.freeInstance()


def test_another_version_is_refused(tmp_path):
    with pytest.raises(romgen.RomgenError, match="3 or 2"):
        romgen.export(S, tmp_path / "rom.fmu", fmi_version=1)
