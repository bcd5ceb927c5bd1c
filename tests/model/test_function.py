"""Models from Python functions: traced, or on numerical derivatives."""

import math
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from opaque import number
from scipy import sparse, special

from romgen import Model, RomgenError, load_model
from romgen._ode.symbolic import SymbolicEquations

A = np.array([[-2.0, 1, 0], [1, -2, 1], [0, 3, -2]])
X = np.array([0.3, -0.7, 1.2])
U = np.array([0.4])


def compiled(x, u):
    return A @ np.array([number(entry) for entry in x]) ** 2 + u


def in_place(x, u):
    result = np.zeros_like(x)
    result[1:] += x[:-1] * u[0]
    x *= 2
    return result - x


def swallowing(x, u):
    try:
        far = number(x[0]) > 1e6 and 5.0
    except Exception:
        far = 0.0
    return far - x


TRACED = [
    lambda x, u: [-np.sin(x[0]) + u[0], x[0] * x[1], np.exp(-x[2]) / 2 ** x[0]],
    lambda x, u: A @ np.tanh(x) + u,
    lambda x, u: np.dot(A, x) * x.sum() - np.roll(x, 1) * (x @ x),
    lambda x, u: sparse.csr_array(A) @ x**3,
    lambda x, u: sparse.dia_matrix(A) * x - sparse.csc_matrix(A).dot(x) ** 2,
    lambda x, u: np.where((x > 0) & (x < 1), np.sqrt(x), -x) + np.clip(x, -0.5, 1),
    lambda x, u: np.array([np.maximum(x[0], 0), np.where(x[1] > 0, 1, x[1]), abs(x[2])]),
    lambda x, u: np.diff(np.concatenate([[0], np.asarray(x), [1]]), 2) ** 2,
    lambda x, u: special.expit(x) + special.erf(x) * np.linalg.norm(x),
    lambda x, u: (np.outer(x, x).reshape(3, 3) * A).sum(axis=1),
    in_place,
]
UNTRACED = [
    lambda x, u: special.j0(x) + u,
    lambda x, u: x * ((x > 1000) + (x > 2000)) - x,
    lambda x, u: x**2 if isinstance(x[0], np.floating) else x,
    compiled,
    swallowing,
]


