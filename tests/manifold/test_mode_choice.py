"""Which modes span the manifold, on linear models whose shares are known."""

import numpy as np
import pytest
from scipy import linalg

from romgen import Model, RomgenError
from romgen._model import spectrum_of
from romgen._runs import LinearResponse, driven_system
from romgen._table import TableOptions, Tabulator


def modal(poles, push=1.0, view=1.0):
    """dx/dt = A x + push u and y = view · x, where A has a block for each pole."""
    blocks = [[[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p]] for p in poles]
    matrix = linalg.block_diag(*blocks)
    push = push * np.ones(len(matrix))
    view = view * np.ones(len(matrix))
    return Model.from_function(
        lambda x, u: matrix @ x + push * u[0], 0 * push, outputs={"y": lambda x, u: view @ x}
    )


def chosen(model, **options):
    """The eigenvalues of the first choice."""
    choices = Tabulator(model, TableOptions((-1, 1), **options)).mode_choices
    return choices[0].eigenvalues.tolist() if choices else []


def test_a_real_mode_s_share_is_its_part_of_the_static_gain():
    model = modal([-1.0, -4.0, -20.0], push=[0.5, 1, 5], view=[1, 1.6, 0.4])
    response = LinearResponse(driven_system(model), spectrum_of(model), np.ones(1))
    assert response.shares((0, 10)) == pytest.approx([0.5, 0.4, 0.1], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, -0.1), ({"push": [0, 1, 1]}, -1), ({"view": [1e-4, 1, 1]}, -1)],
    ids=["slowest", "not excited", "hardly seen"],
)
def test_the_slowest_mode_that_the_input_excites_and_the_output_sees(options, expected):
    assert chosen(modal([-0.1, -1.0, -9.0], **options)) == pytest.approx([expected])


def test_a_band_around_a_resonance_takes_that_mode():
    model = modal([-0.01 + 1j, -0.05 + 5j])
    assert chosen(model, band=(0.9, 1.1)) == pytest.approx([-0.01 + 1j])
    assert chosen(model, band=(4.5, 5.5)) == pytest.approx([-0.05 + 5j])


def test_no_modes_are_taken_without_a_gap_or_in_transport():
    assert chosen(modal(-np.linspace(1, 1.2, 8))) == []
    rates = 1.15 ** np.arange(10)

    def tanks(x, u):
        return rates * (np.append(u, x[:-1]) - x)

    assert chosen(Model.from_function(tanks, np.zeros(10), outputs=["x10"])) == []


@pytest.mark.parametrize(
    ("name", "dimension"),
    [("planar", 1), ("goodwin", 2), ("pendulum", 2), ("population", 2), ("shaw-pierre", 2)],
)
def test_the_built_in_models_keep_their_slowest_modes(builtin, name, dimension):
    modes = Tabulator(builtin(name), TableOptions()).mode_choices[0]
    assert modes.positions.tolist() == list(range(dimension))


def test_modes_are_named_by_position_with_a_pair_as_one():
    model = modal([-0.1, -0.5 + 2j, -3.0])
    assert chosen(model, modes=[2]) == pytest.approx([-3])
    assert chosen(model, modes=np.array([2, 1])) == pytest.approx([-0.5 + 2j, -3])
    assert chosen(model, modes=[]) == chosen(model, dimension=0) == []


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        ([5], "from 0 to 4"),
        ([-1], "from 0 to 4"),
        ([0.5], "whole number"),
        ([0, 0], "each mode once"),
        ([0, 1, 2, 3, 4], "span 7 dimensions"),
        ([3], "repeated"),
    ],
)
def test_modes_that_span_no_manifold_are_refused(modes, message):
    with pytest.raises(RomgenError, match=message):
        chosen(modal([-0.1, -0.5 + 2j, -1 + 3j, -4.0, -4.0]), modes=modes)
