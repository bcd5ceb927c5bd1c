"""The smoothest of the invariant manifolds, where its power series reaches across the region.

Adding a fast mode in proportion to |ψ|^(λ_fast / λ_slow) leaves a manifold invariant, and with a
wide gap that term is so smooth that collocation cannot see it. The power series in ψ has none.
"""

import numpy as np

from romgen._isostables import Monomials, PowerSeries, Variables, equilibrium_tape
from romgen._manifold.chart import Chart
from romgen._manifold.invariance import ManifoldGraph
from surrogates import RomgenError
from surrogates._internal import n_terms

_ORDERS = {1: 44, 2: 28, 3: 14, 4: 10}
_DEGREES = {1: (8, 16, 28, 48), 2: (8, 14, 21, 30), 3: (6, 9, 12), 4: (4, 6, 8)}
_WORK = 2e7  # operations in the right-hand side, times products of monomials
_TAIL = 1e-6  # the series' last terms, in scaled states
_SAME_SHEET = 0.1


def _series(chart: Chart) -> PowerSeries | None:
    d = chart.dimension
    tape = equilibrium_tape(chart.equilibrium)
    order = _ORDERS[d]
    while tape is not None and len(tape.kind) * n_terms(2 * d, order) > _WORK:
        order -= 1
    if tape is None or order < _ORDERS[d] // 2:
        return None
    variables = Variables.of(chart.equilibrium, chart.modes)
    try:
        return PowerSeries(
            chart.equilibrium, variables, Monomials(np.ones(d), order), tape, variables.rates
        )
    except RomgenError:
        return None


def _over(chart: Chart, series: PowerSeries, q: np.ndarray) -> np.ndarray | None:
    """The series' ξ above each q, by Newton's method from rest; None if it diverges at any."""
    monomials = series.monomials
    xi = series.x.T * chart.equilibrium.scale / chart.scale
    slow_part = xi @ chart.left.T
    z = np.zeros(q.shape, dtype=xi.dtype)
    last = monomials.degrees >= monomials.order - 1
    for fraction in np.minimum(np.arange(1, 12) / 5, 1):
        values = monomials.values(z)
        if not np.max(np.abs(values[:, last]) @ np.abs(xi[last])) < 1e3 * _TAIL:
            return None
        miss = fraction * q - values @ slow_part
        jacobians = np.tensordot(monomials.slopes(values), slow_part, 1).swapaxes(1, 2)
        z += (np.linalg.pinv(jacobians) @ miss[..., None])[..., 0]
    converged = np.max(np.abs(values[:, last]) @ np.abs(xi[last])) < _TAIL
    return (values @ xi).real if converged and np.abs(miss).max() < 1e-9 else None


def smoothest(graph: ManifoldGraph) -> ManifoldGraph:
    """The series' manifold if it converges, lies near `graph` and is as invariant; else that."""
    chart = graph.chart
    d = graph.chart.dimension
    with np.errstate(all="ignore"):
        series = _series(chart) if len(chart.scale) > d else None
        q = chart.points(4 * n_terms(d, _DEGREES[d][-1]))
        xi = None if series is None else _over(chart, series, q)
    if xi is None or not 1e-8 < np.abs(xi - graph.xi(q)).max() < _SAME_SHEET:
        return graph
    for degree in _DEGREES[d]:
        found = ManifoldGraph.through(chart, xi, degree)
        if np.abs(found.xi(q) - xi).max() < 1e-9:
            break
    return found if found.defects(q).max() <= max(graph.defects(q).max(), 10 * _TAIL) else graph
