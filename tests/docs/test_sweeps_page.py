import re
from pathlib import Path

import pytest

from experiments import period_doubling, resonance


@pytest.mark.filterwarnings("ignore:.*leaves the surrogate's region")
def test_period_doubling(tmp_path):
    numbers = period_doubling.run(tmp_path, quick=True)
    assert numbers["full_doubling"] == pytest.approx(0.024018, abs=2e-6)
    assert numbers["surrogate_error"] < 0.005 and numbers["plain_error"] < 0.03
    assert (tmp_path / "period_doubling.png").exists()


def test_resonance(tmp_path):
    numbers = resonance.run(tmp_path, quick=True)
    for name in ("full", "surrogate", "plain"):
        assert numbers[f"{name}_fold_1"] == pytest.approx(1.76823, rel=5e-4)
        assert numbers[f"{name}_fold_2"] == pytest.approx(1.77514, rel=5e-4)
        assert numbers[f"{name}_peak"] == pytest.approx(0.896, rel=0.01)
    assert (tmp_path / "resonance.png").exists()


def test_the_manuals_first_example(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    assert names["branch"].bifurcations[0].kind == "period-doubling"
