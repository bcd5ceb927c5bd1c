"""The examples in the README and in docs/building.md run."""

import re
import sys
from pathlib import Path

import romgen
import surrogates

ROOT = Path(__file__).parents[2]


def run(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def test_building(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("docs/building.md")
    assert names["report"].passed and names["y"].shape == (401, 2)
    assert surrogates.load("out/planar.npz").input_range == {"u": (-0.05, 0.05)}


def test_readme(tmp_path, monkeypatch):
    romgen.export(surrogates.load("goodwin"), tmp_path / "goodwin.py")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "numba", None)
    assert run("README.md")["y"].shape == (961, 3)
    del sys.modules["goodwin"]
