import math

import numpy as np
import pandas as pd
import pytest
import xarray
from manufactured_flows import Manufactured
from opaque import number
from scipy.integrate import quad

import romgen
from experiments.common.reaction_diffusion import heat
from experiments.reference import paper_model
from romgen import Model, RomgenError, RomgenWarning, isostable

pytestmark = pytest.mark.filterwarnings("error::romgen.RomgenWarning")


def complex_of(pairs):
    return np.array(pairs) @ [1, 1j]


@pytest.mark.parametrize("name", ["goodwin", "pendulum", "population"])
def test_matches_the_reference_values(name, builtin):
    points = paper_model(name)["points"]
    psi, gradient = isostable(builtin(name), [point["x"] for point in points])
    assert np.abs(psi[:, 0] - complex_of([point["psi"] for point in points])).max() < 1e-7
    assert np.abs(gradient[:, 0] - complex_of([point["I"] for point in points])).max() < 1e-5


@pytest.mark.parametrize(
    ("eigenvalues", "dimension", "options"),
    [
        ([-1, -3.3, -7], 1, {}),
        ([-1, -2, -7], 1, {}),  # a fast mode in resonance
        ([-1, -1.15], 1, {}),
        ([-0.1 + 1j, -1.3], 2, {"scale": np.array([1e-9, 1, 1e4])}),
        ([-1, -2.6, -9], 2, {}),
        ([-1, -16.8, -50], 2, {}),
        ([-0.1, -0.25 + 2.7j, -2], 3, {}),
        ([-0.1 + 1j, -0.25 + 2.7j, -2], 4, {}),
        ([-1, -1.7, -2.9, -4.3, -20], 4, {}),
        ([-1, -1e5, -1e10], 1, {}),
        ([-0.002 + 1j, -0.5], 2, {}),
        ([-0.3 + 1j, -1.3], 2, {"traceable": False}),
        ([-1, -2.6, -9], 2, {"traceable": False}),
    ],
)
def test_recovers_a_linear_system_behind_nonlinear_coordinates(eigenvalues, dimension, options):
    system = Manufactured(eigenvalues, **options)
    x = system.points(4)
    psi, gradient = isostable(system.model, x, dimension)
    exact_psi, exact_gradient = (value[:, : psi.shape[1]] for value in system.exact(x))
    assert np.all(np.abs(psi - exact_psi) < 1e-6 * np.abs(exact_psi).max(axis=0))
    size = np.abs(exact_gradient * system.scale).max(axis=(0, 2))[:, None]
    assert np.all(np.abs(gradient - exact_gradient) * system.scale < 1e-5 * size)


def test_keeps_the_shape_and_is_linear_at_the_fixed_point(builtin):
    model = builtin("planar")
    psi, gradient = isostable(model, np.zeros((2, 3, 2)), dimension=2)
    assert psi.shape == (2, 3, 2) and not psi.any()
    assert gradient == pytest.approx(np.broadcast_to(np.eye(2), (2, 3, 2, 2)))
    assert [value.shape for value in isostable(model, np.zeros((0, 2)))] == [(0, 1), (0, 1, 2)]
    psi, gradient = isostable(model, [1.5, 3], dimension=2)
    assert psi == pytest.approx([1.5, 3 - 1.5**4 / 0.8 + 2 * 1.5**2 / 0.9], abs=1e-7)


def test_decays_exactly_along_a_simulation(builtin):
    model = builtin("goodwin")
    t = np.linspace(0, 60, 200)
    psi = model.simulate(t, start=[0.25, 0.6, 1.6]).psi[:, 0]
    assert psi == pytest.approx(psi[0] * np.exp(model.eigenvalues[0] * t), abs=1e-7)


def test_an_exact_resonance_brings_a_logarithm():
    model = Model.from_function(lambda x, u: [-x[0] + u[0], -2 * x[1] + 3 * x[0] ** 2], [0, 0])
    x = np.array([[0.7, 0.2], [-2.0, 1.0]])
    with pytest.warns(RomgenWarning, match="λ2 = 2 λ1"):
        psi, gradient = isostable(model, x, dimension=2)
    a = x[:, 0]
    logarithm = np.log(np.abs(x[:, 0]))
    assert psi[:, 1] == pytest.approx(x[:, 1] + 3 * a**2 * logarithm, abs=1e-7)
    assert gradient[:, 1, 0] == pytest.approx(6 * a * logarithm + 3 * a, abs=1e-6)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda x, u: [-x[0] + x[1] ** 2, -2 * x[1] + x[0] ** 2, -3 * x[2] + x[0] * x[1]],
        lambda x, u: [-x[0] - 3 * x[1] + x[0] * x[2], 3 * x[0] - x[1], -2 * x[2] + x[0] ** 2],
    ],
)
def test_chained_and_complex_resonances_keep_the_eigenvalue_equation(rhs):
    model = Model.from_function(rhs, [0, 0, 0])
    x = np.array([0.3, -0.2, 0.4])
    with pytest.warns(RomgenWarning, match="resonance"):
        psi, gradient = isostable(model, x, dimension=3)
    rates = model.eigenvalues[model.eigenvalues.imag >= 0]
    assert gradient @ rhs(x, None) == pytest.approx(rates * psi, abs=1e-6)


