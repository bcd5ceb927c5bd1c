"""The fixed point that a model settles on, and the refusals when there is none."""

import re

import numpy as np
import pytest
from opaque import number
from scipy.integrate import solve_ivp

from romgen import Model, RomgenError
from romgen._ode import NumericEquations, UnforcedSolver, WorkLimitError


@pytest.fixture(params=["traced", "numeric"])
def model(request):
    """(f of the states, start) -> a Model, with exact derivatives or with numerical ones."""

    def make(f, start):
        if request.param == "traced":
            return Model.from_function(lambda x, u: f(*[x[k] for k in range(len(start))]), start)
        made = Model.from_function(lambda x, u: f(*np.array([number(v) for v in x])), start)
        assert isinstance(made._equations, NumericEquations)
        return made

    return make


def test_goodwin_matches_its_reference(builtin):
    goodwin = builtin("goodwin")
    assert goodwin.fixed_point == pytest.approx([0.122418406512, 0.324217092737, 1.84441762732])
    pair = -0.0219967511 + 0.256316664j
    assert goodwin.eigenvalues == pytest.approx([pair, pair.conjugate(), -0.532241129])


@pytest.mark.parametrize("start", [1e-6, 0.1, 0.55, -0.5, 30.0])
def test_the_root_is_the_one_that_the_flow_reaches(model, start):
    # From 0.55 Newton's method jumps to −1, and from 0.1 to the unstable 0.
    assert model(lambda x: [x - x**3], [start]).fixed_point == pytest.approx(np.sign([start]))


@pytest.mark.parametrize("speed", [1.0, 3.0, 6.0])
def test_a_spinning_pendulum_ends_in_the_right_well(model, speed):
    def f(x, v):
        return [v, -np.sin(x) - 0.1 * v]

    end = solve_ivp(lambda t, x: f(*x), (0, 400), [0, speed], rtol=1e-9, atol=1e-9).y[0, -1]
    found = model(f, [0, speed]).fixed_point
    assert found[0] == pytest.approx(2 * np.pi * round(end / (2 * np.pi)), abs=1e-12)
    assert found[1] == 0


def test_a_mass_released_from_zero_sinks_under_its_load(model):
    assert model(lambda x, v: [v, 2 - x - v], [0, 0]).fixed_point.tolist() == [pytest.approx(2), 0]


def test_a_slow_drift_carries_a_switch_past_its_fold(model):
    found = model(lambda x, s: [x - x**3 + s, 1e-9 * (6 - s)], [-1, 0]).fixed_point
    assert found == pytest.approx([2, 6])


def test_a_tiny_switch_is_not_hidden_by_a_large_state(model):
    def f(x, y):
        return [1e6 - x, -1e-3 * (y - 1e-9) * (y - 2e-9) * (y - 3e-9) / 1e-18]

    assert model(f, [0, 2.45e-9]).fixed_point == pytest.approx([1e6, 3e-9], rel=1e-9, abs=0)


@pytest.mark.parametrize("fast", [1e4, 1e10, 1e14])
def test_stiff_models_with_states_over_many_decades(model, fast):
    made = model(lambda a, b: [2 - a**2 / 2, fast * (1e-15 * a - b)], [0.1, 1.0])
    assert made.fixed_point == pytest.approx([2, 2e-15], rel=1e-10, abs=0)
    assert made.eigenvalues == pytest.approx([-2, -fast], rel=1e-6)


@pytest.mark.parametrize("rate", [1e-12, 1e9])
def test_the_unit_of_time_does_not_matter(model, rate):
    made = model(lambda x: [rate * x * (1 - x)], [0.01])
    assert made.fixed_point == pytest.approx([1])
    assert made.eigenvalues / rate == pytest.approx([-1])


def test_states_that_vanish_are_exactly_zero_and_have_a_scale(model):
    def f(a, b, c):
        return [1 - a + b * c, -50 * b - b**2.5, b - 0.01 * c * a]

    made = model(f, [3.0, 2e-3, 0.0])
    assert made.fixed_point.tolist() == [pytest.approx(1), 0, 0]
    assert made._equilibrium.scale == pytest.approx([1, 2e-3, 4e-5], rel=0.2)


