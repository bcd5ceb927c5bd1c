"""One model in every form that can be given, and the refusals of each form."""

import math
import pickle

import casadi
import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose
from opaque import number
from scipy import signal, sparse
from sympy.physics.mechanics import dynamicsymbols

import romgen
from experiments import reference
from romgen import Model, RomgenError, load_model
from romgen._model import equations_of

START = [0.12, 0.32, 1.84]


def rates(b, c, d, repression, u):
    return [
        0.84 * repression - 0.42 * b / (1 + b) + 0.025 + u,
        0.7 * b - 0.35 * c / (1 + c),
        0.7 * c - 0.35 * d / (1 + d),
    ]


def goodwin(b, c, d, u, n=6):
    return rates(b, c, d, 1 / (1 + d**n), u)


def filled(t, x, u):
    dx = np.zeros(3)
    dx[:] = rates(*x, 1 / (1 + math.pow(max(x[2], 0), 6)), u)
    return dx


def by_casadi(kind, order="xu", named=False):
    symbols = {role: kind.sym(role, 3 if role == "x" else 1) for role in "txup"}
    n = symbols["p"] if "p" in order else 6
    rhs = casadi.vertcat(*goodwin(*casadi.vertsplit(symbols["x"]), symbols["u"], n))
    names = (list(order), ["ode"]) if named else ()
    function = casadi.Function("goodwin", [symbols[role] for role in order], [rhs], *names)
    return Model.from_function(function, START, parameters={"n": 6} if "p" in order else None)


def by_sympy(make):
    *states, u = make("B C D v")
    n = sympy.Symbol("n", positive=True)
    matrix = sympy.Matrix(goodwin(*states, u, n))
    return Model.from_function(matrix, START, [u], states, parameters={n: 6})


def implicit(x, z):
    """Zero where z is the repression, and not linear in it."""
    return np.log(z) + np.log(1 + x[2] ** 6)


def as_dae(g):
    return Model.from_dae(lambda x, z, u: rates(*x, z, u), g, START, [0.5])


def casadi_dae():
    x, z, u = casadi.MX.sym("x", 3), casadi.MX.sym("z"), casadi.MX.sym("u")
    f = casadi.Function("f", [x, z, u], [casadi.vertcat(*rates(x[0], x[1], x[2], z, u))])
    g = casadi.Function("g", [x, z, u], [casadi.log(z * (1 + x[2] ** 6))])
    return Model.from_dae(f, g, START, [0.5])


def sympy_dae():
    b, c, d, r, u = sympy.symbols("B C D r u")
    start = dict(zip([b, c, d], START, strict=True))
    return Model.from_dae(rates(b, c, d, r, u), r + r * d**6 - 1, start, {r: 0})


FORMS = {
    "math": lambda: Model.from_function(filled, START),
    "python-control's order": lambda: Model.from_function(
        lambda t, x, u, p: goodwin(*x, u[0], p["n"]), START, parameters={"n": 6}
    ),
    "no parameters": lambda: Model.from_function(
        lambda t, x, u, params: goodwin(*x, u[0], params.get("n", 6)), START
    ),
    "SX": lambda: by_casadi(casadi.SX),
    "MX": lambda: by_casadi(casadi.MX, "xup"),
    "SX with time": lambda: by_casadi(casadi.SX, "txu"),
    "MX with time": lambda: by_casadi(casadi.MX, "txup"),
    "named arguments": lambda: by_casadi(casadi.SX, "pux", named=True),
    "SymPy": lambda: by_sympy(sympy.symbols),
    "SymPy mechanics": lambda: by_sympy(dynamicsymbols),
    "linear DAE": lambda: as_dae(lambda x, z, u: z * (1 + x[2] ** 6) - 1),
    "DAE": lambda: as_dae(lambda t, x, z, u: implicit(x, z)),
    "CasADi DAE": casadi_dae,
    "SymPy DAE": sympy_dae,
    "untraceable": lambda: Model.from_function(lambda x, u: goodwin(*map(number, x), u), START),
    "untraceable DAE": lambda: as_dae(lambda x, z, u: implicit(x, number(z[0]))),
}


