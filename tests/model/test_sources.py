"""Python files, python-control systems, mechanical matrices, and the dispatch between them."""

import sys

import control
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from romgen import Model, RomgenError, load_model

T = np.linspace(0, 5, 26)
FILE = """\
import control, romgen
print("loading")
initial_state, states, parameters = [0.0], ["level"], {"k": 2.0}
def rhs(x, u, p):
    return 1 + u - p["k"] * x
model = romgen.Model.from_function(rhs, [0.0], parameters=parameters)
def make():
    return model
system = control.ss(-2, 1, 1, 0)
number = 3
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "tank.py").write_text(FILE)
    return tmp_path


@pytest.mark.parametrize("name", [":rhs", ":model", ":make", ":system", ""])
def test_each_thing_a_file_can_name(folder, name, capsys):
    assert_allclose(load_model(f"{folder}/tank.py{name}").eigenvalues, [-2])
    assert capsys.readouterr().out == ""


def test_choices_apply_to_a_file(folder):
    model = load_model(f"{folder}/tank.py:rhs", ["k"], ["level", "k"], {"u": 3})
    assert_allclose(model.simulate([0, 50], 8.0).y[-1], [0.5, 8])


@pytest.mark.parametrize(
    ("text", "name", "reason"),
    [
        (FILE, "modle", "Did you mean model"),
        (FILE, "number", "not a model"),
        ("def f(x, u): return -x", "f", "initial_state ="),
        ("def f(x, u): return -x", "", r"as bad.py:f\."),
        ("x = 1\ny = 1 / 0", "f", "line 2: ZeroDivisionError"),
        ("x = 1\ndef f(:", "f", "line 2: SyntaxError"),
        ("raise SystemExit", "f", "SystemExit"),
    ],
    ids=range(7),
)
def test_bad_files(folder, text, name, reason):
    (folder / "bad.py").write_text(text)
    with pytest.raises(RomgenError, match=reason):
        load_model(f"{folder}/bad.py:{name}")


def test_untraceable_files_reach_worker_processes(folder):
    heads = [
        "from math import expm1",
        "from neighbour import expm1",
        "import math, threading\nlock = threading.Lock()\nexpm1 = lambda x: lock and math.expm1(x)",
    ]
    (folder / "neighbour.py").write_text("import math\ndef expm1(x): return math.expm1(x)")
    models = []
    for k, head in enumerate(heads):
        text = f"{head}\ninitial_state = [0.0]\ndef f(x, u): return u - expm1(x[0].__float__())"
        (folder / f"m{k}.py").write_text(text)
        models.append(load_model(f"{folder}/m{k}.py:f"))
    runs = joblib.Parallel(2)(
        joblib.delayed(lambda m: m.simulate([0, 50], 1.0).y)(m) for m in models
    )
    assert_allclose([y[-1, 0] for y in runs], np.log(2))


@pytest.mark.parametrize(
    "system",
    [
        control.ss([[-1, 2], [-3, -1]], [[1, 0], [1, 2]], [[1, 1]], [[0.5, 0]]),
        control.tf([2, 1, 3], [1, 2, 5]),
    ],
)
def test_linear_systems_respond_as_in_python_control(system):
    u = np.array([np.sin(T), T][: system.ninputs])
    expected = control.forced_response(system, T, u, squeeze=False).outputs.T
    assert_allclose(load_model(system).simulate(T, u.T).y, expected, atol=1e-7)


def test_a_transfer_matrix_gets_a_minimal_realisation():
    system = control.tf([[[1], [2]], [[3], [6, 0]]], [[[1, 1], [1, 1]], [[1, 1], [1, 3, 2]]])
    model = load_model(system)
    assert_allclose(model.eigenvalues, [-1, -1, -2])
    assert_allclose(model.simulate([0, 60], [1, 10]).y[-1], [21, 3], rtol=1e-8)


def plant():
    return control.nlsys(
        lambda t, x, u, p: u - p["k"] * x - x**3,
        lambda t, x, u, p: np.sin(x) + p["k"] * u,
        states=["x"], inputs=["v"], outputs=["y"], params={"k": 2, "note": "text"}, name="plant",
    )  # fmt: skip


def test_a_nonlinear_system_keeps_its_output_and_parameters():
    model = load_model(plant(), ["k"], ["y", "x"], {"v": 2})
    assert_allclose(model.simulate([0, 50], 1.0).y[-1], [np.sin(1) + 2, 1], rtol=1e-8)


@pytest.mark.parametrize(("output", "y"), [(None, [2, 2]), (lambda t, x, u, p: x[0] * x[1], [4])])
def test_a_system_that_does_not_count_its_outputs(output, y):
    model = load_model(control.nlsys(lambda t, x, u, p: u - x, output, states=2, inputs=1))
    assert_allclose(model.simulate([0, 50], 2.0).y[-1], y)


def test_an_interconnection():
    lag = control.ss(-1, 1, 1, 0, inputs="r", outputs="v")
    system = control.interconnect([lag, plant()], inputs="r", outputs="y")
    model = load_model(system, parameters={"k": 1})
    assert_allclose(model.simulate([0, 60], 2.0).y[-1], np.sin(1) + 2, rtol=1e-8)
    rest = model._equilibrium
    by_state, by_input = rest.equations.output_jacobians(rest.x, rest.u)
    assert_allclose(np.append(by_state.toarray(), by_input), [1, 1, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (control.ss(0.5, 1, 1, 0, dt=0.1), "discrete time"),
        (control.nlsys(lambda t, x, u, p: (7 < t < 7.001) - x, states=1, inputs=1), "time explic"),
        (control.nlsys(lambda t, x, u, p: np.sin(t) - x, states=1, inputs=1), "time explicitly"),
        (control.tf([1, 0, 0], [1, 1]), "improper"),
        (control.tf(2, 1), "constant"),
        (control.frd([1, 2], [1, 2]), "no equations"),
        ("godwin", "Did you mean goodwin"),
        ("model.cellml", "SBML"),
        ("absent.xml", "no file"),
        ("absent.py:f", "no file"),
        (np.sin, "from_function"),
    ],
    ids=range(11),
)
def test_sources_that_are_refused(source, reason):
    with pytest.raises(RomgenError, match=reason):
        load_model(source)


def test_a_model_keeps_its_range_while_it_keeps_its_inputs():
    model = load_model(load_model("goodwin"), outputs=["B"], parameters={"u": 0.01})
    assert_allclose(model.input_range["u"], (-0.02, 0.04))
    assert load_model(model, ["alpha"]).input_range is None


def test_shaw_pierre_from_its_matrices():
    coupling = np.array([[2, -1], [-1, 2]])
    model = Model.from_mechanical(
        1, 0.03 * coupling, 3 * coupling, lambda x, v: [0.5 * x[0] ** 3, 0], load=[1, 0]
    )
    assert_allclose(
        model.simulate(T, 2.0).y, load_model("shaw-pierre").simulate(T, 2.0).y, atol=1e-7
    )


@pytest.mark.parametrize(("n", "coupled"), [(500, False), (20, True), (500, True)])
def test_a_chain_has_the_jacobian_of_its_matrices(n, coupled):
    def band(side, middle):
        return sparse.diags_array([side, middle, side], offsets=[-1, 0, 1], shape=(n, n))

    mass = band(1.0 * coupled, 4.0)
    stiffness = band(-1.0, 2.0)
    loads = np.eye(n, 2)
    model = Model.from_mechanical(mass, 0.01 * stiffness, stiffness, lambda x, v: x**3, load=loads)
    state = np.sin(np.arange(2 * n))
    u = np.zeros(2)
    tangent = np.hstack([stiffness + np.diag(3 * state[:n] ** 2), 0.01 * stiffness.toarray()])
    found = model._equations.jacobian(state, u)
    assert_allclose(found.toarray()[n:], -linalg.solve(mass.toarray(), tangent), atol=1e-12)
    by_input = model._equations.input_jacobian(state[None], u)[0, n:]
    assert_allclose(by_input, linalg.solve(mass.toarray(), loads), atol=1e-8)
    assert model.input_names == ["u1", "u2"]
    assert found.nnz < (200 if coupled else 8) * n


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"mass": [1, 0]}, "singular"),
        ({"mass": np.ones((2, 2))}, "singular"),
        ({"damping": np.eye(3)}, "damping has shape"),
        ({"stiffness": sparse.eye_array(2) * 1j}, "real"),
        ({"load": [1, 2, 3]}, "load has shape"),
        ({"inputs": ["a", "b"]}, "2 inputs"),
        ({"force": lambda x, v: x[0]}, "force has shape"),
        ({"force": lambda x: x}, r"force\(x, v\)"),
    ],
)
def test_bad_matrices(change, reason):
    with pytest.raises(RomgenError, match=reason):
        Model.from_mechanical(
            **{"mass": 1, "damping": 0.1, "stiffness": np.eye(2), "load": [1, 0]} | change
        )
