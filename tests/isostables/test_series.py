import math

import casadi
import numpy as np
import pandas as pd
import pytest
from manufactured_flows import Manufactured
from opaque import number
from scipy import special

from experiments.common.reaction_diffusion import heat
from romgen import Model, RomgenError, RomgenWarning, isostable
from romgen._isostables.series.composition import TapeComposition
from romgen._isostables.series.monomials import Monomials
from romgen._isostables.series.tape import Tape
from romgen.paper import series

pytestmark = pytest.mark.filterwarnings("error::romgen.RomgenWarning")

UNARY = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh erf erfinv"
FUNCTIONS = {name: lambda a, b, name=name: getattr(casadi, name)(a * b) for name in UNARY.split()}
FUNCTIONS |= {
    "acosh": lambda a, b: casadi.acosh(2 + a * b),
    "quotient": lambda a, b: (1 - a) / (b + a**2) - 2 / b,
    "powers": lambda a, b: a**b + 2**a + a**-2.5 + (a - 0.4) ** 101 + (b - 0.7) ** 3,
    "atan2": lambda a, b: casadi.atan2(a, -b) + casadi.atan2(-b, a),
    "hypot": casadi.hypot,
    "extremes": lambda a, b: casadi.fmin(a, b) * casadi.fmax(a, b) ** 2 + casadi.fabs(a - b),
    "piecewise": lambda a, b: casadi.if_else(a < b, a * b, casadi.log(a - b)),
    "steps": lambda a, b: casadi.floor(4 * a) * b * casadi.sign(a) + casadi.copysign(a, -b),
    "remainders": lambda a, b: casadi.fmod(3 * b, a) * casadi.remainder(b, a),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arithmetic_reproduces_the_function_nearby(name):
    x = casadi.SX.sym("x", 2)
    point = np.array([0.4, 0.7])
    monomials = Monomials(np.ones(2), 12)
    function = casadi.Function("f", [x], [FUNCTIONS[name](x[0], x[1])])
    inputs = np.zeros((2, len(monomials)))
    inputs[:, :5] = np.column_stack([point, [[1, 0.5, 0.3, 0], [-0.2, 1, 0, 0.8]]])
    composition = TapeComposition(Tape(function, point), monomials, point)
    terms = np.hstack([composition.terms(degree, inputs) for degree in range(1, 13)])
    values = monomials.values(np.array([[0.013, -0.008]]))[0]
    change = float(function(inputs @ values) - function(point))
    assert composition.smooth
    assert terms[0] @ values[1:] == pytest.approx(change, abs=1e-13)


def test_planar_series_is_exact_and_passes_its_resonance(builtin):
    found = series(builtin("planar"), 25)
    expected = np.zeros((26, 2))
    expected[1, 0] = 1
    expected[2, 1] = -2 / 0.9
    expected[4, 1] = 1 / 0.8
    assert found.coefficients == pytest.approx(expected, abs=1e-12)
    (resonance,) = found.resonances
    assert (str(resonance), resonance.order, resonance.vanishes) == ("λ2 = 20 λ1", 20, True)


def test_coefficients_of_a_known_series():
    model = Model.from_function(lambda x, u: [-x[0], -2.5 * x[1] + np.expm1(x[0]) - x[0]], [0, 0])
    k = np.arange(2, 31)
    expected = 1 / special.factorial(k) / (2.5 - k)
    assert series(model, 30).coefficients[2:, 1] == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("eigenvalues", "dimension", "traceable"),
    [
        ([-1, -7.5], 1, True),
        ([-0.1 + 1j, -1.37], 2, True),
        ([-1, -1.73, -9.9], 2, True),
        ([-0.1, -0.27 + 2j, -2.05], 3, True),
        ([-0.1 + 1j, -0.23 + 2.7j, -3.03], 4, True),
        ([-1, -7.5], 1, False),
        ([-0.1 + 1j, -1.37], 2, False),
    ],
)
def test_errors_fall_at_the_order_of_the_series(eigenvalues, dimension, traceable):
    system = Manufactured(eigenvalues, traceable)
    order = 4
    found = series(system.model, order, dimension)
    count = len(eigenvalues) - 1
    direction = np.where(system.eigenvalues[:count].imag > 0, 0.6 + 0.8j, 1)
    psi = np.outer([0.02, 0.01], direction)
    exact_psi, exact_gradient = system.exact(found.x(psi))
    in_psi = np.abs(exact_psi - np.pad(psi, [(0, 0), (0, 1)])).max(axis=1)
    in_gradient = np.abs(found.gradient(psi) - exact_gradient[:, :count]).max(axis=(1, 2))
    assert np.log2(in_psi[0] / in_psi[1]) == pytest.approx(order + 1, abs=0.3)
    assert np.log2(in_gradient[0] / in_gradient[1]) > order - 0.3
    assert in_psi[1] < 1e-7 and in_gradient[1] < 1e-5