@pytest.mark.parametrize("form", FORMS)
def test_goodwin_is_the_same_in_every_form(form, builtin, capfd):
    model = pickle.loads(pickle.dumps(FORMS[form]()))
    expected = builtin("goodwin")
    assert (model.derivatives == "exact") == ("untraceable" not in form)
    assert_allclose(model.fixed_point, reference.paper_model("goodwin")["fixed_point"], rtol=1e-9)
    rtol = 1e-11 if model.derivatives == "exact" else 1e-8
    assert_allclose(model.eigenvalues, expected.eigenvalues, rtol=rtol)
    t = np.linspace(0, 10, 6)
    assert_allclose(model.simulate(t, 0.03).y, expected.simulate(t, 0.03).y, rtol=1e-7)
    assert capfd.readouterr() == ("", "")


X, U = casadi.SX.sym("x"), casadi.SX.sym("u")
T = casadi.SX.sym("t")


@pytest.mark.parametrize(
    "power",
    [
        lambda x, u: x[0] * u[0],
        lambda x, u, k=1: k * x[0] * u,
        lambda t, x, u: number(x[0]) * u,
        lambda x, u, p: x * u * p["k"] / p["k"],
        casadi.Function("power", [X, U], [X * U]),
        sympy.Symbol("x1") * sympy.Symbol("u"),
    ],
)
def test_an_output_may_be_a_function(power):
    outputs = {"power": power, "x1": None}
    model = Model.from_function(
        lambda x, u, p: u - p["k"] * x, [0], {"u": 6}, outputs=outputs, parameters={"k": 2}
    )
    assert_allclose(model.simulate([0, 30], 4.0).y, [[12, 3], [8, 2]], rtol=1e-8)
    by_state, by_input = equations_of(model).output_jacobians(np.array([3.0]), np.array([6.0]))
    assert_allclose(np.hstack([by_state.toarray(), by_input]), [[6, 3], [1, 0]])
    assert_allclose(load_model(model, ["k"], ["power"]).simulate([0, 30], 3.0).y[-1], 12)


def test_a_casadi_function_with_a_table_and_two_inputs():
    table = casadi.interpolant("table", "linear", [[0, 1, 3]], [0, 1, 7])
    x, u = casadi.MX.sym("x"), casadi.MX.sym("u", 2)
    function = casadi.Function("f", [x, u], [4 + u[0] - u[1] - table(x)])
    model = Model.from_function(function, casadi.DM([0.5]))
    assert (model.input_names, model.derivatives) == (["u1", "u2"], "exact")
    assert_allclose([*model.fixed_point, *model.eigenvalues], [2, -3])


def test_sympys_piecewise_and_special_functions():
    x, u = sympy.symbols("x u")
    piecewise = sympy.Piecewise((x**2, x > 1), (x, True)) + sympy.Max(x, 0) + sympy.Abs(x)
    model = Model.from_function([u - piecewise], {x: 0}, {u: 8})
    assert model.derivatives == "exact"
    assert_allclose([*model.fixed_point, *model.eigenvalues], [2, -6])
    assert_allclose(Model.from_function([u - sympy.besselj(1, x)], {x: 0.1}).eigenvalues, [-0.5])


S, V, TIME = sympy.symbols("x1 u t")


@pytest.mark.parametrize(
    ("f", "options", "reason"),
    [
        (lambda t, x, p: -x, {"parameters": {"k": 1}}, "has no input"),
        (lambda t, x, u: -x, {"parameters": {"k": 1}}, "no argument for the parameters"),
        (lambda x, u: -x, {"outputs": {"y": 3}}, "output 'y' is a int"),
        (lambda x, u: -x, {"outputs": {"y": lambda x, u: [1, 2]}}, "output y has length 2"),
        (lambda x, u: -x, {"outputs": {"y": lambda x: x}}, "output y failed"),
        (lambda x, u: -x, {"outputs": {"x1": lambda x, u: x}}, "'x1' is among"),
        (lambda x, u: -x, {"outputs": lambda x, u: x}, "name: function"),
        (U - X, {}, "CasADi expression"),
        (casadi.Function("f", [X], [-X]), {}, "needs an input"),
        (casadi.Function("f", [T, X], [T - X]), {}, "needs an input"),
        (casadi.Function("f", [X, T], [T - X]), {}, "needs an input"),
        (casadi.Function("f", [T, X, U], [T - X]), {}, "time explicitly"),
        (casadi.Function("f", [X, U], [U - X]), {"inputs": ["a", "b"]}, "1 entries, but 2"),
        (casadi.Function("f", [X, U], [T - X], {"allow_free": True}), {}, "free symbols: t"),
        (sympy.Matrix([TIME - S]), {}, "time explicitly"),
        (sympy.Matrix([V - sympy.Symbol("k") * S]), {}, "Unknown symbol.*'k'"),
        (sympy.Matrix([sympy.Function("h")(S)]), {}, "no formula"),
        (sympy.Matrix([[S, V], [V, S]]), {}, "column"),
        ([sympy.Eq(S, V)], {}, "right-hand sides alone"),
    ],
    ids=range(19),
)
def test_refused_functions(f, options, reason):
    with pytest.raises(RomgenError, match=reason):
        Model.from_function(f, [1.0], **options)


