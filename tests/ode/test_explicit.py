"""The explicit solver of a build's runs, and the machine code that it calls."""

import itertools
from dataclasses import replace

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from romgen._ode import DivergenceError, Forcing, SymbolicEquations, integrate, native
from romgen._ode.explicit import integrate_explicit


def equations(rhs, n_states=1, n_inputs=1):
    x = casadi.SX.sym("x", n_states)
    u = casadi.SX.sym("u", n_inputs)
    return SymbolicEquations(x, u, casadi.vertcat(*rhs(x, u)), x)


def held(*t):
    return Forcing.constant(np.array(t, dtype=float), np.zeros(1))


def test_each_operation_is_casadis_own():
    a = casadi.SX.sym("a")
    b = casadi.SX.sym("b")
    unary = {casadi.OP_NEG, casadi.OP_SQ, casadi.OP_TWICE, casadi.OP_INV, casadi.OP_NOT}
    binary = {"pow", "hypot", "atan2", "fmin", "fmax", "copysign", "fmod", "remainder"}
    unary |= {casadi.OP_SIGN} | {k for k, name in native._FUNCTIONS.items() if name not in binary}
    codes = [*native._INSTRUCTIONS, *native._FUNCTIONS]
    values = [casadi.SX.unary(k, a) if k in unary else casadi.SX.binary(k, a, b) for k in codes]
    function = casadi.Function("all", [a, b], [casadi.vertcat(*values, b, 0.1, -np.inf)])
    code = native.native_function(function)
    found = np.zeros(function.nnz_out(0))
    for pair in itertools.product([-2.5, -0.3, 0.0, 0.7, 3.0, np.inf, np.nan], repeat=2):
        code(*(np.array([value]).ctypes for value in pair), found.ctypes)
        assert_allclose(found, function(*pair).full().ravel(), rtol=1e-14)


def test_the_error_follows_the_tolerance():
    spring = equations(lambda x, u: [x[1], -x[0]], 2)
    for rtol in (1e-5, 1e-8, 1e-11):
        x = integrate_explicit(spring, np.array([1.0, 0.0]), held(0, 7, 20), np.ones(2), rtol)
        assert rtol / 10 < np.abs(x[:, 0] - np.cos([0, 7, 20])).max() < 30 * rtol


def test_jumps_ramps_and_chirps_of_two_inputs_agree_with_cvodes():
    random = np.random.default_rng(0)
    model = equations(lambda x, u: [x[1] + u[1], u[0] - x[0] ** 3 - casadi.tanh(x[1])], 2, 2)
    t = np.append(0, np.cumsum(random.choice([1e-6, 0.1, 1.0], 30)))
    controls = random.uniform(-0.5, 0.5, (3, 10, 2)).repeat(3, axis=1)
    forcing = Forcing(t, *controls, random.uniform(0, 0.7, (4, 3, 2)))
    run = model, np.zeros(2), forcing, np.ones(2)
    assert_allclose(integrate_explicit(*run, 1e-10), integrate(*run, 1e-13), atol=1e-8)


@pytest.mark.parametrize(
    "rhs",
    [lambda x, u: [1e7 * (u - x)], lambda x, u: [u - casadi.erfinv(x / 2)]],
    ids=["stiff", "unknown operation"],
)
def test_what_it_cannot_do_goes_to_cvodes(rhs):
    forcing = replace(held(0, 1, 2), slope=np.full((2, 1), 0.1))
    run = equations(rhs), np.ones(1), forcing, np.ones(1), 1e-8
    assert integrate_explicit(*run) is None
    assert_array_equal(integrate(*run, one_of_many=True), integrate(*run))


@pytest.mark.parametrize("rhs", [lambda x, u: [x**2], lambda x, u: [-1 / casadi.sqrt(x)]])
def test_a_solution_that_ends_is_still_divergence(rhs):
    with pytest.raises(DivergenceError):
        integrate(equations(rhs), np.ones(1), held(0, 2), np.ones(1), 1e-8, one_of_many=True)
