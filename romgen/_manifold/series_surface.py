"""The smoothest of the invariant manifolds, where its power series reaches across the region.

Adding a fast mode in proportion to |ψ|^(λ_fast / λ_slow) leaves a manifold invariant, and with a
wide gap that term is so smooth that collocation cannot see it. The power series in ψ has none:
it is the parameterisation method's expansion of the spectral submanifold.
"""

import numpy as np

from romgen._isostables import Monomials, PowerSeries, Projection, Variables, equilibrium_tape
from romgen._manifold.chart import Chart
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import Approximation, raise_degree
from surrogates import RomgenError
from surrogates._internal import n_terms

# The order of the series, and the degrees of the graph through it, by the manifold's dimension.
_ORDERS = {1: 44, 2: 28, 3: 14, 4: 10}
_DEGREES = {1: (8, 16, 28, 48), 2: (8, 14, 21, 30), 3: (6, 9, 12), 4: (4, 6, 8)}
_WORK = 2e7  # operations in the right-hand side, times products of monomials: it limits the order
_CONTINUATION = (0.2, 0.4, 0.6, 0.8)  # shares of q, each of which gives the guess for the next
_ROUGH_TOLERANCE = 0.6  # for those: relative to the share, so that one Newton step usually does
_FIRST_POINTS = 40  # nearest the edge: a series that diverges shows it there, at little cost

# Distances, in scaled states.
_CONVERGED_TAIL = 1e-6  # the series' last terms, which estimate its error
_TOLERANCE = 1e-9  # of the graph through the series: far below the series' own error
_SAME_MANIFOLD = 1e-8  # if collocation came this near to the series, there is nothing to gain
_SAME_SHEET = 0.1  # if it is farther than this, the series describes another sheet
_NEGLIGIBLE_DEFECT = 10 * _CONVERGED_TAIL  # what truncating the series may leave


def _series(chart: Chart) -> PowerSeries | None:
    """The longest series that is cheap; None if that is under half the usual order, or fails."""
    d = chart.dimension
    if (chart.equilibrium.equations.operations or 0) * n_terms(2 * d, _ORDERS[d] // 2) > 3 * _WORK:
        return None  # and making the tape would take long
    tape = equilibrium_tape(chart.equilibrium)
    if tape is None:
        return None
    order = _ORDERS[d]
    while len(tape.kind) * n_terms(2 * d, order) > _WORK:
        order -= 1
    if order < _ORDERS[d] // 2:
        return None
    variables = Variables.of(chart.equilibrium, chart.modes)
    monomials = Monomials(np.ones(d), order)
    try:
        return PowerSeries(chart.equilibrium, variables, monomials, tape, variables.eigenvalues)
    except RomgenError:
        return None


def _series_states(chart: Chart, series: PowerSeries, q: np.ndarray) -> np.ndarray | None:
    """ξ(z) where W ξ(z) = q, for each row of q; None if the series diverges at any.

    Newton's method is continued from the fixed point, so that it stays on that sheet.
    """
    monomials = series.monomials
    xi = series.x.T * chart.equilibrium.scale / chart.scale
    slow_part = chart.left @ xi.T
    identity = np.zeros((chart.dimension, *slow_part.shape))  # as a constant series
    identity[..., 0] = np.eye(chart.dimension)
    projection = Projection(monomials, slow_part, identity, np.abs(xi).max(axis=1))
    z = np.zeros(q.shape, dtype=xi.dtype)
    for share in _CONTINUATION:
        z = projection.solve(share * q, guess=z, tolerance=_ROUGH_TOLERANCE).z
    z = projection.solve(q, guess=z).z
    values = monomials.values(z)
    # Where Newton's method failed, z is NaN, and so is the tail.
    converged = monomials.tail(values, np.abs(xi)).max() < _CONVERGED_TAIL
    return (values @ xi).real if converged else None


def _graph_through(chart: Chart, q: np.ndarray, xi: np.ndarray) -> ManifoldGraph:
    """The graph of the lowest degree that takes these values at q, or the nearest one."""

    def approximate(degree: int, _: ManifoldGraph | None) -> Approximation[ManifoldGraph]:
        graph = ManifoldGraph.through(chart, xi, degree)
        error = np.abs(graph.xi(q) - xi).max()
        return Approximation(graph, error, on_target=error < _TOLERANCE)

    return raise_degree(_DEGREES[chart.dimension], approximate).solution


def smoothest(graph: ManifoldGraph) -> ManifoldGraph:
    """The series' manifold if it converges, lies near `graph` and is as invariant; else `graph`."""
    chart = graph.chart
    d = chart.dimension
    # A line of equilibria is unique, and in more dimensions no useful order is affordable.
    if chart.n_states == d or chart.modes.is_neutral or d not in _ORDERS:
        return graph
    with np.errstate(all="ignore"):
        series = _series(chart)
        if series is None:
            return graph
        q = chart.points(4 * n_terms(d, _DEGREES[d][-1]))
        outermost = q[np.argsort(chart.region.level(q))[-_FIRST_POINTS:]]
        if _series_states(chart, series, outermost) is None:
            return graph
        xi = _series_states(chart, series, q)
    if xi is None:
        return graph
    distance = np.abs(xi - graph.xi(q)).max()
    if not _SAME_MANIFOLD < distance < _SAME_SHEET:
        return graph
    from_series = _graph_through(chart, q, xi)
    allowed_defect = max(graph.defects(q).max(), _NEGLIGIBLE_DEFECT)
    return from_series if from_series.defects(q).max() <= allowed_defect else graph
