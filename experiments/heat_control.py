"""Track set-points at the middle of a heated rod by model-predictive control."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import romgen
from experiments.common.predictive import (
    KalmanFilter,
    closed_loop,
    planner,
    predictor,
    with_input_bias,
)
from experiments.common.reaction_diffusion import heat
from experiments.common.study import main, save_figure

DT = 0.05
HORIZON = 10
BOUND = 20.0
NOISE = 0.002
SET_POINTS = (1.5, 0.5, -1.5, 0.0)


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Each design runs on the full model, without and with an estimate of an input bias."""
    n = 15 if quick else 199
    model = heat(n, outputs=[f"w{(n + 1) // 2}"])
    surrogate = romgen.build(model)
    samples = 20 if quick else 40
    set_points = SET_POINTS[:1] if quick else SET_POINTS
    targets = np.repeat(set_points, samples)
    t = DT * np.arange(len(targets))
    noise = np.random.default_rng(0).normal(0, NOISE, len(t))
    late = slice(-samples // 4, None)

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    numbers = {}
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for biased, (above, below) in zip((False, True), axes.T, strict=True):
        above.step(t, targets, "k:", where="post", label="set-point")
        for name, colour in (("linearisation", "C1"), ("surrogate", "C0")):
            design = predictor(surrogate, DT, linear=name == "linearisation")
            drift = np.full(surrogate.n_states, 0.001)
            if biased:
                design = with_input_bias(design, BOUND)
                drift = np.append(drift, 0.01)
            observer = KalmanFilter(design, 0, NOISE, drift)
            plan = planner(design, HORIZON, BOUND, scale=1.0, smoothing=0.05)
            y, u = closed_loop(model, model.fixed_point, t, observer, plan, targets, noise)
            error = y[:, 0] - targets
            key = f"{name}_with_bias" if biased else name
            offsets = error.reshape(-1, samples)[:, late].mean(axis=1)
            numbers[f"{key}_rms_error"] = float(np.sqrt(np.mean(error**2)))
            numbers[f"{key}_largest_offset"] = float(np.abs(offsets).max())
            above.plot(t, y, color=colour, label=name)
            below.step(t, u, where="post", color=colour)
        above.set(title="with a bias estimate" if biased else "the model alone")
        below.set(xlabel="time")
    axes[0, 0].set(ylabel="w at z = 0.5")
    axes[1, 0].set(ylabel="input")
    axes[0, 0].legend(loc="lower left")
    save_figure(figure, folder, "heat_control")
    return numbers | {"full_states": n, "surrogate_states": surrogate.n_states}


if __name__ == "__main__":
    main(run)
