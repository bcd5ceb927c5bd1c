"""What the paper's figures share: families of backward trajectories, and their checks."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

import romgen
import surrogates
from experiments.common.comparison import STYLES
from romgen.paper import Trajectory, backward

CORRECTOR = "predictor-corrector"
MAX_DEFECT = 0.25  # a plotted trajectory ends here, where it has visibly left the manifold
COLOURS = {CORRECTOR: "C0", "order 1": "k", "order 2": "C1", "order 4": "C2", "order 8": "C3"}
SYSTEM_STYLES: dict[str, dict[str, Any]] = STYLES | {"linear": {"color": "C3", "linewidth": 0.7}}


def systems(name: str) -> dict[str, romgen.Model | romgen.Surrogate]:
    """A built-in model, then its linearisation, the paper's reduced model and the surrogate."""
    model = romgen.load_model(name)
    surrogate = surrogates.load(name)
    reduced = {"plain": surrogate.plain(), "surrogate": surrogate}
    return {"full": model, "linear": romgen.linearize(model), **reduced}


def by_method(
    model: romgen.Model, psi: Any, duration: float, step: float, orders: tuple[int, ...]
) -> dict[str, Trajectory]:
    """One trajectory by the predictor-corrector and by each order of the expansion."""
    paths = {CORRECTOR: backward(model, psi, duration, step=step, max_defect=MAX_DEFECT)}
    for order in orders:
        paths[f"order {order}"] = backward(
            model, psi, duration, "asymptotic", order=order, step=step, max_defect=MAX_DEFECT
        )
    return paths


def forward(model: romgen.Model, path: Trajectory) -> np.ndarray:
    """The model's own trajectory from a single path's last point, at the path's times."""
    return model.simulate(path.t[::-1], start=path.x[-1]).y[::-1]


def reach_within(path: Trajectory, defect: float) -> float:
    """The |ψ| up to which a single path's defect stays below this."""
    within = np.maximum.accumulate(path.defect) <= defect
    return float(np.abs(path.psi[within]).max())


def true_reach(model: romgen.Model, path: Trajectory) -> float:
    """|ψ| of a single path's last point, found apart from the method."""
    psi, _ = romgen.isostable(model, path.x[-1])
    return float(np.abs(psi[0]))


def level_sets(
    model: romgen.Model, start: float, levels: np.ndarray, step: float, count: int
) -> np.ndarray:
    """Closed curves of equal |ψ| by the predictor-corrector: (n_levels, count + 1, n_states)."""
    ring = start * np.exp(2j * np.pi * np.arange(count) / count)
    duration = np.log(1.1 * levels.max() / start) / -model.eigenvalues[0].real
    paths = backward(model, ring[:, None], duration, step=step)
    curves = np.full((len(levels), count, paths.x.shape[-1]), np.nan)
    angles = np.zeros((len(levels), count))
    for k, (x, psi) in enumerate(zip(paths.x, paths.psi[..., 0], strict=True)):
        reached = np.isfinite(psi)
        x = x[reached]
        psi = psi[reached]
        size = np.maximum.accumulate(np.abs(psi))
        for state, values in enumerate(x.T):
            curves[:, k, state] = np.interp(levels, size, values, right=np.nan)
        phase = np.unwrap(np.angle(psi))
        angles[:, k] = np.interp(levels, size, phase) % (2 * np.pi)
    order = np.argsort(angles, axis=1)
    closed = np.hstack([order, order[:, :1]])
    return np.take_along_axis(curves, closed[..., None], axis=1)


def level_error(model: romgen.Model, levels: np.ndarray, curves: np.ndarray) -> float:
    """The largest relative error of |ψ|, at a few points of each curve."""
    stride = 1 + curves.shape[1] // 6
    points = curves[:, ::stride]
    found = np.isfinite(points).all(axis=2)
    psi, _ = romgen.isostable(model, points[found])
    curve_of_point, _ = found.nonzero()
    ratios = np.abs(psi[:, 0]) / levels[curve_of_point]
    return float(np.abs(ratios - 1).max())


def draw_levels(axes: Any, levels: np.ndarray, curves: np.ndarray) -> Any:
    """Draw curves on plane or 3D axes, and return what a colour bar needs."""
    colours = ScalarMappable(Normalize(0, levels.max()), "viridis")
    for level, curve in zip(levels, curves, strict=True):
        axes.plot(*curve.T, color=colours.to_rgba(level), linewidth=1.2)
    return colours


def key(name: str) -> str:
    """A method's name in a JSON key."""
    return name.replace(" ", "_").replace("-", "_")
