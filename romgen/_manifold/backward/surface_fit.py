"""The largest invariant graph over a convex region that a cloud of marched points supports."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from romgen._equilibrium import Equilibrium, Modes
from romgen._manifold.chart import Chart, chart_around
from romgen._manifold.invariance import ManifoldGraph
from romgen._numerics import full_coefficients, smoothness_weights, vanishing_features
from romgen._support import report_progress
from surrogates._internal import ChebyshevExpansion, n_terms

_DEGREES = {1: (4, 8, 14, 22), 2: (4, 7, 10, 14, 18), 3: (3, 4, 6, 8), 4: (2, 3, 4, 6)}
_CELLS = {1: 200, 2: 20, 3: 7, 4: 4}  # across half the region
_TESTS = 400
_TRIES = 6
_ROUNDS = 30
_SMOOTHING = 1e-9


@dataclass(frozen=True)
class MarchedPoints:
    """Rows of offsets from the fixed point, in units of `equilibrium.scale`."""

    reached: np.ndarray  # where the march went
    traced: np.ndarray  # points that lie on the manifold
    errors: np.ndarray  # about how far each of those is off it


class RegionGrowth:
    """Widens the region in steps, and holds it back wherever the flow leaves the fitted graph.

    The region is the hull of some of the cloud's points, and about that of `needed` at most.
    """

    def __init__(
        self,
        equilibrium: Equilibrium,
        modes: Modes,
        cloud: MarchedPoints,
        needed: Chart | None,
        tolerance: float,
    ) -> None:
        self._equilibrium = equilibrium
        self._modes = modes
        self._cloud = cloud
        self._tolerance = tolerance
        metric = linalg.qr(modes.real_right / equilibrium.scale[:, None], mode="economic")[1]
        self._modal = (
            np.vstack([cloud.reached, cloud.traced]) * equilibrium.scale @ modes.real_left.T
        )
        self._wanted = np.ones(len(self._modal), dtype=bool)
        if needed is not None:
            self._wanted = needed.region.level(self._modal @ needed.mixing.T) <= 1.1
        self._radii = np.linalg.norm(self._modal @ metric.T, axis=1)
        self.held_back = False  # whether the region is smaller than the cloud allows

    def grow(self) -> list[ManifoldGraph]:
        """Invariant surfaces of rising size; none if not even a small one is invariant."""
        radii = self._radii
        found = list[ManifoldGraph]()
        growth = 0.4
        offered = self._wanted & (radii <= np.quantile(radii[self._wanted], 0.7))
        for count in range(_ROUNDS):
            report_progress("Fitting the manifold", count, _ROUNDS)
            graph = self._attempt(offered)
            if graph is None and not found:
                offered &= radii <= radii[offered].max(initial=0) / 2
                continue
            gain = _volume(graph) / _volume(found[-1]) - 1 if found else np.inf
            if graph is not None and gain > 0:
                found.append(graph)
            if gain < growth / 8:
                growth /= 2
            level = found[-1].chart.region.level(self._modal @ found[-1].chart.mixing.T)
            offered = self._wanted & (level <= 1 + growth)
            self.held_back = bool((level[self._wanted] > 1 + 1e-9).any())
            if growth < 0.04 or not self.held_back:
                break
            if not (level[offered] > 1 + 1e-9).any():
                break
        report_progress("Fitting the manifold", _ROUNDS, _ROUNDS)
        return found

    def _attempt(self, kept: np.ndarray) -> ManifoldGraph | None:
        """An invariant graph over these points, less the outer ones wherever it fails."""
        for _ in range(_TRIES):
            graph, failing = self._fit(kept)
            if graph is None or not len(failing):
                return graph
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
        cloud = self._cloud
        d = self._modes.dimension
        traced = cloud.traced[kept[len(cloud.reached) :]]
        if len(traced) < 2 * n_terms(d, _DEGREES[d][0]):
            return None, np.zeros((0, d))
        sizes = np.abs(traced).max(axis=0)
        excursion = np.maximum(sizes, 0.3 * sizes.max()) * equilibrium.scale
        chart = chart_around(equilibrium, self._modes, self._modal[kept], excursion, margin=0)
        near = _sample(self._modal[len(cloud.reached) :] @ chart.mixing.T, chart, cloud.errors)
        xi = cloud.traced[near] * equilibrium.scale / chart.scale
        errors = cloud.errors[near]
        tests = chart.points(_TESTS)
        fits = []
        for degree in _DEGREES[d]:
            graph = _graph(chart, xi, errors, degree)
            defects = np.nan_to_num(graph.defects(tests), nan=np.inf)
            fits.append((np.mean(np.minimum(defects, 1) ** 2), graph, defects))
            if defects.max() < 1e-7 or fits[-1][0] > 4 * min(fit[0] for fit in fits):
                break
        _, graph, defects = min(fits, key=lambda fit: fit[0])
        return graph, tests[defects > self._tolerance]


def _volume(graph: ManifoldGraph | None) -> float:
    """Of the region, in the slow coordinates."""
    if graph is None:
        return 0.0
    chart = graph.chart
    box = chart.centre + 2 * qmc.Halton(chart.dimension, scramble=False).random(4000) - 1
    return float(np.mean(chart.region.level(box) <= 1) / abs(np.linalg.det(chart.mixing)))


def _sample(q: np.ndarray, chart: Chart, errors: np.ndarray) -> np.ndarray:
    """The best point in each cell of a grid, over the region and a little beyond it."""
    near = np.flatnonzero(chart.region.level(q) <= 1.1)
    near = near[np.argsort(errors[near], kind="stable")]
    cells = np.floor(q[near] * _CELLS[chart.dimension]).astype(int)
    return near[np.unique(cells @ 1000 ** np.arange(chart.dimension), return_index=True)[1]]


def _graph(chart: Chart, xi: np.ndarray, errors: np.ndarray, degree: int) -> ManifoldGraph:
    """Weighted least squares, with a slight penalty on roughness for where there are no points."""
    features = vanishing_features(xi @ chart.left.T, chart.centre, degree, 2)
    weights = errors.min() / errors[:, None]
    penalty = _SMOOTHING * np.diag(smoothness_weights(chart.dimension, degree, features.shape[1]))
    q, r = np.linalg.qr(np.vstack([features * weights, penalty]))
    solution = linalg.solve_triangular(r, q[: len(xi)].T @ (chart.fast_part(xi) * weights))
    coefficients = full_coefficients(solution, chart.centre, degree, 2)
    return ManifoldGraph(chart, ChebyshevExpansion.of_chart(chart.centre, degree, coefficients.T))