def test_warns_when_a_faster_mode_cannot_be_resolved():
    def rhs(x, u):
        return [-x[0], -40.5 * x[1] + math.sin(3 * number(x[0])) ** 2]

    with pytest.warns(RomgenWarning, match="mode 2 is uncertain"):
        isostable(Model.from_function(rhs, [0, 0]), [2.0, 0.5], dimension=2)


def test_a_contact_that_the_state_has_yet_to_meet_counts():
    def rhs(x, u):
        return [x[1], -x[0] - 0.4 * x[1] - 5 * np.maximum(x[0] - 1, 0)]

    model = Model.from_function(rhs, [0, 0])
    t = np.array([0, 15.0])
    end = model.simulate(t, start=[0, 3]).y[-1]
    linear = isostable(model, [0, 0])[1][0] @ end
    expected = linear * np.exp(-model.eigenvalues[0] * t[1])
    assert isostable(model, [0, 3])[0] == pytest.approx([expected], rel=1e-5)


def test_a_kink_at_the_fixed_point():
    model = Model.from_function(lambda x, u: [-x[0] - x[0] * abs(x[0])], [0])
    x = np.array([[-2.0], [0.5]])
    psi, gradient = isostable(model, x)
    assert psi == pytest.approx(x / (1 + np.abs(x)), rel=1e-6)
    assert gradient[..., 0] == pytest.approx(1 / (1 + np.abs(x)) ** 2, rel=1e-5)


def test_conserved_model_has_a_gradient_over_all_states():
    def rhs(x, u):
        rate = x[0] ** 2 - x[1]
        return [-rate, rate]

    model = Model.from_function(rhs, [1.5, 0.5])
    psi, gradient = isostable(model, [1.8, 0.2])
    regular = quad(lambda a: 3 / (a**2 + a - 2) - 1 / (a - 1), 1, 1.8)[0]
    assert psi == pytest.approx([np.sqrt(2) * 0.8 * np.exp(regular)], rel=1e-6)
    assert gradient @ rhs([1.8, 0.2], None) == pytest.approx(-3 * psi, rel=1e-6)
    assert gradient.sum() == pytest.approx(0, abs=1e-12)
    with pytest.raises(RomgenError, match="conservation law"):
        isostable(model, [1.8, 0.5])


def test_small_entries_of_the_gradient_survive_a_fast_transient():
    def rhs(x, u):
        return np.array([-x[0] + x[1] ** 2, -1e6 * (x[1] + x[1] ** 3 - x[0] / 2)])

    model = Model.from_function(rhs, [0, 0])
    x = np.array([0.3, 1.0])
    psi, gradient = isostable(model, x)
    assert gradient @ rhs(x, None) == pytest.approx(model.eigenvalues[0] * psi, rel=1e-5)


def test_a_large_sparse_model():
    model = heat(400)
    z = np.arange(1, 401) / 401
    x = 2 * np.sin(np.pi * z) + np.sin(3 * np.pi * z)
    change = 1e-3 * z * (1 - z)
    psi, gradient = isostable(model, [x, x + change, x - change])
    assert gradient[0] @ change == pytest.approx((psi[1] - psi[2]) / 2, rel=1e-4)
    later = model.simulate([0, 0.5], start=x).psi[-1]
    assert later == pytest.approx(psi[0] * np.exp(0.5 * model.eigenvalues[0]), rel=1e-6)


@pytest.mark.parametrize(
    ("rhs", "start", "outside"),
    [
        (lambda x, u: [-0.1 * x[0], x[1] - x[1] ** 3], [0, 1], [0.5, -0.5]),
        (lambda x, u: [-x[0] + x[0] ** 2, -5 * x[1]], [0, 0], [1.5, 0]),
        (lambda x, u: [1 - np.sqrt(x[0]), -5 * x[1]], [1, 0], [-1, 0]),
        (
            lambda x, u: (x @ x - 1) * (4 - x @ x) * x / 8 + np.array([-x[1], x[0]]),
            [0, 0],
            [1.5, 0],
        ),
    ],
)
def test_refuses_a_state_outside_the_basin(rhs, start, outside):
    with pytest.raises(RomgenError, match=r"x\[1\] is outside the basin"):
        isostable(Model.from_function(rhs, start), [start, outside, start])


@pytest.mark.parametrize(
    "x",
    [
        {"x2": 3, "x1": 1.5},
        pd.Series({"x2": 3, "x1": 1.5}),
        pd.DataFrame({"x2": [3], "x1": [1.5]}),
        xarray.DataArray([[3], [1.5]], dims=["state", "point"], coords={"state": ["x2", "x1"]}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_matches_labelled_states_by_name(builtin, x):
    psi, _ = isostable(builtin("planar"), x)
    assert psi.ravel() == pytest.approx([1.5])


@pytest.mark.parametrize(
    "x",
    [[1, 2, 3], [np.nan, 0], "ab", 1.0, None, True, {"x1": 1}, np.ma.masked_equal([1, -99], -99)],
)
def test_refuses_a_malformed_state(builtin, x):
    with pytest.raises(RomgenError):
        romgen.isostable(builtin("planar"), x)
