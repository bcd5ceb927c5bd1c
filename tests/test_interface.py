"""A program written against a released version keeps working. The record is never regenerated."""

import json
import subprocess
import sys
from pathlib import Path

import interface
import pytest

import romgen
import surrogates

RELEASED = json.loads((Path(__file__).parent / "formats" / "interface-0.1.json").read_text())
# This default now follows the surrogate's accuracy. A file of that release still gets 1e-8.
for _method in ("simulate", "simulate_batch"):
    for _kind in ("surrogates.Surrogate", "romgen.Surrogate"):
        _parameters = RELEASED["names"][_kind]["members"][_method]
        _parameters[_parameters.index(["tolerance", "KEYWORD_ONLY", "1e-08"])][2] = "None"
# This default is still mode 0, unless the band holds another mode.
_parameters = RELEASED["names"]["romgen.backbone"]["signature"]
_parameters[_parameters.index(["mode", "KEYWORD_ONLY", "0"])][2] = "None"


def accepts_every_released_call(released, current):
    """Positional parameters keep their places, all keep their defaults, new ones are optional."""
    positional = [p for p in released if p[1].startswith("POSITIONAL")]
    added = [p for p in current if p not in released]
    return (
        current[: len(positional)] == positional
        and all(p in current for p in released)
        and all(len(p) == 3 for p in added)
    )


def test_the_comparison_notices_a_break():
    a = ["a", "POSITIONAL_OR_KEYWORD"]
    b = ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_every_released_call([a], [a, b])
    assert not accepts_every_released_call([a], [b, a])
    assert not accepts_every_released_call([a, b], [a])
    assert not accepts_every_released_call([a, b], [a, [*b[:2], "2"]])
    assert not accepts_every_released_call([a], [a, ["c", "KEYWORD_ONLY"]])


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_keeps_its_signature_and_members(name):
    released = RELEASED["names"][name]
    current = interface.public_names()[name]
    assert accepts_every_released_call(released.get("signature", []), current.get("signature", []))
    assert set(released.get("bases", [])) <= set(current.get("bases", []))
    for member, signature in released.get("members", {}).items():
        assert accepts_every_released_call(signature or [], current["members"][member] or [])


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_command_keeps_its_arguments_and_flags(command):
    released = RELEASED["commands"][command]
    current = interface.commands()[command]
    assert current["arguments"] == released["arguments"]
    assert {flag: current["flags"].get(flag) for flag in released["flags"]} == released["flags"]


def test_released_objects_keep_their_attributes(builtin):
    surrogate = surrogates.load("planar")
    objects = {
        "Surrogate": surrogate,
        "Model": builtin("planar"),
        "Response": surrogate.simulate([0, 1]),
    }
    for kind, names in RELEASED["attributes"].items():
        assert [name for name in names if not hasattr(objects[kind], name)] == []


def test_a_bare_import_is_light_and_reaches_everything():
    program = """
import sys, romgen
assert not {"xarray", "sklearn", "matplotlib", "libsbml"} & set(sys.modules)
romgen.fitting.ChebyshevRegressor, romgen.paper.series, romgen.Report, romgen.__version__
import romgen.export
assert callable(romgen.export)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_overview_lists_every_command_and_loads_no_numerical_library():
    program = """
import sys
from romgen.cli import main
sys.argv = ["romgen", "--help"]
try:
    main()
finally:
    assert not {"numpy", "scipy", "casadi", "joblib"} & set(sys.modules)
"""
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (shown.returncode, shown.stderr) == (0, "")
    assert all(f"\n  {command} " in shown.stdout for command in interface.commands())


def test_every_exported_name_exists():
    assert all(hasattr(romgen, name) for name in romgen.__all__)
