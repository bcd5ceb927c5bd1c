"""The tutorial's code runs, and does what its text says."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import romgen

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)


def test_the_script(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(BLOCKS), PAGE.name, "exec"), names)
    plt.close(names["figure"])
    eigenvalues = capsys.readouterr().out.splitlines()[0]
    assert f"# {eigenvalues}\n" in BLOCKS[1]
    assert names["report"].passed
    assert names["saved"].dimension == 1
    assert romgen.nrmse(names["reduced"], names["full"]) < 0.01
    assert romgen.nrmse(names["linear"], names["full"]) > 0.3
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"rod.npz", "rod.py", "rod.c", "rod.h"}


def test_the_first_block_is_a_model_file(tmp_path):
    path = tmp_path / "rod_model.py"
    path.write_text(BLOCKS[0], encoding="utf-8")
    model = romgen.load_model(f"{path}:model", ["power"])
    assert model.eigenvalues[0] == pytest.approx(-1.85, abs=0.01)
