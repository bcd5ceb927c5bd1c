"""The code in the control tutorial and the export page runs, and so do the closed-loop studies."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from targets import STRICT, import_file, needs_compiler

import romgen
import surrogates
from experiments import goodwin_control, heat_control
from romgen._cli.csv.reader import read_input

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("error::surrogates.RomgenWarning")
def test_the_tutorial_meets_its_own_assertions():
    script = "\n".join(blocks("control.md", "python"))
    assert script.count("assert ") >= 8
    exec(compile(script, "control.md", "exec"), {})


@needs_compiler
def test_the_export_examples_agree(tmp_path, monkeypatch):
    s = surrogates.load("goodwin")
    *_, script, fmu = (romgen.export(s, tmp_path / f"rom.{kind}") for kind in ("c", "py", "fmu"))
    (tmp_path / "main.c").write_text(*blocks("export.md", "c"))
    subprocess.run([*STRICT, "main.c", "rom.c", "-lm"], cwd=tmp_path, check=True)
    monkeypatch.setitem(sys.modules, "rom", import_file(script))
    monkeypatch.chdir(fmu.parent)
    names = {}
    exec("\n".join(blocks("export.md", "python")), names)
    values = [
        subprocess.check_output([tmp_path / "a.out"]),
        names["y"][-1, 2],
        names["result"]["D"][-1],
    ]
    assert list(map(float, values)) == pytest.approx([s.simulate([0, 20], 0.01).y[-1, 2]] * 3)
    (tmp_path / "u.csv").write_text(*blocks("export.md", "csv"))
    assert read_input(tmp_path / "u.csv", {"u": "u"})[0].tolist() == [0, 10, 10.5, 40]


def test_the_goodwin_controller_damps_the_oscillation_within_its_bound(tmp_path):
    numbers = goodwin_control.run(tmp_path, quick=True)
    assert numbers["surrogate_warm_settling_time"] < 38 < numbers["no_control_settling_time"] / 3
    assert numbers["surrogate_warm_largest_input"] <= goodwin_control.BOUND
    assert (tmp_path / "goodwin_control.png").exists()


def test_the_heat_controller_reaches_its_set_point(tmp_path):
    numbers = heat_control.run(tmp_path, quick=True)
    assert numbers["surrogate_largest_offset"] < 0.01 < numbers["linearisation_largest_offset"]
