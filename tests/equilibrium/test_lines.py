"""Lines of equilibria along which an input drives the state."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import romgen
from experiments import plants
from romgen import Model, RomgenError, RomgenWarning
from romgen._model import equilibrium_of, spectrum_of


@pytest.fixture(params=["traced", "numeric"])
def model(request):
    """(f of the states and the input, start) -> a Model, with exact or numerical derivatives."""

    def make(f, start, u=0.0):
        cast = (lambda value: value) if request.param == "traced" else float
        return Model.from_function(
            lambda x, u: f(*[cast(x[k]) for k in range(len(start))], u[0]), start, {"u": u}
        )

    return make


def tanks(a, b, u):
    return [(u - 0.3 - (a - b)) / (1 + a**2), (a - b) / (2 + b)]


def masses(x, y, v, w, u):
    spring = (x - y) + (x - y) ** 3
    return [v, w, u - spring - 0.5 * v - v**3, (spring - 0.2 * w) / 2]


def lightly_damped(x, y, v, w, u):
    return [v, w, u - (x - y) - 1e-3 * v, x - y - 1e-3 * w]


def two_pairs(a, b, c, d, u):
    return [b - a + u, (a - b) / (1 + b), (d - c) * (1 + a**2) + u, 3 * (c - d)]


def assert_is_a_spectrum(made, n_zeros):
    equilibrium = equilibrium_of(made)
    jacobian = equilibrium.equations.jacobian(equilibrium.x, equilibrium.u)
    spectrum = spectrum_of(made)
    values = spectrum.eigenvalues[: len(spectrum.right), None]
    assert (values[:n_zeros] == 0).all() and (values[n_zeros:].real < 0).all()
    assert not spectrum.right[:n_zeros].imag.any() and not spectrum.left[:n_zeros].imag.any()
    assert spectrum.left @ spectrum.right.T == pytest.approx(np.eye(len(values)), abs=1e-8)
    for vectors, matrix in ((spectrum.right, jacobian.T), (spectrum.left, jacobian)):
        vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
        assert np.abs(vectors @ matrix - values * vectors).max() <= 1e-8 * (1 + abs(jacobian).max())


LINES = {
    "tanks": (tanks, [3.0, 1.0], 0.3, 1),
    "tanks that start level": (tanks, [2.0, 2.0], 0.1 + 0.2, 1),
    "masses": (masses, [1.0, 0.0, 0.5, 0.0], 0.0, 1),
    "masses at zero": (masses, [0.0, 0.0, 0.0, 0.0], 0.0, 1),
    "integrator": (lambda x, u: [u + 0 * x], [2.0], 0.0, 1),
    "one tank": (lambda h, u: [(u - 0.3) / (1 + h**2)], [2.0], 0.1 + 0.2, 1),
    "two directions": (two_pairs, [1.0, 2.0, 3.0, 5.0], 0.0, 2),
    "stiff": (lambda a, b, c, u: [b - a + u, a - b, 1e8 * (a**2 - c)], [1.0, 2.0, 0.0], 0.0, 1),
    "vaccination": (lambda s, i, u: [-s * i - u * s, s * i - i / 3], [1.0, 1e-3], 0.0, 1),
}


@pytest.mark.parametrize("case", LINES)
def test_the_fixed_point_is_where_the_model_settles(model, case):
    f, start, u, n_zeros = LINES[case]
    made = model(f, start, u)
    run = solve_ivp(lambda t, x: f(*x, u), (0, 400), start, "LSODA", rtol=1e-11, atol=1e-13)
    assert made.fixed_point == pytest.approx(run.y[:, -1], rel=1e-7, abs=1e-9)
    assert_is_a_spectrum(made, n_zeros)


def test_a_lightly_damped_motion_need_not_be_followed_to_its_end(model):
    made = model(lightly_damped, [1.0, 0.0, 2e-3, 0.0])
    assert made.fixed_point == pytest.approx([1.5, 1.5, 0, 0], rel=1e-6, abs=1e-9)
    assert_is_a_spectrum(made, 1)


def test_a_battery_conserves_its_lithium_and_not_its_charge():
    plant = plants.load("battery_spm")
    made = Model.from_function(plant.f, plant.initial_state, plant.inputs)
    assert equilibrium_of(made).laws.shape[0] == 1
    assert made.fixed_point[:-1] == pytest.approx(plant.initial_state[:-1], rel=1e-10)
    assert len(made.eigenvalues) == 20
    assert_is_a_spectrum(made, 1)


def test_integrators_of_one_input_share_a_direction(model):
    made = model(lambda x, y, u: [u + 0 * x, 2 * u + 0 * x], [1.0, 5.0])
    assert made.fixed_point == pytest.approx([1, 5])
    assert made.eigenvalues.tolist() == [0]


def test_a_large_rod_that_is_heated_at_one_end():
    n = 1000

    def f(w, u):
        flux = np.concatenate([[-u[0]], (w[1:] - w[:-1]) * n**2, [0]])
        return flux[1:] - flux[:-1]

    made = Model.from_function(f, np.linspace(1, 3, n))
    assert made.fixed_point == pytest.approx(np.full(n, 2))
    exact = -4 * n**2 * np.sin(np.arange(13) * np.pi / (2 * n)) ** 2
    assert made.eigenvalues == pytest.approx(exact, abs=0, rel=1e-6)
    assert_is_a_spectrum(made, 1)


REFUSALS = {
    "cubic": (lambda x, u: [u - x**3], [1.0], "more slowly than any exponential"),
    "on a cubic": (lambda x, y, u: [u - x**3, x - y], [0.0, 0.0], "more slowly"),
    "double integrator": (lambda x, v, u: [v, u + 0 * x], [0.0, 0.0], "Jordan block. x1"),
    "no drag": (
        lambda x, y, v, w, u: [v, w, u + y - x + w - v, x - y + v - w],
        [1.0, 0.0, 0.0, 0.0],
        "Jordan block. x[12]",
    ),
    "a pump between tanks": (
        lambda a, b, u: [(b - a - u) / (1 + a**2), (a - b + u) / (2 + b)],
        [3.0, 1.0],
        "no input drives it. Choose an input",
    ),
    "unstable line": (lambda a, b, u: [a - b + u, b - a], [1.0, 1.0], "unstable.* 2"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_what_is_no_driven_line_is_refused_by_name(model, case):
    f, start, message = REFUSALS[case]
    with pytest.raises(RomgenError, match=message):
        _ = model(f, start).fixed_point


def test_a_rate_that_only_rounding_brings_to_zero_is_no_line():
    made = Model.from_function(lambda x, u: [1 + u[0] - np.tanh(x[0]), x[0] - x[1]], [0.0, 0.0])
    with pytest.raises(RomgenError, match="grows|more slowly"):
        _ = made.fixed_point


@pytest.mark.parametrize(
    ("f", "start", "u", "balance"),
    [
        (tanks, [3.0, 1.0], 0.5, 0.3),
        (lambda a, b, u: [b - a + u**2 - 2, a - b], [1.0, 0.0], 1.414, np.sqrt(2)),
        (lambda x, u: [u + 0 * x], [0.0], 1.0, 0.0),
        (lambda x, v, u: [v, u - v * (2 + np.tanh(x))], [0.0, 0.0], 0.1, 0.0),
    ],
)
def test_a_drift_is_refused_with_the_input_that_stops_it(model, f, start, u, balance):
    with pytest.raises(RomgenError, match=r"x\d drifts.*must balance") as refusal:
        _ = model(f, start, u).fixed_point
    value = float(re.search(r"--set u=(\S+)\)", str(refusal.value))[1])
    assert value == pytest.approx(balance, rel=1e-11, abs=0)
    assert model(f, start, value).eigenvalues[0] == 0


def test_a_slight_drag_is_no_jordan_block(model):
    made = model(
        lambda x, y, v, w, u: [v, w, u + y - x + w - v - 2e-5 * v, x - y + v - w], [0.0] * 4
    )
    assert made.eigenvalues[:2] == pytest.approx([0, -1e-5], abs=0, rel=1e-4)


def test_a_line_is_simulated_and_linearised(model):
    made = model(tanks, [2.0, 2.0], 0.3)
    linear = romgen.linearize(made)
    assert linear.eigenvalues == pytest.approx([0, -1 / 5 - 1 / 4], abs=0, rel=1e-8)
    # The cross-sections are 5 and 4, and the inflow lasts for 10.
    for system in (made, linear):
        levels = system.simulate([0, 10, 200], [0.3009, 0.3, 0.3], hold=True).y[-1]
        assert levels - 2 == pytest.approx([1e-3, 1e-3], rel=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda made: romgen.isostable(made, [2.0, 2.0]),
        lambda made: made.simulate([0, 1]).psi,
        lambda made: romgen.paper.series(made, 3),
        lambda made: romgen.paper.backward(made, [0.1], 1),
        lambda made: romgen.sweep(made, amplitude=0.1, frequency=(0.1, 1)),
        lambda made: romgen.backbone(made, 0.1),
    ],
)
def test_what_needs_an_isolated_fixed_point_says_so(call):
    made = Model.from_function(lambda x, u: tanks(x[0], x[1], u[0]), [2.0, 2.0], {"u": 0.3})
    with pytest.raises(RomgenError, match="has a line of equilibria"):
        call(made)


def test_the_linearisation_keeps_what_accumulates(model):
    made = model(lambda x, area, u: [4 + u - x**2, x**3], [2.0, 7.0])
    linear = romgen.linearize(made)
    assert linear.state_names == linear.output_names == ["x1", "x2"]
    # x − 2 = (1 − exp(−4t)) / 4, and the area grows at 8 + 12 (x − 2).
    assert linear.simulate([0, 10], 1.0).y[-1] == pytest.approx([2.25, 7 + 80 + 3 * 9.75])


def test_a_sweep_tells_of_the_outputs_that_it_leaves_out():
    def mass(outputs):
        return Model.from_function(lambda x, u: [x[1], u[0] - x[1]], [0, 0], outputs=outputs)

    with pytest.warns(RomgenWarning, match="Outputs left out: x1"):
        romgen.sweep(mass(None), amplitude=0.1, frequency=(0.5, 1))
    with pytest.raises(RomgenError, match="All the outputs .* accumulate"):
        romgen.sweep(mass(["x1"]), amplitude=0.1, frequency=(0.5, 1))
