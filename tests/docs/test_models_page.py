"""The examples on the pages about models run."""

import re
from pathlib import Path

from numpy.testing import assert_allclose

from romgen import load_model


def page(name):
    return (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")


def examples(name):
    return re.findall(r"```python\n(.*?)```", page(name), re.DOTALL)


def test_the_python_examples():
    names = {}
    levels = []
    for code in examples("python-models.md"):
        if "do_mpc" not in code:  # it is no dependency
            exec(code, names)
            assert names["model"].derivatives == "exact"
            levels.append(names["model"].fixed_point[0])
    assert_allclose(levels, 5 * [(0.5 / 0.4) ** 2] + 3 * [0], atol=1e-9)


def test_running_the_full_model():
    names = {}
    exec(*examples("models.md"), names)
    assert names["response"].y.shape == (1001, 1)


def test_the_xppaut_example(tmp_path):
    text = re.search(r"```\n(# A.*?)```", page("model-files.md"), re.DOTALL)[1]
    (tmp_path / "cell.ode").write_text(text)
    v, w = load_model(tmp_path / "cell.ode", ["I"]).fixed_point
    assert_allclose([v - v**3 / 3, (v + 0.7) / 0.8], w)
