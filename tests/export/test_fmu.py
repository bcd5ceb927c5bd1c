import os
import shutil
import struct
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import casadi
import fmpy
import numpy as np
import pytest
from attrs import asdict
from fmpy.model_description import BaseUnit
from fmpy.validation import validate_fmu
from synthetic import synthetic
from targets import STRICT, needs_compiler, run_fmu
from typer.testing import CliRunner

import romgen
from romgen._export.binaries import NoBinaryError, platforms_of
from romgen._support import Unit, Units
from romgen.cli import app
from surrogates import Surrogate
from surrogates._internal import parts_of

pytestmark = needs_compiler

MINGW = "x86_64-w64-mingw32-gcc"
HEADERS = Path(fmpy.__file__).parent / "c-code"
N_FUNCTIONS = {2: 44, 3: 75}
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


def started(folder, **options):
    description = fmpy.read_model_description(folder)
    fmu = fmpy.instantiate_fmu(str(folder), description, "CoSimulation", **options)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu


def test_names_stay_text_and_distinct(path, version):
    assert validate_fmu(str(path)) == []
    description = fmpy.read_model_description(path)
    assert (description.fmiVersion, description.modelName) == (f"{version}.0", '<a href="x">&_')
    names = [variable.name for variable in description.modelVariables]
    assert (names.pop(0) == "time") if version == 3 else ("time" not in names)
    assert names[:4] == ["r.k <ü>_", "time_2", "q1", "q1_2"]
    assert [each.variable.derivative.name for each in description.derivatives] == names[3:6]
    assert [each.variable.name for each in description.outputs] == names[1:3]


def test_fmpy_compiles_the_sources(version, tmp_path, monkeypatch):
    archive = export_sources(S, tmp_path / "rom.fmu", version, monkeypatch)
    assert fmpy.supported_platforms(archive) == ["c-code"]
    command = [sys.executable, "-m", "fmpy", "compile", "--all-warnings", "--warning-as-error"]
    scripts = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # FMPy's own CMake
    subprocess.run([*command, archive], env=os.environ | {"PATH": scripts}, check=True)
    y = run_fmu(archive, "CoSimulation", T, U)
    assert y == pytest.approx(S.simulate(T, U, hold=True, tolerance=1e-10).y, abs=1e-8)


def test_every_function_has_the_standard_s_signature_and_takes_a_prefix(path, version, tmp_path):
    sources = Path(fmpy.extract(path, tmp_path), "sources")
    override = f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX"
    for options, prefix in (
        ([], "my_model_"),
        ([override], ""),
        ([override, f"-I{HEADERS}"], ""),
        ([override, f"-DFMI{version}_ACTUAL_FUNCTION_PREFIX=q_"], "q_"),
        ([f"-DFMI{version}_FUNCTION_PREFIX=p_"], "p_"),
    ):
        subprocess.run([*STRICT, *options, "-c", f"fmi{version}.c"], cwd=sources, check=True)
        symbols = subprocess.check_output(["nm", "-g", sources / f"fmi{version}.o"], text=True)
        assert symbols.count(f" {prefix}fmi{version}") == N_FUNCTIONS[version]


# Steps one FMU for a time unit with u = 2.4, and prints its first output.
STATIC_RUN = {
    2: """{
    void *P_fmi2Instantiate(const char *, int, const char *, const char *, const void *, int, int);
    int P_fmi2SetReal(void *, const unsigned *, size_t, const double *);
    int P_fmi2GetReal(void *, const unsigned *, size_t, double *);
    int P_fmi2DoStep(void *, double, double, int);
    void *callbacks[5] = {0}, *c = P_fmi2Instantiate("", 1, "TOKEN", "", callbacks, 0, 0);
    if (P_fmi2SetReal(c, &in, 1, &u) || P_fmi2DoStep(c, 0, 1, 1) || P_fmi2GetReal(c, &out, 1, &y))
        return 1;
    printf("%.17g ", y);
}""",
    3: """{
    void *P_fmi3InstantiateCoSimulation(const char *, const char *, const char *, bool, bool, bool,
                                        bool, const unsigned *, size_t, void *, void *, void *);
    int P_fmi3SetFloat64(void *, const unsigned *, size_t, const double *, size_t);
    int P_fmi3GetFloat64(void *, const unsigned *, size_t, double *, size_t);
    int P_fmi3DoStep(void *, double, double, bool, bool *, bool *, bool *, double *);
    void *c = P_fmi3InstantiateCoSimulation("", "TOKEN", "", 0, 0, 0, 0, 0, 0, 0, 0, 0);
    bool flag;
    if (P_fmi3SetFloat64(c, &in, 1, &u, 1) || P_fmi3DoStep(c, 0, 1, 1, &flag, &flag, &flag, &y) ||
        P_fmi3GetFloat64(c, &out, 1, &y, 1))
        return 1;
    printf("%.17g ", y);
}""",
}


