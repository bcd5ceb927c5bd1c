"""Ordinary Python gets exact derivatives, and what cannot be traced soundly is named."""

import functools
import math
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import exp as grow
from types import SimpleNamespace

import control
import numba
import numpy as np
import pytest
from numpy import zeros
from numpy.testing import assert_allclose
from scipy import special

from experiments import plants
from romgen import Model, load_model
from romgen._model import equations_of

X = np.array([0.3, -0.7, 1.2])
A = np.array([[-2.0, 1, 0], [1, -2, 1], [0, 3, -2]])


def filling(make):
    def f(x, u):
        dx = make()
        dx[0] = u[0] - x[0] ** 2
        dx[1:] = x[:-1] * x[1:]
        dx[2] += math.cos(x[0])
        dx *= 2
        return dx

    return f


def with_constant_arrays(x, u):
    matrix = np.zeros((3, 3))
    np.fill_diagonal(matrix, [1, 2, 4])
    matrix[0, 1] = 1
    weights = special.j0(np.ones(3)) * np.linalg.eigvals(matrix).max()
    return np.linalg.inv(matrix) @ x**2 + weights * x + np.array([[1.0], [0], [2]]) @ u


def with_mass_matrix(x, u):
    mass = np.array([[2 + math.cos(x[0]), x[1], 0], [0, 3, 0.5], [math.sin(x[2]), 0, 4]])
    return np.linalg.solve(mass, x**2) + np.linalg.inv(mass)[0]


def with_late_imports(x, u):
    import math as m
    from math import atan2

    return [m.log(3 + x[0] ** 2, 10), atan2(x[1], x[2]), m.hypot(*x) + m.fsum(x)]


def saturated(value, limit=1.0):
    if value > limit:
        return limit
    elif value < -limit:
        return -limit
    return value


def with_branches(x, u):
    dx = [saturated(entry) for entry in x]
    if x[0] > x[1] and not u > 0:
        dx[0] *= x[2]
    if x[1] >= x[0]:
        dx[1] = math.exp(x[0])
    return dx


def with_mask(x, u):
    y = np.array(x, dtype=float)
    y[y < 0] = 0
    return y * x.max() + np.min(x)


class Plant(ABC):
    def __call__(self, x, u):
        self.latest = x
        return self.rates(x) + u

    @abstractmethod
    def rates(self, x): ...

    @staticmethod
    def friction(v):
        return math.tanh(v)


@dataclass(frozen=True, slots=True)
class Spring:
    law: object = math.sinh

    @property
    def force(self):
        return lambda x: self.law(x)


class Cart(Plant):
    def __init__(self):
        self.parts = {"spring": [Spring()], "more": SimpleNamespace(owner=self)}

    def rates(self, x):
        return np.array([x[1], self.parts["spring"][0].force(x[0]), self.friction(x[2])])

    def __call__(self, x, u):
        return 2 * super().__call__(x, u)


@numba.njit
def jitted(v):
    return math.sin(v)


TRACED = [
    *map(filling, [lambda: np.zeros(3), lambda: np.empty(3), lambda: 2 * np.ones(3)]),
    *map(filling, [lambda: np.array([0.0, 0, 0]), lambda: zeros(3, dtype=float)]),
    filling(lambda: np.zeros_like(X)),
    lambda x, u: [math.sin(x[0]), grow(x[1]) * math.pow(2, u[0]), math.sqrt(1 + x[2] ** 2)],
    lambda x, u: [min(x[0], 1, x[1]), max(x), abs(x[2]) * max(v * v for v in x)],
    lambda x, u: [float(x[0]) ** 2, np.float64(x[1]) * float(u[0]), isinstance(x[2], float) * x[2]],
    lambda x, u: np.asarray(x, dtype=np.float64).astype(float) ** 2 + np.maximum(u, 0),
    lambda x, u: np.interp(x, [-2, 0, 2], [0, 1, 5]) + np.interp(u[0], [0, 1], [1, 3], -1, 7),
    lambda x, u: np.clip(x, a_min=-1, a_max=None) * x.clip(0, 1) + x % 2,
    lambda x, u: np.select([x < -1, x < 1], [x**2, x**3], np.cbrt(x)),
    lambda x, u: np.exp(np.hstack([x[0], 1.0, x[1]])) + np.logaddexp(x, 0),
    lambda x, u: [math.sqrt(max(v, 0)) + max(0, v) ** 0.6 for v in x],
    lambda x, u: x * jitted(x[0]),
    functools.partial(lambda law, x, u, *, other=math.atan: x * law(x[0]) * other(x[1]), math.erf),
    with_constant_arrays,
    with_mass_matrix,
    with_late_imports,
    with_branches,
    with_mask,
    Cart(),
    Cart().__call__,
]