@pytest.mark.parametrize(("name", "order"), [("goodwin", 30), ("population", 15)])
def test_high_orders_are_invariant_under_the_full_flow(builtin, name, order):
    model = builtin(name)
    found = series(model, order)
    psi = 0.07
    t = np.linspace(0, 20, 5)
    expected = found.x(psi * np.exp(model.eigenvalues[0] * t)[:, None])
    flowed = model.simulate(t, start=expected[0], tolerance=1e-12).y
    assert flowed == pytest.approx(expected, abs=1e-8)
    assert np.abs(series(model, 4).x([psi]) - expected[0]).max() > 1e-5


def test_a_large_sparse_model():
    model = heat(300)
    found = series(model, 11)
    psi, gradient = isostable(model, found.x([3.0]))
    assert psi == pytest.approx([3.0], rel=1e-7)
    assert found.gradient([3.0]) == pytest.approx(gradient, abs=1e-6)


def test_names_a_resonance_that_stops_the_series():
    def rhs(x, u):
        return [-x[0] - 2 * x[1], 2 * x[0] - x[1], -4 * x[2] + x[0] ** 4]

    model = Model.from_function(rhs, [0, 0, 0])
    assert series(model, 3).resonances == []
    with pytest.warns(RomgenWarning, match=r"λ3 = 2 λ1 \+ 2 λ2.*order 4"):
        (resonance,) = series(model, 6).resonances
    assert (resonance.powers, resonance.internal, resonance.vanishes) == ((2, 2), False, False)


def test_finds_a_resonance_beyond_the_computed_eigenvalues():
    rates = np.concatenate([[1], np.linspace(3.05, 3.95, 2000), [5]])

    def rhs(x, u):
        return -rates * x + (rates == 5) * x[0] ** 5

    with pytest.warns(RomgenWarning, match="= 5 λ1"):
        (resonance,) = series(Model.from_function(rhs, 0 * rates), 5).resonances
    assert resonance.eigenvalue == pytest.approx(-5)


def test_gradient_stays_dual_through_a_harmless_resonance():
    found = series(Manufactured([-1, -2, -9.3]).model, 8, dimension=2)
    assert found.resonances[0].internal and found.resonances[0].vanishes
    psi = np.array([0.03, -0.02])
    step = 1e-5 * np.eye(2)
    tangents = (found.x(psi + step) - found.x(psi - step)) / 2e-5
    assert found.gradient(psi) @ tangents.T == pytest.approx(np.eye(2), abs=1e-8)


def test_warns_of_a_kink_at_the_fixed_point():
    model = Model.from_function(lambda x, u: [-x[0] - x[0] * abs(x[0])], [0])
    with pytest.warns(RomgenWarning, match="kink"):
        series(model, 3)


@pytest.mark.parametrize("order", [0, 2.5, 1000, None, True])
def test_refuses_a_bad_order(builtin, order):
    with pytest.raises(RomgenError, match="whole number"):
        series(builtin("planar"), order)


def test_limits_the_order_of_a_function_that_cannot_be_traced():
    with pytest.raises(RomgenError, match="cannot be traced"):
        series(Model.from_function(lambda x, u: [-math.sin(number(x[0]))], [0.1]), 11)


def test_refuses_an_edit_that_would_have_no_effect(builtin):
    found = series(builtin("planar"), 4)
    with pytest.raises(AttributeError):
        found.order = 2
    with pytest.raises(ValueError, match="read-only"):
        found.coefficients[4] = 0


def test_says_that_labelled_modes_are_read_by_position(builtin):
    found = series(builtin("planar"), 4, dimension=2)
    with pytest.warns(RomgenWarning, match="by position"):
        x = found.x(pd.Series({"slow": 0.0, "fast": 0.5}))
    assert x == pytest.approx([0, 0.5])
