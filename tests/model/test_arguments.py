"""What a user gives to make or run a model is read as it was meant, or refused."""

import math
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import romgen
from romgen import Model, RomgenError, load_model
from romgen._model import equations_of
from romgen._ode import SymbolicEquations


def room(x, u):
    return [u[0] - 2 * u[1] - x[0], x[0] - 3 * x[1]]


@pytest.fixture(scope="module")
def model():
    return Model.from_function(room, [0, 0], ["heat", "cool"], ["air", "wall"])


@pytest.mark.parametrize(
    "u",
    [
        pd.DataFrame({"cool": [0.0, 0.0], "heat": [3.0, 3.0]}),
        xarray.DataArray([[0, 0], [3, 3]], {"input": ["cool", "heat"], "t": [0, 30]}),
        {"cool": 0, "heat": 3},
        lambda t: {"cool": 0, "heat": 3},
    ],
)
def test_a_run_matches_labels(model, u):
    y = model.simulate([0, 30], u, start=pd.Series({"wall": 5, "air": 4})).y
    assert_allclose(y, [[4, 5], [3, 1]], rtol=1e-8)


MASKED = np.ma.array([0.0, 1.0], mask=[False, True])


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"t": MASKED}, "masked"),
        ({"t": pd.to_timedelta([0, 1], "s")}, "durations"),
        ({"u": MASKED}, "masked"),
        ({"u": lambda t: MASKED}, "masked"),
        ({"start": MASKED}, "masked"),
        ({"start": {"air": 1}}, "lacks 'wall'"),
        ({"tolerance": "1e-6"}, "not text"),
        ({"hold": "no"}, "True or False"),
    ],
)
def test_refused_runs(model, arguments, reason):
    with pytest.raises(RomgenError, match=reason):
        model.simulate(**{"t": [0, 1]} | arguments)


@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_a_function_matches_labels(labelled):
    model = Model.from_function(
        lambda x, u, p: p["gain"] * u - x,
        labelled({"b": 2, "a": 1}),
        labelled({"v": 3}),
        ["a", "b"],
        parameters=labelled({"gain": 2}),
    )
    assert model.initial_state.tolist() == [1, 2]
    assert_allclose(model.fixed_point, [6, 6])


def test_values_beside_the_inputs_take_effect():
    model = load_model("planar", {"rate": 0.2, "u": (-1, 1)})
    assert_allclose(model.eigenvalues, [-0.2, -1])
    assert model.input_range == {"u": (-1, 1)}
    spring = Model.from_mechanical(1, 1, 4, load=1, inputs={"weight": 2})
    assert_allclose(spring.fixed_point, [0.5, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: load_model("planar", {"rate": 1}, parameters={"rate": 2}), "different values"),
        (lambda: load_model("planar", {"rate", "u"}), "order is arbitrary"),
        (lambda: load_model("planar", 5), "list of names"),
        (lambda: load_model("planar", outputs={"x1": 2}), "no effect"),
        (lambda: load_model("planar", parameters=np.ones(2)), "name: value"),
        (lambda: Model.from_function(room, [0, 0], {"a", "b"}), "order is arbitrary"),
        (lambda: Model.from_function(room, [0, 0], states={"a": 0, "b": 1}), "'b' the value 1"),
        (lambda: Model.from_function(room, MASKED), "masked"),
        (lambda: Model.from_function([0, 0], room), "Give a function"),
        (lambda: Model.from_function(lambda x, u: -x, [0], name=3), "Give a string"),
        (lambda: Model.from_function(lambda x, u: MASKED, [0, 0]), "masked"),
        (lambda: Model.from_function(lambda x, u: pd.Series(x, ["x2", "x1"]), [0, 0]), "order"),
        (lambda: Model.from_mechanical(MASKED, 1, 1, load=[1, 0]), "masked"),
        (lambda: Model.from_mechanical(1, 1, 1, lambda t, x: x, load=1), "the time"),
        (lambda: romgen.linearize("planar"), "not a Model"),
    ],
)
def test_refused_models(call, reason):
    with pytest.raises(RomgenError, match=reason):
        call()


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda t, y: np.cos(t) - 2 * y, "has no input"),
        (lambda _, y: 1 - y, "has no input"),
        (lambda y, t: np.cos(t) - 2 * y, "needs an input"),
        (lambda y, time: (time > 5) - y, "needs an input"),
        (lambda y, t: math.cos(t) - y, "needs an input"),
        (lambda y, t: [np.cos(t[0]) - y[0]], "needs an input"),
        (lambda y, t: 1 - y, "needs an input"),
        (lambda t, y, k=2.0: -k * y, "has no input"),
        (lambda t, y, params: -y, "has no input"),
        (lambda y, t, u: u - y, "needs an input"),
        (lambda t, x, u: np.sin(t) + u - x, "time explicitly"),
        (lambda t, x, u: u - x + (t if x[0] > 1e6 else 0), "time explicitly"),
        (lambda u, x: u - x, "Swap"),
        (lambda t, u, x: u - x, "Swap"),
    ],
)
def test_arguments_in_another_order_are_refused(f, reason):
    with pytest.raises(RomgenError, match=reason):
        Model.from_function(f, [1.0])


