import ast
import importlib
import keyword
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import synthetic
from targets import import_file

import romgen
import surrogates
from romgen._export.amalgamate import join_modules
from romgen._export.names import module_name

T = np.linspace(0, 10, 51)
U = 2 + 0.4 * np.sin(T)


def test_export_is_the_function_after_importing_the_subpackage():
    importlib.import_module("romgen._export.python")
    assert callable(romgen.export)


@pytest.mark.parametrize("plain", [False, True])
def test_an_archive_reads_back(tmp_path, plain):
    s = synthetic()
    loaded = surrogates.load(romgen.export(s, tmp_path / "new" / "toy.NPZ", plain=plain))
    assert np.array_equal(loaded.simulate(T, U).y, (s.plain() if plain else s).simulate(T, U).y)


@pytest.mark.parametrize("numba", [False, True])
def test_the_file_stands_alone_and_a_short_run_loads_no_compiler(tmp_path, numba):
    s = synthetic()
    romgen.export(s, tmp_path / "toy.py")
    barred = ["romgen", "surrogates", "control", "casadi"]
    barred += [] if numba else ["numba", "llvmlite", "scipy"]
    script = f"""
import sys
sys.modules.update(dict.fromkeys({barred}))
import numpy as np, toy
from toy import *
t = np.linspace(0, 10, 51)
r = toy.surrogate.simulate(t, 2 + 0.4 * np.sin(t), start=[1.1, 1.2, 1.0])
np.save("y.npy", np.hstack([r.y, toy.surrogate.x(r.psi)]))
assert not sys.modules.get("numba") and not sys.modules.get("llvmlite")
assert np.ptp([toy.surrogate.derivative(r.state[-1], 2.1) for _ in range(600)], 0).max() < 1e-15
assert (toy.compiled() is not None) == {numba}
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    r = s.simulate(T, U, start=[1.1, 1.2, 1.0])
    assert np.load(tmp_path / "y.npy") == pytest.approx(np.hstack([r.y, s.x(r.psi)]), abs=1e-9)


@pytest.mark.parametrize("how", ["one long run", "many short runs", "more steps than it seemed"])
def test_the_file_asks_for_the_compiler_once_that_pays(tmp_path, how):
    module = import_file(romgen.export(synthetic(), tmp_path / "toy.py"))
    module._ALLOWANCE.steps = 200
    asked = []
    module.compiled = lambda: asked.append(True)
    module.surrogate.simulate(T, U)
    assert not asked
    t = np.linspace(0, 100, 201) if how == "one long run" else T
    tolerance = 1e-12 if how == "more steps than it seemed" else None
    for _ in range(8 if how == "many short runs" else 1):
        y = module.surrogate.simulate(t, 2.3, tolerance=tolerance).y
    assert asked and y == pytest.approx(synthetic().simulate(t, 2.3, tolerance=tolerance).y)


def test_the_file_never_imports_the_packages_and_is_reproducible(tmp_path):
    text = romgen.export(synthetic(), tmp_path / "toy.py").read_bytes()
    assert text == romgen.export(synthetic(), tmp_path / "toy.py").read_bytes()
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    roots = {ast.unparse(node).split()[1].split(".")[0] for node in imports}
    assert roots - sys.stdlib_module_names <= {"numpy", "numba", "control", "casadi"}


def test_joining_keeps_blocks_whole_and_refuses_a_clash():
    first = "import math\n\nA = 2\n"
    second = "import math\nif math:\n    from surrogates._a import A\nB = math.sqrt(A)\n"
    assert join_modules({"_a": first, "_b": second}) == (
        "import math\n\n\nA = 2\n\n\nif math:\n    pass\nB = math.sqrt(A)"
    )
    for clash in ("def A(): ...", "from cmath import sqrt as math", "min = 1"):
        with pytest.raises(RuntimeError, match="Rename one"):
            join_modules({"_a": first, "_b": clash})


@pytest.mark.parametrize("name", ["toy.txt", "toy", ".py"])
def test_an_unknown_suffix_is_refused(tmp_path, name):
    with pytest.raises(romgen.RomgenError, match=r"\.npz, \.py"):
        romgen.export(synthetic(), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_file_that_hides_numpy_gets_a_warning(tmp_path):
    with pytest.warns(romgen.RomgenWarning, match="numpy_model.py"):
        romgen.export(synthetic(), tmp_path / "numpy.py")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("goodwin", "goodwin"),
        ("shaw-pierre", "shaw_pierre"),
        ("BIOMD0000000010", "BIOMD0000000010"),
        ("Rössler (1976)", "Rossler_1976"),
        ("2 tanks", "model_2_tanks"),
        ("lambda", "lambda_model"),
        ("NumPy", "NumPy_model"),
        ("signal", "signal_model"),
        ("../模型", "model"),
    ],
)
def test_module_names(text, name):
    assert module_name(text) == name


@given(st.text())
def test_any_text_gives_an_importable_name(text):
    name = module_name(text)
    assert name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    assert module_name(name) == name or len(name) > 100