A = np.array([[-1.0, 2], [-3, -1]])
ONE_BY_ONE = signal.StateSpace(A, [[1], [2]], [[1, 1]], [[0]])
TWO_BY_TWO = signal.StateSpace(A, [[1, 0], [1, 2]], [[1, 1], [0, 2]], [[0.5, 0], [0, 0]])


@pytest.mark.parametrize(
    ("source", "system"),
    [
        ((A, [1, 2], [1, 1], 0), ONE_BY_ONE),
        ((sparse.csr_matrix(A), TWO_BY_TWO.B, TWO_BY_TWO.C, TWO_BY_TWO.D), TWO_BY_TWO),
        ((-2, 1, 3, 1), signal.StateSpace(-2.0, 1.0, 3.0, 1.0)),
        (TWO_BY_TWO, None),
        (signal.TransferFunction([2, 1, 3], [1, 2, 5]), None),
        (signal.TransferFunction([[0, 1], [2, 3]], [1, 2, 5]), None),
        (signal.ZerosPolesGain([-3, 1j, -1j], [-1, -2 + 1j, -2 - 1j], 4), None),
        (signal.ZerosPolesGain([-3], [-1, -5, -2 + 1j, -2 - 1j, -7], -40), None),
    ],
    ids=range(8),
)
def test_linear_systems_respond_as_in_scipy(source, system):
    model = load_model(source)
    t = np.linspace(0, 5, 26)
    u = np.transpose([np.sin(t), t][: len(model.input_names)])
    _, expected, _ = signal.lsim(system or source, u, t)
    assert model.derivatives == "exact"
    assert_allclose(model.simulate(t, u).y, expected.reshape(len(t), -1), atol=1e-7)


def test_a_filter_of_high_order_keeps_its_poles():
    zeros, poles, gain = signal.cheby1(24, 1, 1e3, analog=True, output="zpk")
    a = equations_of(load_model(signal.ZerosPolesGain(zeros, poles, gain))).jacobian(
        np.zeros(24), np.zeros(1)
    )
    assert_allclose(np.sort(np.linalg.eigvals(a.toarray()).imag), np.sort(poles.imag), rtol=1e-10)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (signal.TransferFunction([1], [1, 0.5], dt=0.1), "discrete time"),
        (signal.TransferFunction([1, 0, 0], [1, 1]), "improper"),
        (signal.ZerosPolesGain([1, 2], [-1], 1), "improper"),
        (signal.ZerosPolesGain([], [-1 + 1j], 1), "conjugate"),
        (([1], [1, 1]), "TransferFunction"),
        ((A, [1, 2, 3], [1, 1], 0), "shapes"),
        ((A, np.eye(2), np.eye(2), 1), "shapes"),
        ((1j * A, [1, 2], [1, 1], 0), "real"),
        ((pd.DataFrame(A, ["p", "q"], ["q", "p"]), [1, 2], [1, 1], 0), "another order"),
        (sympy.Matrix([V - S]), "from_function"),
    ],
    ids=range(10),
)
def test_refused_systems(source, reason):
    with pytest.raises(RomgenError, match=reason):
        load_model(source)


FILE = """\
import casadi, sympy
from scipy import signal
initial_state, parameters = {"x": 0.0}, {"k": 2.0}
outputs = {"twice": lambda x, u: 2 * x}
def scipys(t, x, u):
    return u - parameters["k"] * x
x, u, k = (casadi.SX.sym(name) for name in "xuk")
casadis = casadi.Function("f", [x, u, k], [u - k * x])
def made():
    return casadis
sympys = sympy.Matrix([sympy.sympify("u - k * x")])
matrices = (-2, 1, 2, 0)
transfer = signal.lti([2], [1, 2])
"""


@pytest.mark.parametrize("name", ["scipys", "casadis", "made", "sympys", "matrices", "transfer"])
def test_a_file_can_name_each_form(tmp_path, name):
    (tmp_path / "m.py").write_text(FILE)
    model = romgen.load_model(f"{tmp_path}/m.py:{name}")
    assert_allclose(model.simulate([0, 1], 1.0).y[-1], 1 - math.exp(-2), rtol=1e-8)
