"""A family of backward trajectories that covers the manifold, and the graph through them."""

import bisect
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.stats import qmc

from romgen._equilibrium import Modes
from romgen._manifold.backward.march import Ending, March, default_step, march
from romgen._manifold.backward.methods import first_fast_eigenvalue, method_of
from romgen._manifold.backward.steppers import INVARIANCE_TOLERANCE, Asymptotic, Method
from romgen._manifold.backward.surface_fit import MarchedPoints, RegionGrowth
from romgen._manifold.chart import Chart
from romgen._manifold.eigenfunctions import solve_eigenfunctions
from romgen._manifold.free_decays import simulate_decays
from romgen._manifold.invariance import ManifoldGraph
from romgen._model import equilibrium_of
from surrogates import RomgenError

if TYPE_CHECKING:
    from romgen._model import Model

_FARTHEST = 4.0  # typical sizes of a state: where a march with no range to cover ends
_BEYOND_REGION = 3  # level at which a march ends, since its points are then carried back inwards
_OVERSHOOT = 20  # how far ψ may outgrow its linear estimate; at the basin's edge it has no limit
_MAX_STEPS = 6000  # of a march, which bounds its cost for a lightly damped mode
_SAMPLES_PER_TIME_CONSTANT = 50  # more would only be thinned out again
_TRAJECTORIES = {1: 2, 2: 128, 3: 96, 4: 160}  # by dimension; one dimension has only two orbits
_RADII = 2.0 ** -np.arange(3, 24, 0.5)  # to start from, relative to the farthest, largest first
_CELLS = {1: 100, 2: 14, 3: 5, 4: 3}  # of the polar grid, in a radian and in a factor of e
_RELAXATIONS = 7  # time constants of the slowest fast mode, which leave a thousandth of it
_MAX_TRACED_ERROR = 5 * INVARIANCE_TOLERANCE  # a point that is farther off would spoil the fit
_MIN_ERROR = 1e-4  # no point counts as better than this, so that a few cannot dominate the fit
_MAX_PSI_ERROR = 1e-2  # a table's ψ is to be as good as its manifold
_MAX_ESCAPED = 0.05  # of the free decays: a region's corners may lie where no trajectory goes
_ENDINGS = {
    Ending.LEFT: "left the manifold",
    Ending.BROKE_DOWN: "broke down",
    Ending.ARRIVED: "got as far as was asked",
    Ending.OUT_OF_TIME: "ran out of time",
}


def backward_manifold(
    model: "Model", modes: Modes, name: str, order: int | None, needed: Chart | None
) -> ManifoldGraph:
    """The manifold over the `needed` region, or as much of it as the method can follow."""
    method = method_of(model, name, order, modes.dimension)
    fast = first_fast_eigenvalue(model, modes.dimension)
    spans = _spans(method, needed)
    far = spans.max()
    directions = _directions(method) * spans / far
    near = _start_radius(method, directions, far)
    path = _march_outwards(method, directions, near, far, fast, needed)
    points = _marched_points(method, path, near * directions, spans, fast)
    growth = RegionGrowth(equilibrium_of(model), modes, points, needed, 2 * INVARIANCE_TOLERANCE)
    graphs = growth.grow()
    reason = _termination_summary(method, path)
    if not graphs:
        raise RomgenError(
            f"{method.name} leaves the manifold as soon as it starts. Use the default method."
        )
    graph = _resolved(graphs)
    if graph is not graphs[-1]:
        reason += " The region ends where ψ ceases to exist, or varies too sharply for a table."
    elif growth.held_back:
        reason += " The region ends where the flow leaves the surface through them."
    return replace(graph, attributes={"reason": reason})


def _spans(method: Method, needed: Chart | None) -> np.ndarray:
    """How large each z gets over the needed region, by the linear estimate."""
    if needed is None:
        return np.full(method.dimension, _FARTHEST)
    offsets = needed.points(200) @ needed.right.T * needed.scale / method.local.equilibrium.scale
    return np.abs(offsets @ method.local.variables.left.T).max(axis=0)


def _march_outwards(
    method: Method,
    directions: np.ndarray,
    near: float,
    far: float,
    fast: complex,
    needed: Chart | None,
) -> March:
    """A trajectory for each direction, from z of size `near` until it is beyond what is needed."""
    variables = method.local.variables
    eigenvalues = variables.eigenvalues

    def arrived(offsets: np.ndarray) -> np.ndarray:
        if needed is None:
            return np.abs(offsets @ variables.left.T).max(axis=1) > _FARTHEST
        q = offsets * method.local.equilibrium.scale / needed.scale @ needed.left.T
        return needed.region.level(q) > _BEYOND_REGION

    z = _starts(directions, eigenvalues, near, _BEYOND_REGION * far)
    step = default_step(eigenvalues)
    fastest_decay = np.abs(eigenvalues.real).max()
    stride = max(1, int(1 / (_SAMPLES_PER_TIME_CONSTANT * fastest_decay * step)))
    if method.dimension == 1:
        step /= 3  # two trajectories must supply all the points
    duration = np.log(_OVERSHOOT * far / near) / -eigenvalues[0].real
    count = min(_MAX_STEPS, int(duration / step))
    return march(method, z, step, count, fast, method.max_defect, arrived, stride)


