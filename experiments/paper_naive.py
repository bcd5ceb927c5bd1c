"""Naive backward integration cannot follow Goodwin's slow manifold."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import romgen
from experiments.common.study import main, save_figure
from romgen.paper import backward

START = 0.01
STEP = 0.1
STRIDE = 5  # the distance is measured at every fifth step


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Start on the slow eigenspace, and measure how fast the distance from the manifold grows."""
    model = romgen.load_model("goodwin")
    ring = START * np.exp(2j * np.pi * np.arange(6) / 6)[:, None]
    naive = backward(model, ring, 15, "naive", step=STEP)
    t = np.linspace(0, 200, 400 if quick else 2000)
    decay = model.simulate(t, start=[0.2, 0.6, 2.2]).y

    figure = Figure(figsize=(10, 4), layout="constrained")
    space = figure.add_subplot(1, 2, 1, projection="3d")
    growth = figure.add_subplot(1, 2, 2)
    space.plot(*decay.T, "C0", linewidth=0.7, label="forward in time")
    distances = []
    for k, x in enumerate(naive.x):
        x = x[np.isfinite(x).all(axis=1)]
        space.plot(*x.T, "C3", label=None if k else "backward in time")
        psi, _ = romgen.isostable(model, x[::STRIDE], dimension=3)
        distances.append(np.abs(psi[:, 1]))
        growth.semilogy(-naive.t[: len(x) : STRIDE], distances[-1], "C3")
    space.set(xlabel="B", ylabel="C", zlabel="D")
    space.legend()
    growth.set(xlabel="time backwards", ylabel="|ψ₃|, the distance from the manifold")
    save_figure(figure, folder, "paper_naive")
    first = distances[0]
    elapsed = STRIDE * STEP * (len(first) - 1)
    return {
        "growth_rate": float(np.log(first[-1] / first[0])) / elapsed,
        "fast_decay_rate": float(-model.eigenvalues[2].real),
        "psi_1": naive.reach,
        "psi_3": float(max(distance[-1] for distance in distances)),
    }


if __name__ == "__main__":
    main(run)