@pytest.mark.parametrize("f", TRACED)
def test_a_trace_has_the_values_and_slopes_of_its_function(f):
    model = Model.from_function(f, X)
    assert model.derivatives == "exact"
    equations = equations_of(model)

    def value(z):
        return np.array(f(z[:3].copy(), z[3:].copy()), float)

    for z in np.random.default_rng(1).uniform(-2.5, 2.5, (20, 4)):
        slopes = np.transpose([(value(z + h) - value(z - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
        x, u = np.split(z, [3])
        assert_allclose(equations.rhs_at(x, u), value(z), rtol=1e-12, atol=1e-14)
        assert_allclose(equations.jacobian(x, u).toarray(), slopes[:, :3], atol=1e-6)
        assert_allclose(equations.input_jacobian(x[None], u)[0], slopes[:, 3:], atol=1e-6)


@pytest.mark.parametrize("name", plants.names())
def test_the_plants_trace_as_they_are_written(name):
    plant = plants.load(name)
    assert Model.from_function(plant.f, plant.initial_state, plant.inputs).derivatives == "exact"


def test_a_control_system_may_use_math():
    system = control.nlsys(lambda t, x, u, p: [u[0] - math.sin(x[0])], states=1, inputs=1)
    assert load_model(system).derivatives == "exact"


def test_a_branch_far_from_every_check_is_kept():
    def f(x, u):
        if x[0] < -1e9:
            raise ValueError("too low")
        return 7 * x if x[0] > 1e9 else -x

    model = Model.from_function(f, [1.0])
    assert model.derivatives == "exact"
    found = equations_of(model).rhs(np.array([[2e9], [1], [-2e9]]), np.zeros(1))
    assert_allclose(found[:, 0], [14e9, -1, np.nan])


def test_quadratic_drag_has_a_jacobian_at_rest():
    model = Model.from_function(lambda v, u: u - v * (2 + math.hypot(*v)), [1.0, 0.5])
    assert_allclose(
        equations_of(model).jacobian(np.zeros(2), np.zeros(1)).toarray(), -2 * np.eye(2)
    )
    assert_allclose(model.eigenvalues, -2)


def three_ways(v):
    if v > 0:
        return 2 * v
    if v < 0:
        return 2 * v
    return 0.0


@pytest.mark.parametrize(
    "twice",
    [
        lambda v: 0.0 if v == 0 else 2 * v,
        lambda v: 2 * v if v else 0.0,
        lambda v: 0.0 if abs(v) < 1e-9 else 2 * v,
        lambda v: 0.0 if -1e-9 < v < 1e-9 else 2 * v,
        lambda v: 2 * v if math.hypot(v, v) > 0 else 0.0,
        three_ways,
    ],
)
def test_a_special_case_does_not_hide_the_slope_at_the_fixed_point(twice):
    model = Model.from_function(lambda x, u: u - x - twice(x[0]), [0.0])
    assert_allclose(model.eigenvalues, [-3])
    assert "special case" in model.notices[0]


def endless(x, u):
    angle = x[0]
    while angle > math.pi:
        angle -= 2 * math.pi
    return u - angle


def many_tests(x, u):
    return u - x - sum(1e-3 if x[0] > level else 0 for level in range(1, 3)) - many_more(x[0])


def many_more(v):
    return sum(1e-3 if math.sin(k * v) > 0.5 else 0 for k in range(1, 12))


def bessel(x, u):
    damping = special.j1(x[0])
    return u - damping


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (bessel, f"line {bessel.__code__.co_firstlineno + 1} of test_tracing.py, `damping = spec"),
        (lambda x, u: u - x * math.gamma(2 + x[0]), "needs a plain number"),
        (lambda x, u: u - np.linalg.pinv(np.eye(1) + x) @ x, "fails on symbols"),
        (lambda x, u: u - (x if type(x) is np.ndarray else 2 * x), "differs from its value"),
        (endless, "too many paths"),
        (many_tests, "too many paths"),
    ],
)
def test_a_notice_gives_the_cause_of_finite_differences(f, cause):
    model = Model.from_function(f, [0.0])
    assert model.derivatives == "finite differences"
    (notice,) = model.notices
    assert cause in notice and "several times as long" in notice


def test_a_trace_changes_nothing_outside_itself():
    def state():
        return math.sin, np.zeros, globals().get("min"), Plant.__subclasses__(), type(cart.latest)

    def f(x, u):
        thread = threading.Thread(target=look)
        value = cart(x, u)
        thread.start()
        thread.join()
        return value

    cart = Cart()
    cart(X, 0.0)
    seen = set()
    # A function behind a library's wrapper is not copied, so it sees what other code sees.
    look = functools.lru_cache(0)(lambda: seen.add(repr(state())))
    before = repr(state())
    assert Model.from_function(f, X).derivatives == "exact"
    assert seen == {before}
