"""The Goodwin oscillator: the methods side by side, and level sets of |ψ|."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import romgen
from experiments.common.backward import (
    COLOURS,
    by_method,
    draw_levels,
    forward,
    key,
    level_error,
    level_sets,
    true_reach,
)
from experiments.common.study import main, save_figure

START = 0.001
DURATION = 275.0
LOWEST = -0.15  # of B in the figure: a trajectory that diverges goes far below


def _methods(model: romgen.Model, step: float, folder: Path, quick: bool) -> dict[str, float]:
    """One backward trajectory by each method, and the model's own from where each ends."""
    skipped = 150 if quick else 0  # of the time in the linear range
    start = START * np.exp(-model.eigenvalues[0] * skipped)
    paths = by_method(model, [start], DURATION - skipped, step, (8, 4, 1))

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    grid = figure.add_gridspec(2, 2)
    space = figure.add_subplot(grid[:, 0], projection="3d")
    traces = [figure.add_subplot(grid[row, 1]) for row in (0, 1)]
    numbers = {}
    for name, path in paths.items():
        style: dict[str, Any] = {"color": COLOURS[name], "linewidth": 0.8}
        shown = path.x[:, 0] > LOWEST
        space.plot(*path.x[shown].T, label=name, **style)
        b, _, d = forward(model, path).T
        traces[0].plot(path.t - skipped, b, **style)
        traces[1].plot(path.t - skipped, d, **style)
        numbers[f"{key(name)}_reach"] = true_reach(model, path)
    space.set(xlabel="B", ylabel="C", zlabel="D", title="Backward")
    space.legend(loc="upper left")
    traces[0].set(ylabel="B", ylim=(LOWEST, 0.35), title="Forward from each last point")
    traces[1].set(xlabel="time", ylabel="D")
    save_figure(figure, folder, "paper_goodwin_methods")
    return numbers


def _levels(model: romgen.Model, step: float, folder: Path, quick: bool) -> dict[str, float]:
    """The level sets, with decays from random states that fall on to them."""
    levels = np.linspace(0.04, 0.24, 3 if quick else 11)
    curves = level_sets(model, 0.03 if quick else 0.01, levels, step, 12 if quick else 200)
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    space = figure.add_subplot(projection="3d")
    low = np.nanmin(curves, axis=(0, 1))
    high = np.nanmax(curves, axis=(0, 1))
    starts = np.random.default_rng(0).uniform(low, high, (3 if quick else 30, 3))
    for start in starts:
        decay = model.simulate(np.linspace(0, 10, 60), start=start).y
        space.plot(*decay.T, "0.3", linewidth=0.4)
    colours = draw_levels(space, levels, curves)
    figure.colorbar(colours, ax=space, label="|ψ|", shrink=0.7, pad=0.1)
    space.set(xlabel="B", ylabel="C", zlabel="D")
    save_figure(figure, folder, "paper_goodwin_levels")
    return {"level_error": level_error(model, levels, curves)}


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Reaches are the true |ψ| of each trajectory's last point."""
    model = romgen.load_model("goodwin")
    step = 1.0 if quick else 0.25
    return _methods(model, step, folder, quick) | _levels(model, step, folder, quick)


if __name__ == "__main__":
    main(run)
