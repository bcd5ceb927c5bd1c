"""The largest invariant graph over a convex region that a cloud of marched points supports."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from romgen._progress import report_progress
from romgen.manifold._basis import full_coefficients, roughness, vanishing_features
from romgen.manifold._chart import Chart, chart_around
from romgen.manifold._modes import Modes
from romgen.manifold._rest import Rest
from romgen.manifold._surface import Surface
from surrogates._expansion import Expansion, n_terms

_DEGREES = {1: (4, 8, 14, 22), 2: (4, 7, 10, 14, 18), 3: (3, 4, 6, 8), 4: (2, 3, 4, 6)}
_CELLS = {1: 200, 2: 20, 3: 7, 4: 4}  # across half the region
_TESTS = 400
_TRIES = 4
_ROUNDS = 30
_SMOOTHING = 1e-9


@dataclass(frozen=True)
class Cloud:
    """Rows of offsets from the fixed point, in units of `rest.scale`."""

    reached: np.ndarray  # where the march went
    traced: np.ndarray  # points that lie on the manifold
    errors: np.ndarray  # about how far each of those is off it


class Grower:
    """Widens the region in steps, and holds it back wherever the flow leaves the fitted graph.

    A position is a point's slow coordinates, scaled so that lengths are those in the tangent plane.
    The region is the hull of some of the cloud's positions, inside that of `needed` if it is given.
    """

    def __init__(
        self, rest: Rest, modes: Modes, cloud: Cloud, needed: Chart | None, tolerance: float
    ) -> None:
        self._rest, self._modes, self._cloud, self._tolerance = rest, modes, cloud, tolerance
        self._metric = linalg.qr(modes.real_right / rest.scale[:, None], mode="economic")[1]
        self._modal = np.vstack([cloud.reached, cloud.traced]) * rest.scale @ modes.real_left.T
        self._wanted = np.ones(len(self._modal), dtype=bool)
        if needed is not None:
            self._wanted = needed.region.level(self._modal @ needed.mixing.T) <= 1.1
        self._positions = self._modal @ self._metric.T
        self.held_back = False  # whether the region is smaller than the cloud allows

    def grow(self) -> Surface | None:
        """The surface, or None if not even a small one is invariant."""
        radii = np.linalg.norm(self._positions, axis=1)
        best, growth, held = None, 0.4, np.zeros(len(radii), dtype=bool)
        offered = radii <= np.quantile(radii[self._wanted], 0.7)
        for count in range(_ROUNDS):
            report_progress("Fitting the manifold", count, _ROUNDS)
            surface, kept = self._attempt(offered & self._wanted, held)
            if surface is None and best is None:
                offered = radii <= radii[offered].max() / 2
                continue
            if surface is None:
                growth /= 2
            else:
                best, held = surface, kept
            assert best is not None
            level = best.chart.region.level(self._modal @ best.chart.mixing.T)
            held = held | (self._wanted & (level <= 1 - 1e-9))
            offered = level <= 1 + growth
            if growth < 0.04 or not (offered & self._wanted & ~held).any():
                break
        report_progress("Fitting the manifold", _ROUNDS, _ROUNDS)
        self.held_back = bool((self._wanted & ~held).any())
        return best

    def _attempt(self, kept: np.ndarray, held: np.ndarray) -> tuple[Surface | None, np.ndarray]:
        """An invariant graph over more than the `held` points, after dropping others as needed."""
        for _ in range(_TRIES):
            if not (kept & ~held).any():
                break
            surface, failing = self._fit(kept)
            if surface is None or not len(failing):
                return surface, kept
            dropped = np.zeros_like(kept)
            for point in failing[:: 1 + len(failing) // 20]:
                depth = self._positions @ point
                floor = depth[held].max() if held.any() else 0.8 * depth[kept].max()
                edge = min(0.95 * point @ point, (floor + depth[kept].max()) / 2)
                dropped |= depth > max(floor, edge)
            if not (kept & dropped).any():
                break
            kept = kept & ~dropped
        return None, kept

    def _fit(self, kept: np.ndarray) -> tuple[Surface | None, np.ndarray]:
        """The graph of the best degree, and the positions where the flow leaves it."""
        rest, cloud, d = self._rest, self._cloud, self._modes.dimension
        traced = cloud.traced[kept[len(cloud.reached) :]]
        if len(traced) < 2 * n_terms(d, _DEGREES[d][0]):
            return None, np.zeros((0, d))
        sizes = np.abs(traced).max(axis=0)
        excursion = np.maximum(sizes, 0.3 * sizes.max()) * rest.scale
        chart = chart_around(rest, self._modes, self._modal[kept], excursion, margin=0)
        near = _sample(self._modal[len(cloud.reached) :] @ chart.mixing.T, chart, cloud.errors)
        xi, errors = cloud.traced[near] * rest.scale / chart.scale, cloud.errors[near]
        tests, fits = chart.points(_TESTS), []
        for degree in _DEGREES[d]:
            surface = _graph(chart, xi, errors, degree)
            defects = np.nan_to_num(surface.defects(tests), nan=np.inf)
            fits.append((np.mean(np.minimum(defects, 1) ** 2), surface, defects))
            if defects.max() < 1e-7 or fits[-1][0] > 4 * min(fit[0] for fit in fits):
                break
        _, surface, defects = min(fits, key=lambda fit: fit[0])
        failing = tests[defects > self._tolerance]
        return surface, failing @ (self._metric @ np.linalg.inv(chart.mixing)).T


def _sample(q: np.ndarray, chart: Chart, errors: np.ndarray) -> np.ndarray:
    """The best point in each cell of a grid, over the region and a little beyond it."""
    near = np.flatnonzero(chart.region.level(q) <= 1.1)
    near = near[np.argsort(errors[near], kind="stable")]
    cells = np.floor(q[near] * _CELLS[chart.dimension]).astype(int)
    return near[np.unique(cells @ 1000 ** np.arange(chart.dimension), return_index=True)[1]]


def _graph(chart: Chart, xi: np.ndarray, errors: np.ndarray, degree: int) -> Surface:
    """Weighted least squares, with a slight penalty on roughness for where there are no points."""
    features = vanishing_features(xi @ chart.left.T, chart.centre, degree, 2)
    weights = errors.min() / errors[:, None]
    penalty = _SMOOTHING * np.diag(roughness(chart.dimension, degree, features.shape[1]))
    q, r = np.linalg.qr(np.vstack([features * weights, penalty]))
    solution = linalg.solve_triangular(r, q[: len(xi)].T @ (chart.fast_part(xi) * weights))
    coefficients = full_coefficients(solution, chart.centre, degree, 2)
    return Surface(chart, Expansion.of_chart(chart.centre, degree, coefficients.T))
