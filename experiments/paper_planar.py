"""The planar model's slow manifold, by each order of the expansion and the predictor-corrector."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import romgen
from experiments.common.backward import COLOURS, CORRECTOR, key
from experiments.common.study import main, save_figure
from romgen.paper import backward

STARTS = [[0.001], [-0.001]]
DURATION = 150.0
STEP = 0.5


def exact(x1: np.ndarray) -> np.ndarray:
    """x₂ on the slow manifold."""
    return x1**4 / 0.8 - 2 * x1**2 / 0.9


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Each error is the largest in x₂, for |x₁| up to 1.5."""
    model = romgen.load_model("planar")
    step = 2 * STEP if quick else STEP
    paths = {CORRECTOR: backward(model, STARTS, DURATION, step=step).x}
    for order in (1, 2, 4):
        paths[f"order {order}"] = backward(
            model, STARTS, DURATION, "asymptotic", order=order, step=step, max_defect=np.inf
        ).x
    t = np.arange(0, DURATION, 0.1)
    paths["run forward"] = np.array([model.simulate(t, start=x[-1]).y for x in paths[CORRECTOR]])

    figure = Figure(figsize=(10, 4), layout="constrained")
    methods, decays = figure.subplots(1, 2, sharey=True)
    styles = COLOURS | {"order 1": "C4", "run forward": "k"}
    numbers = {}
    for name, x in paths.items():
        line = "--" if name == "run forward" else "-"
        lines = methods.plot(*x.T, color=styles[name], linestyle=line)
        lines[0].set_label(name)
        x1, x2 = x[np.abs(x[..., 0]) <= 1.5].T
        numbers[f"{key(name)}_error"] = float(np.abs(x2 - exact(x1)).max())
    x1 = np.linspace(-1.8, 1.8, 200)
    starts = np.random.default_rng(0).uniform((-1.8, -2), (1.8, 4), (5 if quick else 50, 2))
    for start in starts:
        decay = model.simulate(t[:200], start=start).y
        decays.plot(*decay.T, linewidth=0.6)
    decays.plot(x1, x1**4 - 2 * x1**2, "0.6", linewidth=3, label="nullcline")
    lines = decays.plot(*paths["run forward"].T, "k")
    lines[0].set_label("predictor-corrector, run forward")
    methods.set(xlabel="x₁", ylabel="x₂", ylim=(-2, 4))
    decays.set(xlabel="x₁")
    methods.legend(loc="upper center")
    decays.legend(loc="upper center")
    save_figure(figure, folder, "paper_planar")
    return numbers


if __name__ == "__main__":
    main(run)
