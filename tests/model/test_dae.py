"""Semi-explicit DAEs, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from opaque import number
from scipy import special

from romgen import Model, RomgenError, load_model, paper
from romgen._model import equations_of

U = np.zeros(1)


@pytest.fixture(params=["traced", "opaque"])
def dae(request):
    """`Model.from_dae`, with exact derivatives or with finite differences."""

    def make(f, g, *arguments, **options):
        def opaque(x, z, *others):
            return g(x, np.array([number(entry) for entry in z]), *others)

        is_traced = request.param == "traced"
        model = Model.from_dae(f, g if is_traced else opaque, *arguments, **options)
        assert (model.derivatives == "exact") == is_traced
        return model

    return make


def test_a_diode_follows_lamberts_function(dae):
    """A current of nanoamperes, through an exponential that Newton's method overshoots."""

    def g(x, z, u):
        current, voltage = z
        return [current - 1e-12 * np.expm1(voltage / 0.025), x[0] - voltage - 1e3 * current]

    model = dae(lambda x, z, u: u - x - 1e3 * z[0], g, [0.1], [0, 0], outputs=["z1"])
    x = np.array([[-0.5], [0.01], [0.3], [0.7], [5.0]])
    w = special.wrightomega(np.log(4e-8) + (x + 1e-9) / 0.025)
    equations = equations_of(model)
    assert_allclose(equations.output(x, U), 2.5e-5 * w - 1e-12, rtol=1e-6)
    assert_allclose(equations.jacobian_entries(x, U), -1 - w / (1 + w), rtol=1e-8)


def test_blocks_are_solved_in_turn_and_can_be_outputs(dae):
    def g(x, z, u):
        return [z[2] ** 3 - z[0] - z[1], z[0] + z[1] - 2 * x[0], z[0] - z[1] - u[0]]

    outputs = {"c": None, "product": lambda x, z, u: z[0] * z[1]}
    model = dae(
        lambda x, z, u: u - z[2], g, [1], {"a": 0, "b": 0, "c": 1}, {"u": 2}, outputs=outputs
    )
    assert model.state_names == ["x1"]
    assert_allclose(model.eigenvalues, [-1 / 6])
    assert_allclose(model.simulate([0]).y, [[2, 5 * 3]])
    assert_allclose(load_model(model, outputs=["b"], parameters={"u": 3}).simulate([0]).y, 12)


@pytest.mark.parametrize("guess", [-3, 0.2])
def test_the_guess_chooses_the_branch_and_a_fold_ends_it(dae, guess):
    model = dae(lambda x, z, u: 4 + u - x, lambda x, z, u: z**2 - x, [1], [guess], outputs=["z1"])
    found = equations_of(model).output(np.array([[1e-4], [900], [-1]]), U)[:, 0]
    assert_allclose(found, np.sign(guess) * np.array([0.01, 30, np.nan]))


def test_the_edge_of_the_domain_is_no_root(dae):
    model = dae(lambda x, z, u: u - z, lambda x, z, u: np.sqrt(z) - x, [1], [2], outputs=["z1"])
    found = equations_of(model).output(np.array([[0.1], [-1], [np.nan], [np.inf]]), U)[:, 0]
    assert_allclose(found, [0.01, np.nan, np.nan, np.nan])


def test_a_large_block(dae):
    """g is zero at z = x, whatever couples the variables."""
    n = 12

    def g(x, z, u):
        return 3 * (z - x) + (z**3 - x**3) - np.roll(z - x, 1)

    model = dae(lambda x, z, u: 1 + u - z * np.arange(1, n + 1), g, np.ones(n), np.zeros(n))
    x = np.linspace(-2, 2, n)
    assert_allclose(
        equations_of(model).jacobian(x, U).toarray(), -np.diag(range(1, n + 1)), atol=1e-7
    )


def test_a_fixed_point_at_zero_has_its_series(dae):
    model = dae(lambda x, z, u: u - z, lambda x, z, u: np.exp(z) - 1 - x, [1.0], [0.5])
    explicit = Model.from_function(lambda x, u: u - np.log1p(x), [0.0])
    psi = np.array([[0.1]])
    assert_allclose(paper.series(model, 4).x(psi), paper.series(explicit, 4).x(psi), 1e-7)


def test_a_parameter_of_the_constraint_can_be_the_input():
    model = Model.from_dae(
        lambda x, z, u: 2 - z, lambda x, z, u, p: z**3 - p["k"] * x, [1], [1], parameters={"k": 1}
    )
    assert_allclose(load_model(model, {"k": 4}).fixed_point, [2])


@pytest.mark.parametrize(
    ("g", "guess", "reason"),
    [
        (lambda x, z, u: x - 1, [0], "index is above 1"),
        (lambda x, z, u: [z[0] + z[1], 2 * z[0] + 2 * z[1] - x[0]], [0, 0], "index is above 1"),
        (lambda x, z, u: (z - x) ** 2, [3], "singular"),
        (lambda x, z, u: z**2 + x, [2], "inconsistent"),
        (lambda x, z, u: z**2 - x, [0], "closer guess"),
        (lambda x, z, u: np.log(z), [-1], "NaN"),
        (lambda x, z, u: z[0] - x, [0, 0], "algebraic equation has length 1"),
    ],
    ids=range(7),
)
def test_refusals(dae, g, guess, reason):
    with pytest.raises(RomgenError, match=reason):
        dae(lambda x, z, u: z[:1] - x, g, [1.0], guess)


def test_arguments_in_another_order_are_refused():
    with pytest.raises(RomgenError, match="Swap"):
        Model.from_dae(lambda x, u, z: u - z, lambda x, u, z: z - x, [1], [1])
    with pytest.raises(RomgenError, match=r"called as f\(x, z, u\)"):
        Model.from_dae(lambda x, z: -z, lambda x, z, u: z - x, [1], [1])
