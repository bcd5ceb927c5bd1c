"""The pendulum with variable damping: level sets of |ψ|, and the methods side by side."""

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
    reach_within,
)
from experiments.common.study import main, save_figure

STEP = 0.25


def _levels(model: romgen.Model, start: float, folder: Path, quick: bool) -> dict[str, float]:
    """The level sets, beside decays and beside the nullcline."""
    levels = np.linspace(0.3, 0.95, 3 if quick else 12)
    curves = level_sets(model, start, levels, STEP, 12 if quick else 200)

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    decays, bowl = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    t = np.linspace(0, 2, 200) ** 2
    for x in np.random.default_rng(0).uniform((-1.2, -1.2, 0), (1.2, 1.2, 5), (5, 3)):
        decay = model.simulate(t, start=x).y
        decays.plot(*decay.T, "k", linewidth=0.8)
    radius, angle = np.meshgrid(np.linspace(0, 1.7, 12), np.linspace(0, 2 * np.pi, 40))
    bowl.plot_surface(
        radius * np.cos(angle), radius * np.sin(angle), radius**2, color="0.8", alpha=0.3
    )
    for axes, title in ((decays, "With five decays"), (bowl, "With the nullcline of x₃")):
        colours = draw_levels(axes, levels, curves)
        axes.set(xlabel="x₁", ylabel="x₂", zlabel="x₃", title=title)
    figure.colorbar(colours, ax=bowl, label="|ψ|", shrink=0.7, pad=0.12)
    save_figure(figure, folder, "paper_pendulum_levels")
    return {"level_error": level_error(model, levels, curves)}


def _methods(model: romgen.Model, start: float, folder: Path) -> dict[str, float]:
    """One backward trajectory by each method, and its defect."""
    decay_rate = 0.05
    duration = 100 - np.log(start / 0.01) / decay_rate  # as far as 100 time units take ψ = 0.01
    paths = by_method(model, [start], duration, STEP, (8, 4, 1))
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplot_mosaic("ABE;CDE")
    numbers = {}
    for letter, (name, path) in zip("ABCD", paths.items(), strict=True):
        panels[letter].plot(*forward(model, path).T[[0, 2]], "0.7", linewidth=2.5)
        panels[letter].plot(*path.x.T[[0, 2]], COLOURS[name], linewidth=0.8)
        panels[letter].set(xlabel="x₁", ylabel="x₃", title=name)
        panels["E"].semilogy(np.abs(path.psi[1:]), path.defect[1:], COLOURS[name], linewidth=0.8)
        numbers[f"{key(name)}_reach"] = reach_within(path, 0.05)
    panels["A"].legend(["run forward"], loc="lower right")
    panels["E"].set(xlabel="|ψ|", ylabel="defect of forward invariance", ylim=(1e-6, 1))
    save_figure(figure, folder, "paper_pendulum_methods")
    return numbers


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Reaches are the |ψ| at which the defect passes 5%."""
    model = romgen.load_model("pendulum")
    start = 0.03 if quick else 0.01
    return _levels(model, start, folder, quick) | _methods(model, start, folder)


if __name__ == "__main__":
    main(run)
