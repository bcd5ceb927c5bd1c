"""Conservation laws, constant states and states that only accumulate."""

import numpy as np
import pytest

from romgen import Model, RomgenError


@pytest.fixture(params=["traced", "numeric"])
def model(request):
    """(f of the states and the input, start) -> a Model, with exact or numerical derivatives."""

    def make(f, start, **options):
        cast = (lambda value: value) if request.param == "traced" else float
        return Model.from_function(
            lambda x, u: f(*[cast(x[k]) for k in range(len(start))], u[0]), start, **options
        )

    return make


def test_a_tiny_species_keeps_its_relative_accuracy(model):
    def binding(a, b, ab, u):
        flux = 1e12 * a * b - (1 + u) * ab
        return [-flux, -flux, flux]

    made = model(binding, [1.0, 3.0, 0.0])
    assert made.fixed_point == pytest.approx([5e-13, 2, 1], rel=1e-9, abs=0)
    assert made._equilibrium.independent.tolist() == [0]
    assert made.eigenvalues == pytest.approx([-2e12])


def test_an_invariant_that_no_stoichiometry_shows(model):
    def f(x, y, z, u):
        return [np.sin(y) - x + u, 1 - y, np.pi * 1e-9 * (x - np.sin(y) - u) + 1e-9 * (y - 1)]

    made = model(f, [0.0, 0.0, 1e-8])
    level = 1e-8 - 1e-9 * (np.pi * np.sin(1) + 1)
    assert made.fixed_point == pytest.approx([np.sin(1), 1, level], rel=1e-10, abs=0)
    assert len(made.eigenvalues) == 2
    assert not made.notices


@pytest.mark.parametrize("leak", [1e-6, 1e-10])
def test_a_slow_leak_is_no_invariant(model, leak):
    made = model(lambda a, b, u: [b - a + leak * (3 - a), a - b], [1.0, 0.0])
    assert made.fixed_point == pytest.approx([3, 3], rel=1e-5)
    assert made.eigenvalues == pytest.approx(
        [-leak / 2, -2], rel=1e-5 if leak > 1e-8 else 2e-2, abs=0
    )


def test_a_law_beside_a_slow_leak(model):
    def f(a, b, w, u):
        return [b - a + 1e-9 * (w - a), a - b, 1e-9 * (a - w)]

    made = model(f, [3.0, 0.0, 0.0])
    assert made.fixed_point == pytest.approx([1, 1, 1])
    assert len(made.eigenvalues) == 2


def test_a_total_that_the_input_changes_is_not_conserved(model):
    made = model(lambda a, b, u: [b - a + u, a - b], [1.0, 0.0])
    assert made.fixed_point == pytest.approx([0.5, 0.5])
    assert made.eigenvalues == pytest.approx([0, -2], abs=0, rel=1e-9)


def test_a_total_that_a_source_feeds_grows(model):
    with pytest.raises(RomgenError, match="grows without bound"):
        _ = model(lambda a, b, u: [b - a + 1e-3, a - b], [1.0, 0.0]).fixed_point


def test_a_leak_behind_a_switch_is_found(model):
    def f(a, b, s, u):
        return [b - a + np.fmax(s - 1e9, 0) / 1e9 * (2 - a), a - b, 2e9 - s]

    assert model(f, [1.0, 0.0, 1.0]).fixed_point == pytest.approx([2, 2, 2e9])


def test_constant_states_are_removed(model):
    made = model(lambda c, x, d, u: [0 * c, c - x + u, 0 * c], [2.0, 0.0, 5.0])
    assert made.fixed_point == pytest.approx([2, 2, 5])
    assert made.eigenvalues == pytest.approx([-1])
    assert made._equilibrium.outputs.tolist() == [0, 1, 2]


def test_states_that_accumulate_are_set_aside(model):
    made = model(lambda x, area, twice, u: [1 + u - x, x, area], [0.0, 7.0, 0.0])
    assert made.fixed_point == pytest.approx([1, 7, 0])
    assert made._equilibrium.outputs.tolist() == [0]
    assert made._equilibrium.equations.n_outputs == 1
    assert made._equilibrium.accumulating.tolist() == [False, True, True]
    assert made._equilibrium.growing.tolist() == [False, True, True]
    assert not made.notices


def test_a_clock_that_throws_a_switch_is_not_set_aside(model):
    made = model(lambda x, clock, u: [np.sign(clock - 1e7) - x, 1 + 0 * x], [0.0, 0.0])
    with pytest.raises(RomgenError, match="x2 grows without bound"):
        _ = made.fixed_point


def test_the_only_output_may_accumulate(model):
    made = model(lambda x, area, u: [1 - x, x], [0.0, 3.0], outputs=["x2"])
    assert made.fixed_point == pytest.approx([1, 3])
    assert made.eigenvalues == pytest.approx([-1])


def test_a_sink_that_a_law_determines_stays(model):
    made = model(lambda a, b, c, u: [-a, a - 2 * b, 2 * b], [3.0, 1.0, 0.0])
    assert made.fixed_point.tolist() == [0, 0, 4]
    assert made.eigenvalues == pytest.approx([-1, -2])
    assert not made.notices


def test_sinks_whose_inflow_stops_end_where_the_flow_takes_them(model):
    made = model(lambda a, b, c, u: [-a - a**2, a, a**2], [1.0, 0.0, 0.0])
    assert made.fixed_point == pytest.approx([0, np.log(2), 1 - np.log(2)], rel=1e-7)
    assert made._equilibrium.outputs.tolist() == [0]
    assert not made._equilibrium.growing.any()


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_have_the_laws_of_their_stoichiometry(seed):
    random = np.random.default_rng(seed)
    n = 14
    m = 10
    triples = np.array([random.choice(n, 3, replace=False) for _ in range(m)])
    stoichiometry = np.zeros((n, m))
    stoichiometry[triples, np.arange(m)[:, None]] = -1, -1, 1
    volumes = 10 ** random.uniform(-3, 3, n)
    rates = 10 ** random.uniform(-3, 3, m)
    balance = 10 ** random.uniform(-2, 2, n)  # in detailed balance, and so the only fixed point

    def f(x, u):
        a, b, c = ((x / balance)[column] for column in triples.T)
        return stoichiometry @ (rates * (a * b - c)) / volumes

    shift = stoichiometry @ random.standard_normal(m) / volumes
    made = Model.from_function(f, balance + 0.9 * shift / np.abs(shift / balance).max())
    assert made.fixed_point == pytest.approx(balance, rel=1e-8)
    assert len(made.eigenvalues) == np.linalg.matrix_rank(stoichiometry)


def test_a_large_insulated_rod_keeps_its_heat():
    n = 1000

    def f(w, u):
        flux = np.concatenate([[0], (w[1:] - w[:-1]) * n**2, [0]])
        return flux[1:] - flux[:-1]

    made = Model.from_function(f, np.linspace(1, 3, n))
    assert made.fixed_point == pytest.approx(np.full(n, 2))
    exact = -4 * n**2 * np.sin(np.arange(1, 13) * np.pi / (2 * n)) ** 2
    assert made.eigenvalues == pytest.approx(exact)