def test_a_population_recovers_from_a_deep_dip(model):
    made = model(lambda x, s: [x * (1 - x - s), -s], [0.5, 45.0])
    assert made.fixed_point.tolist() == [pytest.approx(1), 0]


@pytest.mark.parametrize("ratio", [1e-3, 1e-6])
def test_light_damping(ratio):
    def f(x, u):
        return [x[1], -2 * ratio * x[1] - x[0] - x[0] ** 3 + 2]

    made = Model.from_function(f, [0.0, 0.0])
    assert made.fixed_point.tolist() == [pytest.approx(1), 0]
    assert made.eigenvalues[0].real == pytest.approx(-ratio)
    assert any("still rings" in notice for notice in made.notices) == (ratio < 1e-4)


def test_numerical_derivatives_follow_the_scale_at_rest():
    made = Model.from_function(lambda x, u: [1 - 2 / (1 + 1e-7 / abs(number(x[0])))], [1])
    assert made.fixed_point == pytest.approx([1e-7], rel=1e-10, abs=0)
    assert made.eigenvalues == pytest.approx([-5e6], rel=1e-8)


def test_a_large_model_far_from_rest():
    n = 1500
    z = np.arange(1, n + 1) / (n + 1)
    exact = np.sin(np.pi * z)

    def operator(w):
        padded = np.concatenate([[0], w, [0]])
        return (padded[2:] - 2 * w + padded[:-2]) * (n + 1) ** 2 - 5 * w**3

    source = -operator(exact)
    made = Model.from_function(lambda w, u: operator(w) + source, np.zeros(n))
    assert made.fixed_point == pytest.approx(exact, rel=1e-8)


REFUSALS = {
    "steady growth": (lambda x, y: [-x, 2 - y / (1 + y)], [1, 1], "x2 grows without bound"),
    "exponential growth": (lambda x, y: [-x, y], [1, 1], "x2 grows without bound"),
    "blow-up": (lambda x, y: [-x, 1 + y**2], [1, 0], "x2 grows without bound"),
    "logarithmic growth": (lambda x: [np.exp(-x)], [0], "x1 grows without bound"),
    "rate rounds to zero": (lambda x: [1 - np.tanh(x)], [0], "grows|more slowly"),
    "and drives another": (lambda x, y: [-1 - np.tanh(x), x - y], [0, 0], "grows|more slowly"),
    "integrator": (lambda x: [1 + 0 * x], [0], "x1 grows without bound"),
    "growing spiral": (lambda x, y: [y, 0.1 * y - x], [1, 0], "grows|unstable"),
    "on a source": (lambda x: [x - x**3], [0], "unstable: it has the eigenvalue 1"),
    "on a focus": (lambda x, y: [y, (1 - x**2) * y - x], [0, 0], "unstable.* 0.5 ± 0.866"),
    "towards a saddle": (lambda x, y: [1 - x, y * (x - 0.5)], [0, 0], "unstable.* 0.5"),
    "cubic": (lambda x: [-(x**3)], [1], "non-hyperbolic"),
    "on a cubic": (lambda x: [-(x**3)], [0], "non-hyperbolic"),
    "on a quintic": (lambda x: [x**5], [0], "non-hyperbolic"),
    "shifted cubic": (lambda x: [-((x - 1) ** 3)], [2], "non-hyperbolic"),
    "expanded cubic": (lambda x: [1 - 3 * x + 3 * x**2 - x**3], [2], "non-hyperbolic"),
    "fold": (lambda x, y: [-(x**2), x - y], [1, 0], "non-hyperbolic"),
    "SIR": (lambda s, i, r: [-s * i, s * i - i / 3, i / 3], [1, 1e-3, 0], "line of equilibria"),
    "curve": (lambda x, y: [(y - x**2) * x, (x**2 - y) / 3], [2, 1], "line of equilibria"),
    "nothing moves": (lambda x: [0 * x], [1], "non-hyperbolic"),
    "spring": (lambda x, v: [v, -4 * x], [1, 0], "imaginary.*period 3.14159"),
    "spring at rest": (lambda x, v: [v, -4 * x], [0, 0], "imaginary"),
    "predators": (lambda x, y: [x - x * y, x * y - y], [2, 1], "imaginary"),
    "leaves the domain": (lambda x, y: [-1 - x, np.log(x) - y], [1, 0], "x2 is NaN"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_name_the_cause(model, case, capfd):
    f, start, message = REFUSALS[case]
    with pytest.raises(RomgenError, match=message):
        _ = model(f, start).fixed_point
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("f", [lambda x, u: -np.sqrt(x), lambda x, u: 0.3 - np.sign(x)])
def test_a_halt_on_a_root_or_a_jump_is_told_so(f):
    with pytest.raises(RomgenError, match="x1 has no finite derivative"):
        _ = Model.from_function(f, [1]).fixed_point


def test_chaos_is_called_irregular():
    def lorenz(x, u):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    with pytest.raises(RomgenError, match="irregular"):
        _ = Model.from_function(lorenz, [1, 1, 1]).fixed_point


@pytest.mark.parametrize(("mu", "period"), [(1, 6.6632869), (100, 162.83707)])
def test_a_limit_cycle_is_told_with_its_period(mu, period):
    def van_der_pol(x, u):
        return [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]

    with pytest.raises(RomgenError, match="limit cycle") as refusal:
        _ = Model.from_function(van_der_pol, [0.1, 0]).fixed_point
    assert float(re.search(r"period ([\d.]+)", str(refusal.value))[1]) == pytest.approx(
        period, 1e-4
    )


def test_a_limit_cycle_around_a_stable_point_is_not_mistaken_for_it(model):
    def f(x, y):
        growth = -(x**2 + y**2 - 1) * (x**2 + y**2 - 4) / 10
        return [growth * x - 2 * y, growth * y + 2 * x]

    assert model(f, [0.9, 0]).fixed_point.tolist() == [0, 0]
    with pytest.raises(RomgenError, match="limit cycle with period 3.1416"):
        _ = model(f, [1.1, 0]).fixed_point


def test_a_period_doubled_cycle_has_its_whole_period():
    def rossler(x, u):
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 3.5)]

    with pytest.raises(RomgenError, match=r"period 11\.5"):
        _ = Model.from_function(rossler, [1, 1, 0]).fixed_point


