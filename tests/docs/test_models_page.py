"""The examples in docs/models.md run."""

import re
from pathlib import Path

from numpy.testing import assert_allclose

from romgen import load_model

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")


def test_the_python_examples():
    names = {}
    rests = []
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
        rests.append(names["model"].fixed_point[0])
    assert_allclose(rests, [(0.5 / 0.4) ** 2, 0, 0, 0], atol=1e-9)
    assert names["response"].y.shape == (1001, 1)


def test_the_xppaut_example(tmp_path):
    (tmp_path / "cell.ode").write_text(re.search(r"```\n(# A.*?)```", PAGE, re.DOTALL)[1])
    v, w = load_model(tmp_path / "cell.ode", ["I"]).fixed_point
    assert_allclose([v - v**3 / 3, (v + 0.7) / 0.8], w)
