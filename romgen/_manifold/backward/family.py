"""A family of backward trajectories that covers the manifold, and the surface through them."""

import bisect
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.stats import qmc

from romgen._equilibrium import Modes
from romgen._manifold.backward.march import (
    ARRIVED,
    BROKE_DOWN,
    LEFT,
    OUT_OF_TIME,
    March,
    default_step,
    march,
)
from romgen._manifold.backward.methods import first_fast_eigenvalue, method_of
from romgen._manifold.backward.steppers import TOLERANCE, Asymptotic, Method
from romgen._manifold.backward.surface_fit import MarchedPoints, RegionGrowth
from romgen._manifold.chart import Chart
from romgen._manifold.eigenfunctions import solve_eigenfunctions
from romgen._manifold.free_decays import simulate_decays
from romgen._manifold.invariance import ManifoldGraph
from romgen._model import equilibrium_of
from surrogates import RomgenError

if TYPE_CHECKING:
    from romgen._model import Model

FARTHEST = 4.0  # typical sizes of a state: where a march with no range to cover ends
_OVERSHOOT = 20  # how far ψ may outgrow its linear estimate
_MAX_STEPS = 6000
_TRAJECTORIES = {1: 2, 2: 128, 3: 96, 4: 160}
_RADII = 2.0 ** -np.arange(3, 24, 0.5)
_CELLS = {1: 100, 2: 14, 3: 5, 4: 3}  # in a radian, and in a factor of e
_RELAXATIONS = 7  # time constants of the slowest fast mode
_EXACT = 1e-4  # no point counts as better than this, relative to the cloud
_PSI_ERROR = 1e-2
_ENDINGS = {
    LEFT: "left the manifold",
    BROKE_DOWN: "broke down",
    ARRIVED: "got as far as was asked",
    OUT_OF_TIME: "ran out of time",
}


def backward_manifold(
    model: "Model", modes: Modes, name: str, order: int | None, needed: Chart | None
) -> ManifoldGraph:
    """The manifold over the `needed` region, or as much of it as the method can follow."""
    method = method_of(model, name, order, modes.dimension)
    equilibrium = equilibrium_of(model)
    rates = method.local.variables.rates
    fast = first_fast_eigenvalue(model, modes.dimension)
    left = method.local.variables.left

    def arrived(offsets: np.ndarray) -> np.ndarray:
        if needed is None:
            return np.abs(offsets @ left.T).max(axis=1) > FARTHEST
        return needed.region.level(offsets * equilibrium.scale / needed.scale @ needed.left.T) > 3

    spans = np.full(len(rates), FARTHEST)  # of each z
    if needed is not None:
        plane = needed.points(200) @ needed.right.T * needed.scale / equilibrium.scale
        spans = np.abs(plane @ left.T).max(axis=0)
    far = spans.max()
    step = default_step(rates)
    directions = _directions(method) * spans / far
    near = _start_radius(method, directions, far)
    z = _starts(directions, rates, near, 3 * far)
    stride = max(1, int(1 / (50 * np.abs(rates.real).max() * step)))
    if modes.dimension == 1:
        step /= 3
    # Towards the edge of the basin ψ grows for ever while the state comes to a halt.
    count = min(_MAX_STEPS, int(np.log(_OVERSHOOT * far / near) / -rates[0].real / step))
    path = march(method, z, step, count, fast, method.limit, arrived, stride)
    cloud = _cloud(method, path, near * directions, spans, fast)
    grower = RegionGrowth(equilibrium, modes, cloud, needed, 2 * TOLERANCE)
    graphs = grower.grow()
    reason = _termination_summary(method, path)
    if not graphs:
        raise RomgenError(
            f"{method.name} leaves the manifold as soon as it starts. Use the default method."
        )
    graph = _resolved(graphs)
    if graph is not graphs[-1]:
        reason += " The region ends where ψ ceases to exist, or varies too sharply for a table."
    elif grower.held_back:
        reason += " The region ends where the flow leaves the surface through them."
    return replace(graph, attributes={"reason": reason})


