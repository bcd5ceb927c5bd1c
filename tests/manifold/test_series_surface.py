import numpy as np
import pytest
from manufactured_flows import Manufactured

from romgen._equilibrium import slow_modes
from romgen._manifold.chart import chart_around
from romgen._manifold.invariance import solve_manifold
from romgen._manifold.series_surface import smoothest
from romgen._model import equilibrium_of, spectrum_of


def test_the_series_removes_the_fast_mode_that_collocation_cannot_see():
    system = Manufactured([-1, -7.5])
    equilibrium = equilibrium_of(system.model)
    modes = slow_modes(equilibrium, spectrum_of(system.model), 1)
    chart = chart_around(equilibrium, modes, np.array([[-0.5], [0.5]]), np.full(2, 0.5))
    collocated = solve_manifold(chart)
    q = chart.points(30)

    def fast_psi(graph):
        return np.abs(system.exact(chart.states(graph.xi(q)))[0][:, 1]).max()

    assert fast_psi(collocated) > 1e-8
    assert fast_psi(smoothest(collocated)) == pytest.approx(0, abs=1e-9)