def test_two_fmus_link_into_one_program(version, tmp_path):
    models = {"first": S, "second": synthetic((-0.5,))}
    program = "#include <stdbool.h>\n#include <stdio.h>\nint main(void) {\n"
    program += "unsigned in = 1, out = 2; double u = 2.4, y;\n"
    for name, surrogate in models.items():
        archive = romgen.export(
            surrogate, tmp_path / f"{name}.fmu", fmi_version=version, compilers=[]
        )
        fmpy.extract(archive, tmp_path / name)
        token = fmpy.read_model_description(archive).guid
        program += STATIC_RUN[version].replace("P_", f"{name}_").replace("TOKEN", token)
    (tmp_path / "main.c").write_text(program + "}\n")
    sources = tmp_path.glob("*/sources/*.c")
    subprocess.run([*STRICT, "main.c", *sources, "-o", "both", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "both"], text=True)
    expected = [
        surrogate.simulate([0, 1], 2.4, tolerance=1e-10).y[-1, 0] for surrogate in models.values()
    ]
    assert list(map(float, printed.split())) == pytest.approx(expected, abs=1e-7)


@pytest.mark.skipif(not shutil.which(MINGW), reason="there is no compiler for Windows")
def test_one_fmu_holds_binaries_for_this_machine_and_for_windows(version, tmp_path):
    archive = romgen.export(S, tmp_path / "rom.fmu", fmi_version=version, compilers=["cc", MINGW])
    y = run_fmu(archive, "CoSimulation", T, U)
    assert y == pytest.approx(S.simulate(T, U, hold=True, tolerance=1e-10).y, abs=1e-8)
    folder = {2: "win64", 3: "x86_64-windows"}[version]
    library = Path(fmpy.extract(archive, tmp_path / "rom"), "binaries", folder, "rom.dll")
    tables = subprocess.check_output([MINGW.replace("gcc", "objdump"), "-p", library], text=True)
    assert tables.count(f"] fmi{version}") == N_FUNCTIONS[version]
    needed = {line.split()[-1] for line in tables.splitlines() if "DLL Name" in line}
    assert needed == {"KERNEL32.dll", "msvcrt.dll"}  # which every Windows has


def elf(width, order, machine, abi=0):
    return b"\x7fELF" + struct.pack(f"{order}4B10xH", width, 1 + (order == ">"), 1, abi, machine)


@pytest.mark.parametrize(
    ("header", "fmi2", "fmi3"),
    [
        (elf(2, "<", 183), "linux64/m.so", ["aarch64-linux/m.so"]),
        (elf(1, ">", 20), "linux32/m.so", ["ppc32-linux/m.so"]),
        (b"MZ" + struct.pack("<58xI4sH", 64, b"PE", 0x14C), "win32/m.dll", ["x86-windows/m.dll"]),
        (struct.pack("<2I", 0xFEEDFACF, 0x100000C), "darwin64/m.dylib", ["aarch64-darwin/m.dylib"]),
        (
            struct.pack(">3I16xI", 0xCAFEBABE, 2, 0x1000007, 0x100000C),
            "darwin64/m.dylib",
            ["x86_64-darwin/m.dylib", "aarch64-darwin/m.dylib"],
        ),
    ],
)
def test_a_binary_s_header_gives_its_folder(header, fmi2, fmi3):
    platforms = platforms_of(header)
    assert {platform.path("m", 2) for platform in platforms} == {f"binaries/{fmi2}"}
    assert [platform.path("m", 3) for platform in platforms] == [f"binaries/{p}" for p in fmi3]


@pytest.mark.parametrize("header", [b"", b"MZ", b"\0asm", elf(2, "<", 62, abi=9), elf(2, "<", 1)])
def test_another_kind_of_binary_is_not_filed(header):
    with pytest.raises(NoBinaryError):
        platforms_of(header)


@pytest.mark.parametrize(
    ("compilers", "message"),
    [(["no-such-compiler"], "did not run"), (['"cc'], "unclosed"), (["cc", "cc -g"], "second to")],
)
def test_a_compiler_that_was_asked_for_must_work(tmp_path, compilers, message):
    with pytest.raises(romgen.RomgenError, match=message):
        romgen.export(S, tmp_path / "rom.fmu", compilers=compilers)
    assert list(tmp_path.iterdir()) == []


def declared_units(archive):
    """The name and the definition of each variable's unit."""
    assert validate_fmu(str(archive)) == []
    description = fmpy.read_model_description(archive)
    bases = {
        unit.name: unit.baseUnit and asdict(unit.baseUnit) for unit in description.unitDefinitions
    }
    return {v.name: (v.unit, bases[v.unit]) for v in description.modelVariables if v.unit}


def test_the_time_unit_is_declared(tmp_path):
    export = partial(romgen.export, S, tmp_path / "rom.fmu", compilers=[])
    per_hour = "1/h", asdict(BaseUnit(s=-1, factor=1 / 3600))
    assert declared_units(export()) == {}
    units = declared_units(export(time_unit="hours"))
    assert (units["time"], units["der(q1)"]) == (
        ("h", asdict(BaseUnit(s=1, factor=3600))),
        per_hour,
    )
    with pytest.warns(romgen.RomgenWarning, match="Read each second there as 1 h"):
        assert declared_units(export(time_unit="h", fmi_version=2))["der(q1)"] == per_hour
    with pytest.warns(romgen.RomgenWarning, match="The time unit has no effect on rom.c"):
        romgen.export(S, tmp_path / "rom.c", time_unit="h")