def _resolved(graphs: list[ManifoldGraph]) -> ManifoldGraph:
    """The largest surface that lies in the basin, and on which a table can hold ψ."""

    def too_large(graph: ManifoldGraph) -> bool:
        decays = simulate_decays(graph)
        # The corners of a region of several dimensions may lie where no trajectory goes.
        if decays.escaped_fraction > (0.05 if graph.chart.dimension > 1 else 0):
            return True
        return not solve_eigenfunctions(graph, decays).error <= _PSI_ERROR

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
        degrees = local.monomials.degrees
        beyond = degrees > min(method.series.monomials.order, local.monomials.order - 2)
        terms = np.abs(local.x[:, beyond]).max(axis=0) * radii[:, None] ** (degrees[beyond] - 1)
        errors = 100 * terms.sum(axis=1)
    else:
        errors = np.array([method.plane_errors(r * directions[:16]).max() for r in radii])
    unsafe = np.flatnonzero(~(errors <= TOLERANCE))
    safe = np.flatnonzero(errors <= TOLERANCE)
    return float(radii[safe[0]] if safe.size and unsafe.size else radii[-1 if unsafe.size else 0])


def _starts(directions: np.ndarray, rates: np.ndarray, near: float, far: float) -> np.ndarray:
    """Points of size `near`, whose trajectories fan out evenly at sizes up to `far`.

    A faster mode grows faster in backward time, so it has to start smaller.
    """
    if np.ptp(rates.real) == 0:
        return near * directions
    share = qmc.Halton(1, scramble=False).random(len(directions))
    targets = far * (near / far) ** (share**2) * directions
    small = near * np.abs(directions).max(axis=0)
    times = (np.log(np.maximum(np.abs(targets) / small, 1)) / -rates.real).max(axis=1)
    return targets * np.exp(rates * times[:, None])


def _cloud(
    method: Method, path: March, ring: np.ndarray, spans: np.ndarray, fast: complex
) -> MarchedPoints:
    """The marched points. The predictor-corrector's are carried forward, onto the manifold."""
    alive = np.isfinite(path.defects)
    inner = method.position(np.vstack([share * ring for share in (0.2, 0.4, 0.6, 0.8, 1)]))
    reached = np.vstack([inner, path.offsets[alive]])
    defects = np.append(np.zeros(len(inner)), np.fmax.accumulate(path.defects)[alive])
    sizes = np.abs(reached).max(axis=1)
    # Trajectories crowd where they move slowly, so keep one point in each cell of a polar grid.
    slow = reached @ method.local.variables.left.T / spans @ np.linalg.inv(method.to_z)
    radii = np.linalg.norm(slow.real, axis=1, keepdims=True) + np.finfo(float).tiny
    cells = np.hstack([slow.real / radii, np.log(radii)]) * _CELLS[method.dimension]
    chosen = np.unique(cells.round(), axis=0, return_index=True)[1]
    reached = reached[chosen]
    defects = defects[chosen]
    sizes = sizes[chosen]
    if isinstance(method, Asymptotic):
        return MarchedPoints(reached, reached, (defects + _EXACT) * sizes.max())
    errors = np.maximum(defects, TOLERANCE) * sizes
    moving = reached
    traced = []
    for count in range(1, _RELAXATIONS + 1):
        moving = method.glide(moving, 1 / -fast.real)
        usable = np.isfinite(moving).all(axis=1) & (errors * np.exp(-count) < 5 * TOLERANCE * sizes)
        traced.append((moving[usable], errors[usable] * np.exp(-count)))
    points, errors = (np.concatenate(column) for column in zip(*traced, strict=True))
    return MarchedPoints(reached, points, errors + _EXACT * np.median(sizes))


def _termination_summary(method: Method, path: March) -> str:
    counts = np.bincount(path.endings, minlength=len(_ENDINGS))
    fates = ", ".join(f"{counts[k]} {text}" for k, text in _ENDINGS.items() if counts[k])
    return f"{method.name} followed {len(path.endings)} trajectories: {fates}."
