"""The population of oscillators: backward trajectories by each method, and level sets of |ψ|."""

from pathlib import Path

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

STEP = 0.5


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Reaches are the true |ψ| of each trajectory's last point."""
    model = romgen.load_model("population")
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    upper = figure.add_subfigure(grid[0])
    lower = figure.add_subfigure(grid[1])
    numbers = {}
    paths = by_method(model, [0.1], 84, STEP, (1, 4))
    for axes, (name, path) in zip(upper.subplots(1, 3), paths.items(), strict=True):
        axes.plot(*forward(model, path).T[:2], "0.7", linewidth=2.5, label="run forward")
        axes.plot(*path.x.T[:2], COLOURS[name], linewidth=0.8)
        axes.set(xlabel="x₁", ylabel="y₁", title=name)
        numbers[f"{key(name)}_reach"] = true_reach(model, path)
    axes.legend()

    levels = np.array([0.1, 0.14]) if quick else np.linspace(0.03, 0.23, 11)
    curves = level_sets(model, 0.08 if quick else 0.01, levels, STEP, 8 if quick else 100)
    for k, axes in enumerate(lower.subplots(1, 4)):
        colours = draw_levels(axes, levels, curves[..., 2 * k : 2 * k + 2])
        axes.set(xlabel="x", ylabel="y", title=f"oscillator {k + 1}")
    lower.colorbar(colours, ax=axes, label="|ψ|")
    save_figure(figure, folder, "paper_population")
    return numbers | {"level_error": level_error(model, levels, curves)}


if __name__ == "__main__":
    main(run)