def test_the_command_takes_a_time_unit_and_compilers(tmp_path):
    command = ["export", "planar", str(tmp_path / "rom.fmu"), "--time-unit", "min", "--compiler"]
    assert CliRunner().invoke(app, [*command, "no-such-compiler"]).exit_code != 0
    assert CliRunner().invoke(app, [*command, "cc"]).exit_code == 0
    assert romgen.load_model(tmp_path / "rom.fmu").units.time == Unit("min", {"s": 1}, 60)


def test_the_model_s_units_are_declared(version, tmp_path):
    celsius = Unit("<deg>", {"K": 1}, 1.0, 273.15)
    stored = Units(Unit("d", {"s": 1}, 86400), {"u": celsius}, {"b": Unit("<deg>"), "c": celsius})
    surrogate = Surrogate(replace(parts_of(synthetic(inputs=["u"])), units=stored.to_json()))
    options = {"fmi_version": version, "time_unit": "s", "compilers": []}
    units = declared_units(romgen.export(surrogate, tmp_path / "rom.fmu", **options))
    assert units["u"] == ("<deg>", asdict(BaseUnit(K=1, offset=273.15)))
    assert (units["b"], units["der(q1)"][0], "a" in units) == (("<deg>_2", None), "1/s", False)


def test_directional_derivatives_match_symbolic_ones(path, version, tmp_path):
    fmu = started(fmpy.extract(path, tmp_path))
    point = np.array([2.3, 0.4, -0.3, 0.2])
    knowns = [1, 4, 5, 6]
    (fmu.setFloat64 if version == 3 else fmu.setReal)(knowns, point)
    z = casadi.SX.sym("z", 4)
    rhs, output = S.to_casadi()
    values = casadi.vertcat(output(z[1:], z[0]), rhs(z[1:], z[0]))
    jacobian = casadi.Function("jacobian", [z], [casadi.jacobian(values, z)])(point).full()
    for seed in [*np.eye(4), np.array([3e8, -1e8, 0, 2e8]), np.zeros(4)]:
        slopes = fmu.getDirectionalDerivative([2, 3, 7, 8, 9], knowns, seed)
        assert slopes == pytest.approx(jacobian @ seed, abs=1e-10 * np.abs(seed).max())
    for unknown, known in ((4, 1), (2, 3), (10, 1)):
        with pytest.raises(fmpy.fmi1.FMICallException):
            fmu.getDirectionalDerivative([unknown], [known], [1])
    fmu.freeInstance()


def test_only_the_categories_that_are_switched_on_are_logged(path, version, tmp_path):
    messages = []
    folder = fmpy.extract(path, tmp_path)
    fmu = started(folder, logger=lambda *arguments: messages.append(arguments[-2]))
    put = fmu.setFloat64 if version == 3 else fmu.setReal

    def logged():
        messages.clear()
        fmu.reset()
        put([1], [2.6])
        fmu.doStep(0, 0.1)
        with pytest.raises(fmpy.fmi1.FMICallException):
            put([1], [np.nan])
        return messages

    assert logged() == []
    fmu.setDebugLogging(True, [])
    assert logged() == [b"logStatusWarning", b"logStatusError"]
    fmu.setDebugLogging(False, ["logStatusWarning"])
    assert logged() == [b"logStatusError"]
    fmu.freeInstance()


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
def test_leaving_the_region_is_an_error_and_leaving_the_range_a_warning(path, kind):
    messages = []
    options = {"logger": lambda *arguments: messages.append(arguments[-1].decode())}
    options["debug_logging"] = True
    with pytest.raises(fmpy.fmi1.FMICallException):
        run_fmu(path, kind, T, np.full((21, 1), 30), **options)
    assert len(messages) == 2
    assert "outside the range" in messages[0] and "left its region" in messages[1]
    with pytest.raises(fmpy.fmi1.FMICallException):
        run_fmu(path, kind, T, np.full((21, 1), np.nan), **options)
    assert "not a usable number" in messages[2]


def test_a_run_starts_from_a_given_state(path):
    y = run_fmu(path, "CoSimulation", T, U, start_values={"q2": 0.5})
    assert y == pytest.approx(
        S.simulate(T, U, hold=True, state=[0, 0.5, 0], tolerance=1e-10).y, abs=1e-7
    )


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
    assert fmu.getReal([2, 3]) == pytest.approx(
        S.simulate([0, 10], [2, 2.5], tolerance=1e-10).y[-1], abs=1e-8
    )
    fmu.freeInstance()


def test_another_version_is_refused(tmp_path):
    with pytest.raises(romgen.RomgenError, match="3 or 2"):
        romgen.export(S, tmp_path / "rom.fmu", fmi_version=1)
