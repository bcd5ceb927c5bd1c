"""The largest invariant graph over a convex region that the marched points support."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from romgen._equilibrium import Equilibrium, Modes
from romgen._manifold.chart import Chart, chart_around
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import (
    Approximation,
    Stagnation,
    full_coefficients,
    raise_degree,
    smoothness_weights,
    vanishing_features,
)
from romgen._support import report_progress
from surrogates._internal import ChebyshevExpansion, n_terms

# The graph. Its degrees and its grid of samples go by the dimension of the manifold.
_DEGREES = {1: (4, 8, 14, 22), 2: (4, 7, 10, 14, 18), 3: (3, 4, 6, 8), 4: (2, 3, 4, 6)}
_CELLS = {1: 200, 2: 20, 3: 7, 4: 4}  # across half the region, so that crowded parts weigh no more
_OVERHANG = 1.1  # points up to this level of the region are used, to hold the graph at its edge
_TEST_POINTS = 400  # at which the graph's invariance is measured
_TARGET_DEFECT = 1e-7  # far below any marched point's error, so a higher degree cannot gain
_STAGNATION = Stagnation(ratio=4)  # with twice the rms defect, a degree is fitting the noise
_SMOOTHING = 1e-9  # on roughness: enough to bound the graph where there are no points

# The region.
_INITIAL_SHARE = 0.7  # of the points, the nearest: the outer ones are the likeliest to be wrong
_INITIAL_GROWTH = 0.4  # of the region in a round; it is halved after a round that gains little
_MIN_GROWTH = 0.04  # a smaller gain is not worth another fit
_MAX_ROUNDS = 30  # of growth, which bounds the cost
_MAX_RETREATS = 6  # of the faces in one round, each by 5 to 15%
_EDGE = 1 + 1e-9  # the level of the region's boundary, with room for rounding

_TestedGraph = tuple[ManifoldGraph, np.ndarray]  # with its defects at the test points


@dataclass(frozen=True)
class MarchedPoints:
    """Rows of offsets from the fixed point, in units of `equilibrium.scale`."""

    reached: np.ndarray  # where the march went
    traced: np.ndarray  # points that lie on the manifold
    errors: np.ndarray  # about how far each of those is off it


class RegionGrowth:
    """Widens the region in steps, and holds it back wherever the flow leaves the fitted graph.

    The region is the hull of some of the points, and about that of `needed` at most.
    """

    def __init__(
        self,
        equilibrium: Equilibrium,
        modes: Modes,
        points: MarchedPoints,
        needed: Chart | None,
        tolerance: float,
    ) -> None:
        self._equilibrium = equilibrium
        self._modes = modes
        self._points = points
        self._tolerance = tolerance
        metric = linalg.qr(modes.real_right / equilibrium.scale[:, None], mode="economic")[1]
        offsets = np.vstack([points.reached, points.traced])
        self._modal = offsets * equilibrium.scale @ modes.real_left.T
        self._wanted = np.ones(len(self._modal), dtype=bool)
        if needed is not None:
            self._wanted = needed.region.level(self._modal @ needed.mixing.T) <= _OVERHANG
        self._radii = np.linalg.norm(self._modal @ metric.T, axis=1)
        self.held_back = False  # whether the region is smaller than the points allow

    def grow(self) -> list[ManifoldGraph]:
        """Invariant graphs of rising size; none if not even a small one is invariant."""
        radii = self._radii
        found = list[ManifoldGraph]()
        growth = _INITIAL_GROWTH
        offered = self._wanted & (radii <= np.quantile(radii[self._wanted], _INITIAL_SHARE))
        for count in range(_MAX_ROUNDS):
            report_progress("Fitting the manifold", count, _MAX_ROUNDS)
            graph = self._attempt(offered)
            if graph is None and not found:
                offered &= radii <= radii[offered].max(initial=0) / 2
                continue
            gain = _volume(graph) / _volume(found[-1]) - 1 if found else np.inf
            if graph is not None and gain > 0:
                found.append(graph)
            if gain < growth / 8:
                growth /= 2
            chart = found[-1].chart
            level = chart.region.level(self._modal @ chart.mixing.T)
            offered = self._wanted & (level <= 1 + growth)
            self.held_back = bool((level[self._wanted] > _EDGE).any())
            if growth < _MIN_GROWTH or not self.held_back:
                break
            if not (level[offered] > _EDGE).any():
                break
        report_progress("Fitting the manifold", _MAX_ROUNDS, _MAX_ROUNDS)
        return found

    def _attempt(self, kept: np.ndarray) -> ManifoldGraph | None:
        """An invariant graph over these points, less the outer ones wherever it fails."""
        for _ in range(_MAX_RETREATS):
            graph, failing = self._fit(kept)
            if graph is None or not len(failing):
                return graph
            # Each face moves in to just inside the failing points that are nearest to it.
            normals = graph.chart.region.normals
            levels = failing @ normals.T
            limits = np.full(len(normals), np.inf)
            depths = np.clip(0.97 * levels.max(axis=1), 0.85, 0.95)
            np.minimum.at(limits, levels.argmax(axis=1), depths)
            moved = np.isfinite(limits)
            faces = normals[moved] @ graph.chart.mixing
            kept = kept & (self._modal @ faces.T <= limits[moved]).all(axis=1)
        return None

    def _fit(self, kept: np.ndarray) -> tuple[ManifoldGraph | None, np.ndarray]:
        """The graph of the best degree, and the points of its chart where the flow leaves it."""
        equilibrium = self._equilibrium
        points = self._points
        d = self._modes.dimension
        traced = points.traced[kept[len(points.reached) :]]
        if len(traced) < 2 * n_terms(d, _DEGREES[d][0]):
            return None, np.zeros((0, d))
        sizes = np.abs(traced).max(axis=0)
        excursion = np.maximum(sizes, 0.3 * sizes.max()) * equilibrium.scale
        chart = chart_around(equilibrium, self._modes, self._modal[kept], excursion, margin=0)
        near = _sample(self._modal[len(points.reached) :] @ chart.mixing.T, chart, points.errors)
        xi = points.traced[near] * equilibrium.scale / chart.scale
        errors = points.errors[near]
        tests = chart.points(_TEST_POINTS)

        def approximate(degree: int, _: _TestedGraph | None) -> Approximation[_TestedGraph]:
            graph = _graph(chart, xi, errors, degree)
            defects = np.nan_to_num(graph.defects(tests), nan=np.inf)
            mean_square = np.mean(np.minimum(defects, 1) ** 2)
            on_target = defects.max() < _TARGET_DEFECT
            return Approximation((graph, defects), mean_square, on_target)

        graph, defects = raise_degree(_DEGREES[d], approximate, _STAGNATION).solution
        return graph, tests[defects > self._tolerance]


def _volume(graph: ManifoldGraph | None) -> float:
    """The volume of the region in modal coordinates, by quasi-Monte Carlo, up to a constant."""
    if graph is None:
        return 0.0
    chart = graph.chart
    box = chart.centre + 2 * qmc.Halton(chart.dimension, scramble=False).random(4000) - 1
    return float(np.mean(chart.region.level(box) <= 1) / abs(np.linalg.det(chart.mixing)))


def _sample(q: np.ndarray, chart: Chart, errors: np.ndarray) -> np.ndarray:
    """The best point in each cell of a grid, over the region and a little beyond it."""
    near = np.flatnonzero(chart.region.level(q) <= _OVERHANG)
    near = near[np.argsort(errors[near], kind="stable")]
    cells = np.floor(q[near] * _CELLS[chart.dimension]).astype(int)
    cell_numbers = cells @ 1000 ** np.arange(chart.dimension)
    _, first_in_cell = np.unique(cell_numbers, return_index=True)
    return near[first_in_cell]


def _graph(chart: Chart, xi: np.ndarray, errors: np.ndarray, degree: int) -> ManifoldGraph:
    """Weighted least squares, with a slight penalty on roughness for where there are no points."""
    features = vanishing_features(xi @ chart.left.T, chart.centre, degree, 2)
    weights = errors.min() / errors[:, None]
    penalty = _SMOOTHING * np.diag(smoothness_weights(chart.dimension, degree, features.shape[1]))
    orthonormal, triangle = np.linalg.qr(np.vstack([features * weights, penalty]))
    targets = chart.fast_part(xi) * weights
    solution = linalg.solve_triangular(triangle, orthonormal[: len(xi)].T @ targets)
    coefficients = full_coefficients(solution, chart.centre, degree, 2)
    return ManifoldGraph(chart, ChebyshevExpansion(chart.centre, degree, coefficients.T))
