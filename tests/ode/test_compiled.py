"""The compiled solvers of a build's runs, and the machine code that they call."""

import itertools
from dataclasses import replace

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from romgen._ode import DivergenceError, Forcing, SymbolicEquations, integrate
from romgen._ode.compiled import operations
from romgen._ode.compiled.explicit import integrate_explicit
from romgen._ode.compiled.implicit import integrate_implicit
from romgen._ode.compiled.native import native_function
from romgen._ode.symbolic import evaluate_rows

SOLVERS = {
    "explicit": integrate_explicit,
    "implicit": lambda *run: integrate_implicit(*run, max_steps=20_000),
}


def equations(rhs, n_states=1, n_inputs=1):
    x = casadi.SX.sym("x", n_states)
    u = casadi.SX.sym("u", n_inputs)
    return SymbolicEquations(x, u, casadi.vertcat(*rhs(x, u)), x)


def held(*t):
    return Forcing.constant(np.array(t, dtype=float), np.zeros(1))


@pytest.mark.parametrize("is_unrolled", [True, False])
def test_each_operation_is_casadis_own(is_unrolled):
    a = casadi.SX.sym("a")
    b = casadi.SX.sym("b")
    unary = {casadi.OP_NEG, casadi.OP_SQ, casadi.OP_TWICE, casadi.OP_INV, casadi.OP_NOT}
    unary |= {k for k, name in operations._FUNCTIONS.items() if name in operations._OF_ONE}
    unary.add(casadi.OP_SIGN)
    codes = [*operations._INSTRUCTIONS, *operations._FUNCTIONS]
    values = [casadi.SX.unary(k, a) if k in unary else casadi.SX.binary(k, a, b) for k in codes]
    function = casadi.Function("all", [a, b], [casadi.vertcat(*values, b, 0.1, -np.inf)])
    pairs = list(itertools.product([-2.5, -0.3, 0.0, 0.7, 3.0, np.inf, np.nan], repeat=2))
    rows = np.hsplit(np.array(pairs), 2)
    found = evaluate_rows(function, *rows, native=native_function(function, is_unrolled))
    assert_allclose(found, evaluate_rows(function, *rows), rtol=1e-14)


def test_a_large_model_gives_the_same_bits_for_many_rows_as_for_one():
    def rhs(x, u):
        return [casadi.sumsqr(x) * u[0] - (x[::-1] - 2 * x) / (1 + x**2) * (x - u[1]) ** 3]

    model = equations(rhs, 40, 2)
    random = np.random.default_rng(0)
    x = random.normal(size=(9, 40))
    u = random.normal(size=(9, 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("romgen._ode.symbolic._LARGE", 100)
        for method in (model.rhs, model.jacobian_entries):
            assert_array_equal(method(x, u), [method(x[[k]], u[k])[0] for k in range(9)])
    assert {"native_field", "native_jacobian"} <= set(vars(model))


@pytest.mark.parametrize(("solver", "most"), [("explicit", 30), ("implicit", 1000)])
def test_the_error_follows_the_tolerance(solver, most):
    spring = equations(lambda x, u: [x[1], -x[0]], 2)
    for rtol in (1e-5, 1e-8, 1e-11):
        x = SOLVERS[solver](spring, np.array([1.0, 0.0]), held(0, 7, 20), np.ones(2), rtol)
        assert rtol / 10 < np.abs(x[:, 0] - np.cos([0, 7, 20])).max() < most * rtol


def test_a_stiff_chain_with_a_dense_row_follows_its_matrix_exponential():
    n = 30
    matrix = np.diag(-np.geomspace(1, 1e9, n)) + np.diag(np.geomspace(1, 1e8, n - 1), -1)
    matrix[0, 1:] = 0.02
    model = equations(lambda x, u: [casadi.sparsify(casadi.DM(matrix)) @ x], n)
    t = np.append(0, np.geomspace(1e-9, 10, 21))
    rates, modes = np.linalg.eig(matrix)
    exact = (np.exp(np.outer(t, rates)) * np.linalg.solve(modes, np.ones(n))) @ modes.T
    x = integrate_implicit(model, np.ones(n), held(*t), np.ones(n), 1e-8, max_steps=300)
    assert_allclose(x, exact, atol=1e-6)


def test_robertsons_kinetics_reach_their_published_values():
    def rhs(x, u):
        forth = 0.04 * x[0] - 1e4 * x[1] * x[2]
        return [-forth, forth - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    run = equations(rhs, 3), np.eye(3)[0], held(0, 40), np.array([1, 1e-5, 1]), 1e-9
    assert_allclose(SOLVERS["implicit"](*run)[1], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6)
    assert integrate_implicit(*run, max_steps=50) is None


@pytest.mark.parametrize("solver", SOLVERS)
def test_jumps_ramps_and_chirps_of_two_inputs_agree_with_cvodes(solver):
    random = np.random.default_rng(0)
    model = equations(lambda x, u: [x[1] + u[1], u[0] - x[0] ** 3 - casadi.tanh(x[1])], 2, 2)
    t = np.append(0, np.cumsum(random.choice([1e-6, 0.1, 1.0], 30)))
    controls = random.uniform(-0.5, 0.5, (3, 10, 2)).repeat(3, axis=1)
    forcing = Forcing(t, *controls, random.uniform(0, 0.7, (4, 3, 2)))
    run = model, np.zeros(2), forcing, np.ones(2)
    assert_allclose(SOLVERS[solver](*run, 1e-11), integrate(*run, 1e-13), atol=1e-8)


def test_a_stiff_model_goes_to_the_implicit_solver():
    forcing = replace(held(0, 1, 2), slope=np.full((2, 1), 0.1))
    run = equations(lambda x, u: [1e7 * (u - x)]), np.ones(1), forcing, np.ones(1), 1e-8
    assert integrate_explicit(*run) is None
    assert_array_equal(integrate(*run, one_of_many=True), SOLVERS["implicit"](*run))


def test_an_unknown_operation_goes_to_cvodes():
    forcing = replace(held(0, 1, 2), slope=np.full((2, 1), 0.1))
    run = equations(lambda x, u: [u - casadi.erfinv(x / 2)]), np.ones(1), forcing, np.ones(1), 1e-8
    assert_array_equal(integrate(*run, one_of_many=True), integrate(*run))


@pytest.mark.parametrize("rhs", [lambda x, u: [x**2], lambda x, u: [-1 / casadi.sqrt(x)]])
def test_a_solution_that_ends_is_still_divergence(rhs):
    with pytest.raises(DivergenceError):
        integrate(equations(rhs), np.ones(1), held(0, 2), np.ones(1), 1e-8, one_of_many=True)