def _resolved(graphs: list[ManifoldGraph]) -> ManifoldGraph:
    """The largest graph that lies in the basin, and on which a table can hold ψ."""

    def too_large(graph: ManifoldGraph) -> bool:
        decays = simulate_decays(graph)
        max_escaped = _MAX_ESCAPED if graph.chart.dimension > 1 else 0
        if decays.escaped_fraction > max_escaped:
            return True
        return not solve_eigenfunctions(graph, decays).error <= _MAX_PSI_ERROR

    if len(graphs) == 1 or not too_large(graphs[-1]):
        return graphs[-1]
    return graphs[bisect.bisect_left(graphs[1:-1], True, key=too_large)]


def _directions(method: Method) -> np.ndarray:
    """Rows of z, spread evenly over the unit sphere."""
    d = method.dimension
    count = _TRAJECTORIES[method.dimension]
    if d <= 2:
        angles = 2 * np.pi * np.arange(count) / count
        points = np.column_stack([np.cos(angles), np.sin(angles)])[:, :d]
    else:
        points = special.ndtri(qmc.Halton(d, seed=0).random(count))
    return points / np.linalg.norm(points, axis=1, keepdims=True) @ method.to_z


def _start_radius(method: Method, directions: np.ndarray, far: float) -> float:
    """The largest |z| within which the method's first points are safely on the manifold."""
    radii = far * _RADII
    local = method.local
    if isinstance(method, Asymptotic):
        # The terms of the long series that the method's lacks, with a margin of a hundred.
        degrees = local.monomials.degrees
        beyond = degrees > min(method.series.monomials.order, local.monomials.order - 2)
        terms = np.abs(local.x[:, beyond]).max(axis=0) * radii[:, None] ** (degrees[beyond] - 1)
        errors = 100 * terms.sum(axis=1)
    else:
        errors = np.array([method.plane_errors(r * directions[:16]).max() for r in radii])
    safe = radii[errors <= INVARIANCE_TOLERANCE]
    return float(safe[0] if safe.size else radii[-1])


def _starts(directions: np.ndarray, eigenvalues: np.ndarray, near: float, far: float) -> np.ndarray:
    """Points of size `near`, whose trajectories fan out evenly at sizes up to `far`.

    A faster mode grows faster in backward time, so it has to start smaller.
    """
    if np.ptp(eigenvalues.real) == 0:
        return near * directions
    share = qmc.Halton(1, scramble=False).random(len(directions))
    targets = far * (near / far) ** (share**2) * directions
    small = near * np.abs(directions).max(axis=0)
    times = (np.log(np.maximum(np.abs(targets) / small, 1)) / -eigenvalues.real).max(axis=1)
    return targets * np.exp(eigenvalues * times[:, None])


def _marched_points(
    method: Method, path: March, ring: np.ndarray, spans: np.ndarray, fast: complex
) -> MarchedPoints:
    """The points of the march, thinned out, with some more inside the `ring` of its starts."""
    alive = np.isfinite(path.defects)
    inner = method.position(np.vstack([share * ring for share in (0.2, 0.4, 0.6, 0.8, 1)]))
    reached = np.vstack([inner, path.offsets[alive]])
    worst_so_far = np.fmax.accumulate(path.defects)
    defects = np.append(np.zeros(len(inner)), worst_so_far[alive])
    chosen = _thinned(method, reached, spans)
    reached = reached[chosen]
    defects = defects[chosen]
    if isinstance(method, Asymptotic):
        return MarchedPoints(reached, reached, (defects + _MIN_ERROR) * np.abs(reached).max())
    return _relaxed(method, reached, defects, fast)


def _thinned(method: Method, offsets: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """One row in each cell of a log-polar grid, since trajectories crowd where they are slow."""
    z = offsets @ method.local.variables.left.T
    coordinates = (z / spans @ np.linalg.inv(method.to_z)).real
    radii = np.linalg.norm(coordinates, axis=1, keepdims=True) + np.finfo(float).tiny
    cells = np.hstack([coordinates / radii, np.log(radii)]) * _CELLS[method.dimension]
    _, first_in_cell = np.unique(cells.round(), axis=0, return_index=True)
    return first_in_cell


def _relaxed(
    method: Method, reached: np.ndarray, defects: np.ndarray, fast: complex
) -> MarchedPoints:
    """The predictor-corrector's points, carried forward in time onto the manifold."""
    sizes = np.abs(reached).max(axis=1)
    initial_errors = np.maximum(defects, INVARIANCE_TOLERANCE) * sizes
    offsets = reached
    traced = []
    errors = []
    for count in range(1, _RELAXATIONS + 1):
        offsets = method.flow_map_explicit(offsets, 1 / -fast.real)
        remaining = initial_errors * np.exp(-count)
        usable = np.isfinite(offsets).all(axis=1) & (remaining < _MAX_TRACED_ERROR * sizes)
        traced.append(offsets[usable])
        errors.append(remaining[usable])
    floor = _MIN_ERROR * np.median(sizes)
    return MarchedPoints(reached, np.concatenate(traced), np.concatenate(errors) + floor)


def _termination_summary(method: Method, path: March) -> str:
    """A sentence on how the trajectories ended."""
    counts = np.bincount(path.endings, minlength=len(Ending))
    parts = [f"{counts[ending]} {text}" for ending, text in _ENDINGS.items() if counts[ending]]
    return f"{method.name} followed {len(path.endings)} trajectories: {', '.join(parts)}."