@pytest.mark.parametrize("unit", [1e-6, -1.0])
def test_a_long_chain_that_starts_empty_settles(monkeypatch, unit):
    # After the first stretch, which the fast state sets, the chain's far end is near underflow.
    # With a negative unit, products of two negative states also mislead the inference of signs.
    def f(x, u):
        volume = 4e-14
        inner = volume * (x[:1] / unit * x[1:-1] - 0.1 * x[2:])
        flux = np.concatenate([volume * x[:1], inner, volume * (x[-1:] + x[-1:] ** 3 / unit**2)])
        return np.concatenate([1e9 * (unit - x[:1]), -np.diff(flux) / volume])

    monkeypatch.setattr(UnforcedSolver, "_run_scipy", lambda *_: pytest.fail("CVODES gave up"))
    chain = [0.6823278038280193]  # the root of x + x³ = 1
    for _ in range(49):
        chain.insert(0, 1 + 0.1 * chain[0])
    made = Model.from_function(f, unit * np.append(2.0, np.zeros(50)))
    assert made.fixed_point / unit == pytest.approx([1, *chain], rel=1e-10)


@pytest.mark.parametrize("trace", [5e-324, 1e-300])
def test_states_that_underflow_are_zero_and_can_be_simulated(trace):
    made = Model.from_function(
        lambda x, u: [1 + u[0] - x[0] + x[2], -0.3 * x[1], 0.6 * x[1] - 0.3 * x[2]],
        [1, trace, trace],
    )
    assert made.fixed_point.tolist() == [pytest.approx(1), 0, 0]
    for start in (None, made.initial_state):
        y = made.simulate([0, 1], 1.0, start).y
        assert y[-1] == pytest.approx([2 - np.exp(-1), 0, 0])


def test_a_solver_that_runs_out_of_steps_does_not_prove_divergence(monkeypatch):
    def run(self, x, span, scale, rtol):
        if x[0] > 0.01:
            raise WorkLimitError
        return solve(self, x, span, scale, rtol)

    solve = UnforcedSolver.run
    monkeypatch.setattr(UnforcedSolver, "run", run)
    made = Model.from_function(lambda x, u: [x[0] * (1 - x[0]), 100 * (1 - x[1])], [1e-6, 1])
    with pytest.raises(RomgenError, match="step limit.* x1 changes fastest"):
        _ = made.fixed_point