def test_an_argument_called_t_that_is_not_read_as_time():
    models = [
        Model.from_function(lambda t, u: 2 + u - t, [0], states=["t"]),
        Model.from_function(lambda x, t: t - x, [0], {"t": 2}),
        Model.from_function(lambda y, t, p: p["k"] - y, [0], ["k"], parameters={"k": 2}),
    ]
    assert_allclose([model.fixed_point[0] for model in models], 2)


@pytest.mark.parametrize(
    ("f", "is_traced"),
    [
        (lambda x, u: [1 + u - x[0], x[0] - 3 * x[1]], True),
        (lambda x, u: np.array([1 + u - x[0], x[0] - 3 * x[1]]), True),
        (lambda x, u: [1 + math.fabs(u) - x[0], x[0] - 3 * x[1]], True),
        (lambda x, u: [1 + math.gamma(u) * u - x[0], x[0] - 3 * x[1]], False),
    ],
)
def test_a_single_input_written_as_a_number(f, is_traced):
    model = Model.from_function(f, [0, 0], {"u": 2})
    assert_allclose(model.fixed_point, [3, 1])
    assert isinstance(equations_of(model), SymbolicEquations) == is_traced


def test_mechanical_matrices_are_matched_by_label():
    mass = pd.Series({"root": 1.0, "tip": 2.0})
    stiffness = pd.DataFrame([[1, -1], [-1, 3]], ["tip", "root"], ["tip", "root"])
    load = pd.DataFrame({"b": [0, 1], "a": [1, 0]}, ["tip", "root"])
    for labelled in (load, load.T):
        model = Model.from_mechanical(mass, 1, stiffness, load=labelled, inputs={"a": 2, "b": 0})
        assert_allclose(model.fixed_point[:2], np.linalg.solve([[3, -1], [-1, 1]], [0, 2]))
    with pytest.raises(RomgenError, match="order of load is not known"):
        Model.from_mechanical(mass, 1, stiffness, load=[1, 0])
    with pytest.raises(RomgenError, match="do not match"):
        Model.from_mechanical(mass.rename({"tip": "end"}), 1, stiffness, load=load)


def test_another_thread_sees_no_change_while_a_file_loads(tmp_path, monkeypatch):
    def process_state():
        return sys.stdout, sys.stderr, list(sys.path), list(warnings.filters)

    def look():
        thread = threading.Thread(target=lambda: seen.append(process_state()))
        thread.start()
        thread.join()

    seen = []
    monkeypatch.setattr(romgen, "look", look, raising=False)
    (tmp_path / "gain.py").write_text("K = 2")
    (tmp_path / "m.py").write_text(
        "import gain, romgen\ninitial_state = [0]\n"
        "def f(x, u):\n    romgen.look()\n    return u - gain.K * x"
    )
    before = process_state()
    model = load_model(f"{tmp_path}/m.py:f")
    assert seen and all(state == before for state in [*seen, process_state()])
    assert_allclose(model.eigenvalues, [-2])


def test_each_file_imports_its_own_neighbours_even_late(tmp_path):
    models = []
    for k in (2, 3):
        folder = tmp_path / str(k)
        folder.mkdir()
        (folder / "rate.py").write_text(f"K = {k}")
        (folder / f"late{k}.py").write_text(f"K = {k}")
        (folder / "m.py").write_text(
            "import rate\ninitial_state = [0]\ndef f(x, u):\n"
            f"    if u[0] == 7:\n        import late{k}\n        return late{k}.K - x\n"
            "    return u - rate.K * x"
        )
        models.append(load_model(f"{folder}/m.py:f"))
    assert_allclose([model.eigenvalues[0] for model in models], [-2, -3])
    assert_allclose([model.simulate([0, 40], 7).y[-1, 0] for model in models], [2, 3])


@pytest.mark.parametrize("name", ["m.ode", "m.py:f"])
def test_a_path_may_begin_with_a_tilde(tmp_path, monkeypatch, name):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "m.ode").write_text("x'=2-x")
    (tmp_path / "m.py").write_text("initial_state = [0]\ndef f(x, u): return 2 - x")
    assert_allclose(load_model(f"~/{name}").fixed_point, [2])