@pytest.mark.parametrize("f", TRACED + UNTRACED)
def test_values_and_derivatives(f):
    equations = Model.from_function(f, X)._equations
    assert isinstance(equations, SymbolicEquations) == (f in TRACED)

    def value(z):
        with np.errstate(invalid="ignore"):
            return np.array(f(z[:3].copy(), z[3:].copy()), float)

    z = np.append(X, U)
    slopes = np.transpose([(value(z + h) - value(z - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    assert_allclose(equations.rhs_at(X, U), value(z), rtol=1e-13)
    assert_allclose(equations.jacobian(X, U).toarray(), slopes[:, :3], atol=1e-7)
    assert_allclose(equations.input_jacobian(X[None], U)[0], slopes[:, 3:], atol=1e-7)


def rod(n):
    laplacian = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    return (
        lambda w, u: laplacian @ w - w**3 + u[0],
        lambda w, u: laplacian - sparse.diags_array(3 * w**2),
    )


@pytest.mark.parametrize(("n", "kind"), [(20_000, "traced"), (900, "opaque"), (900, "given")])
def test_large_models_have_sparse_jacobians(n, kind):
    f, jacobian = rod(n)
    function = f if kind == "traced" else lambda w, u: f(np.fromiter(w, float), u)
    model = Model.from_function(
        function, np.zeros(n), jacobian=jacobian if kind == "given" else None
    )
    w = np.sin(np.arange(n))
    assert isinstance(model._equations, SymbolicEquations) == (kind == "traced")
    assert model._equations.pattern.nnz < 4 * n
    error = abs(model._equations.jacobian(w, U) - jacobian(w, U)).max()
    assert error < (1e-8 if kind == "opaque" else 1e-14)


def test_a_small_chain_is_differenced_in_groups_and_misses_no_far_coupling():
    n = 30
    f, jacobian = rod(n)
    calls = []

    def switched(w, u):
        calls.append(number(w[0]))
        return f(w, u) + np.eye(n)[5] * max(w[20] - 1e3, 0)

    equations = Model.from_function(switched, np.ones(n))._equations
    w = np.sin(np.arange(n)) + 2
    equations.jacobian(w, U)
    for method, most_calls, rtol in (("jacobian", 16, 1e-10), ("newton_jacobian", 5, 1e-5)):
        w[20] = 1.0
        calls.clear()
        found = getattr(equations, method)(w, U)
        assert len(calls) <= most_calls
        assert_allclose(found.toarray(), jacobian(w, U).toarray(), rtol=rtol)
        w[20] = 2e3
        assert getattr(equations, method)(w, U)[5, 20] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_numerical_derivatives_find_the_scale_of_an_input(size):
    equations = Model.from_function(
        lambda x, u: math.tanh(number(u[0]) / size) - x, [1.0]
    )._equations
    assert_allclose(equations.input_jacobian(np.ones((1, 1)), np.zeros(1)), 1 / size, rtol=1e-6)


@pytest.mark.parametrize("g", [lambda u: max(u - 1, 0), lambda u: u**3 / (1 + u**2)])
def test_a_dead_zone_has_no_slope(g):
    equations = Model.from_function(lambda x, u: g(number(u[0])) - x, [0.0])._equations
    assert_allclose(equations.input_jacobian(np.zeros((1, 1)), np.zeros(1)), 0, atol=1e-12)


def test_a_wrong_jacobian_is_refused():
    with pytest.raises(RomgenError, match="Row 1 of the Jacobian"):
        Model.from_function(compiled, X, jacobian=lambda x, u: A * 2 * x * [[1], [1.01], [1]])
    with pytest.raises(RomgenError, match="3 by 3"):
        Model.from_function(compiled, X, jacobian=lambda x, u: np.eye(2))


def test_parameters_may_be_arrays_and_counts():
    def f(x, u, p):
        return p["A"] @ x + sum(p["gain"] for _ in range(p["count"])) + u

    model = Model.from_function(f, X, parameters={"A": A, "gain": 2, "count": 3})
    assert model.parameters == {"gain": 2, "u": 0}
    remade = load_model(load_model(model, ["gain"], None, {"u": 1, "x2": 9}), None, ["gain", "x1"])
    assert (remade.input_names, remade.initial_state[1]) == (["gain"], 9)
    assert_allclose(remade._equations.rhs_at(X, U), A @ X + 2.2)
    with pytest.raises(RomgenError, match="'count' is not a real number that can vary"):
        load_model(model, ["count"], None, None)


def test_any_exception_marks_the_edge_of_the_domain():
    def f(x, u):
        assert number(x[0]) >= 0
        return 1 - 2 * x

    equations = Model.from_function(f, [0.0])._equations
    assert np.isnan(equations.rhs_at(np.array([-1.0]), U)).all()
    assert_allclose(equations.jacobian(np.zeros(1), U).toarray(), [[-2]])


def test_a_function_that_cannot_be_pickled_matters_only_if_it_is_needed():
    lock = threading.Lock()
    traced = Model.from_function(lambda x, u: lock and -x, X)
    assert_allclose(pickle.loads(pickle.dumps(traced))._equations.rhs_at(X, U), -X)
    opaque = Model.from_function(lambda x, u: lock and compiled(x, u), X)
    with pytest.raises(RomgenError, match="another process.*without a cluster"):
        pickle.loads(pickle.dumps(opaque))._equations.rhs_at(X, U)


@pytest.mark.parametrize(
    ("f", "options", "reason"),
    [
        (lambda x, u: x[:2], {}, "length 2.*length 3"),
        (lambda x, u: np.log(x), {}, "NaN or infinity for x2"),
        (lambda x, u: 1j * x, {}, "complex"),
        (lambda x, u: None, {}, "returned NoneType"),
        (lambda x, u, v: x, {}, r"called as f\(x, u\)"),
        (lambda x, u: x + np.random.default_rng().normal(size=3), {}, "Noise"),
        (compiled, {"states": ["a", "b"]}, "2 state names"),
        (compiled, {"states": ["a", "b", "u"]}, "'u' is among"),
        (compiled, {"outputs": ["x4"]}, "Unknown output"),
        (compiled, {"parameters": [1.0]}, "name: value"),
    ],
)
def test_refusals(f, options, reason):
    with pytest.raises(RomgenError, match=reason):
        Model.from_function(f, X, **options)
