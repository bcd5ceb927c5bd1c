"""Files of format 2, as they were first written. Those of format 1 are tested with migration."""

from pathlib import Path

import numpy as np
import pytest

import romgen
import surrogates

FORMATS = Path(__file__).with_name("formats")
T = np.linspace(0, 6, 25)
U = 0.4 * np.sin(T)


def sample(x, u):
    """The model in both files. It needs a manifold, a lag, an integrator and bends."""
    return [np.tanh(2 * u[0]) - x[0] - 0.3 * x[0] ** 2, 6 * (x[0] ** 2 - x[1]) + u[0], x[1]]


def test_a_surrogate_gives_the_same_numbers():
    s = surrogates.load(FORMATS / "surrogate-2.npz")
    response = s.simulate(T, U, tolerance=1e-12)
    psi = response.psi[-1]
    assert response.y[-1] == pytest.approx([-0.4973841262, 0.2380935672, 0.7190617485], abs=1e-9)
    assert s.x(psi) == pytest.approx([-0.4973841262, 0.3398271196, 0.0], abs=1e-9)
    assert s.reduce([0.1, 0.02, 0.3]) == pytest.approx(
        [0.09613374201, 0.01389599767, 0.01999419017], abs=1e-9
    )
    assert list(s.output_errors.values()) == pytest.approx(
        [0.0005610583486, 0.001563511832, 0.001700788371]
    )


def test_a_table_gives_a_surrogate_of_its_model():
    s = romgen.fit(FORMATS / "table-2.nc", accuracy=0.003)
    exact = romgen.Model.from_function(sample, [0, 0, 0]).simulate(T, U).y
    assert romgen.nrmse(s.simulate(T, U).y, exact) < 0.01
