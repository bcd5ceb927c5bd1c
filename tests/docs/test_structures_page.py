"""The example in docs/structures.md runs."""

import re
from pathlib import Path

import pytest

import romgen


def test_the_example_finds_both_folds():
    text = (Path(__file__).parents[2] / "docs" / "structures.md").read_text("utf-8")
    names = {}
    with pytest.warns(romgen.RomgenWarning, match="ψ is not resolved"):
        exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    assert names["branch"].complete
    assert [each.kind for each in names["branch"].bifurcations] == ["fold", "fold"]
    assert names["curve"]["frequency"][0] == pytest.approx(1.3638, rel=1e-4)
