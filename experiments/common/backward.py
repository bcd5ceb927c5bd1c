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
LEFT = 0.25  # the defect at which a plotted trajectory ends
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
    paths = {CORRECTOR: backward(model, psi, duration, step=step, max_defect=LEFT)}
    for order in orders:
        paths[f"order {order}"] = backward(
            model, psi, duration, "asymptotic", order=order, step=step, max_defect=LEFT
        )
    return paths


def forward(model: romgen.Model, path: Trajectory) -> np.ndarray:
    """The model's own trajectory from a single path's last point, at the path's times."""
    return model.simulate(path.t[::-1], start=path.x[-1]).y[::-1]


def reach_within(path: Trajectory, defect: float) -> float:
    """The |ψ| up to which a single path's defect stays below this."""
    return float(np.abs(path.psi[np.maximum.accumulate(path.defect) <= defect]).max())


def true_reach(model: romgen.Model, path: Trajectory) -> float:
    """|ψ| of a single path's last point, found apart from the method."""
    return float(np.abs(romgen.isostable(model, path.x[-1])[0][0]))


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
        x = x[np.isfinite(psi)]
        psi = psi[np.isfinite(psi)]
        size = np.maximum.accumulate(np.abs(psi))
        curves[:, k] = np.transpose([np.interp(levels, size, row, right=np.nan) for row in x.T])
        angles[:, k] = np.interp(levels, size, np.unwrap(np.angle(psi))) % (2 * np.pi)
    order = np.argsort(angles, axis=1)
    return np.take_along_axis(curves, np.hstack([order, order[:, :1]])[..., None], axis=1)


def level_error(model: romgen.Model, levels: np.ndarray, curves: np.ndarray) -> float:
    """The largest relative error of |ψ|, at a few points of each curve."""
    points = curves[:, :: 1 + curves.shape[1] // 6]
    found = np.isfinite(points).all(axis=2)
    sizes = np.abs(romgen.isostable(model, points[found])[0][:, 0])
    return float(np.abs(sizes / levels[found.nonzero()[0]] - 1).max())


def draw_levels(axes: Any, levels: np.ndarray, curves: np.ndarray) -> Any:
    """Draw curves on plane or 3D axes, and return what a colour bar needs."""
    colours = ScalarMappable(Normalize(0, levels.max()), "viridis")
    for level, curve in zip(levels, curves, strict=True):
        axes.plot(*curve.T, color=colours.to_rgba(level), linewidth=1.2)
    return colours


def key(name: str) -> str:
    """A method's name in a JSON key."""
    return name.replace(" ", "_").replace("-", "_")
