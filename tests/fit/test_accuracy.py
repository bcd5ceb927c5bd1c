"""The headline figures, on a fresh build of Goodwin and on the shipped surrogates."""

import numpy as np
import pytest
from manufactured import nodes, relative
from scipy.integrate import solve_ivp

import romgen
import surrogates
from scripts._cases import chirp_error, doubling, goodwin_error, random_errors, simulator

pytestmark = [
    pytest.mark.xdist_group("accuracy"),
    pytest.mark.filterwarnings("ignore::surrogates.RomgenWarning"),
]
DOUBLING = 0.0240181


@pytest.fixture(scope="module")
def table(builtin):
    return romgen.tabulate(builtin("goodwin"), workers=1)


@pytest.fixture(scope="module")
def built(table):
    return romgen.fit(table)


@pytest.mark.parametrize(
    ("kind", "states", "small", "large", "shift"),
    [
        ("default", 3, 0.005, 0.007, 0.005),
        ("shipped", 3, 0.005, 0.007, 0.005),
        ("no lags", 2, 0.03, 0.07, 0.03),
        ("plain", 2, 0.13, 0.32, 0.03),
    ],
)
def test_goodwin(builtin, table, built, kind, states, small, large, shift):
    surrogate = {
        "default": lambda: built,
        "shipped": lambda: surrogates.load("goodwin"),
        "no lags": lambda: romgen.fit(table, lags=0),
        "plain": built.plain,
    }[kind]()
    assert surrogate.n_states == states
    assert goodwin_error(simulator(surrogate), builtin("goodwin"), 0.010) <= small
    assert goodwin_error(simulator(surrogate), builtin("goodwin"), 0.027) <= large
    assert doubling(surrogate) == pytest.approx(DOUBLING, rel=shift)


def test_goodwin_passes_validation(builtin, built):
    assert romgen.validate(built, builtin("goodwin"), sweeps=False).passed


def test_goodwin_table_agrees_with_direct_integration(builtin, table):
    psi, x, gradient = (values[::53] for values in nodes(table))
    exact_psi, exact_gradient = romgen.isostable(builtin("goodwin"), x)
    assert relative(psi, exact_psi) < 1e-3
    assert relative(gradient, exact_gradient) < 1e-2


def test_goodwin_manifold_is_invariant(builtin, table, built):
    psi, x, _ = nodes(table)
    psi = psi[::37]
    period = 2 * np.pi / built.eigenvalues[0].imag
    assert np.abs(psi).max() > 0.4
    landed = [builtin("goodwin").simulate([0, period], start=start).y[-1] for start in built.x(psi)]
    misses = np.linalg.norm(landed - built.x(psi * np.exp(built.eigenvalues * period)), axis=1)
    assert misses.max() < 1e-3 * np.ptp(x, axis=0).max()


def test_integrating_in_psi_agrees_with_the_plain_surrogate(built):
    def u(time):
        return 0.01 * np.sin(2 * np.pi * time / 24)

    t = np.linspace(0, 96, 49)
    psi = solve_ivp(
        lambda s, p: built.rhs(p, u(s)), (0, 96), [0j], t_eval=t, rtol=1e-6, atol=1e-9
    ).y.T
    response = built.plain().simulate(t, u, tolerance=1e-8)
    assert relative(psi, response.psi) < 1e-3
    assert relative(built.x(psi), response.y) < 1e-3


def test_population(builtin):
    surrogate = surrogates.load("population")
    assert surrogate.n_states <= 6
    assert chirp_error(simulator(surrogate), builtin("population")) <= 0.005
    assert chirp_error(simulator(surrogate.plain()), builtin("population")) <= 0.15


@pytest.mark.parametrize("name", surrogates.names())
def test_the_expected_error_holds_and_the_surrogate_returns_to_rest(builtin, name):
    surrogate = surrogates.load(name)
    model = builtin(name)
    assert np.sum(random_errors(surrogate, model, 20) < 2 * surrogate.expected_error) >= 19
    decay = -1 / surrogate.eigenvalues[0].real
    amplitude = surrogate.input_range["u"][1]
    frequency = abs(surrogate.eigenvalues[0])
    for stop in decay * np.array([1.0, 2.3, 4.1]):
        t = np.append(np.linspace(0, stop, 2000), [stop + 0.01, 40 * decay])
        y = surrogate.simulate(t, amplitude * np.sin(frequency * t) * (t <= stop)).y
        np.testing.assert_allclose(y[-1], model.fixed_point, atol=1e-10)
