"""Bring a large Goodwin oscillation to rest with a bounded input, measuring one state alone."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import romgen
import surrogates
from experiments.common.predictive import KalmanFilter, closed_loop, planner, predictor
from experiments.common.study import main, save_figure

DT, PERIOD = 2.0, 12  # a period of the forcing is 12 samples, and so is the plan
BOUND = 0.01
SENSOR = 2
NOISE = 0.002
AT_REST = 0.01  # of the largest distance from the fixed point under the forcing
COLOURS = {"no_control": "0.65", "linearisation": "C1", "surrogate": "C0"}

Run = tuple[np.ndarray, np.ndarray]  # the distance from rest, and the input, at each sample


def _scores(name: str, runs: list[Run]) -> dict[str, float]:
    settled = [DT * (np.flatnonzero(gap > AT_REST)[-1] + 1) for gap, _ in runs]
    return {
        f"{name}_cost": float(np.mean([DT * gap @ gap for gap, _ in runs])),
        f"{name}_settling_time": float(np.mean(settled)),
        f"{name}_largest_input": float(max(np.abs(u).max() for _, u in runs)),
    }


def _figure(runs: dict[str, list[Run]], end: float) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for observer, (above, below) in zip(("warm", "cold"), axes.T, strict=True):
        for name, colour in COLOURS.items():
            gap, u = runs[name if name == "no_control" else f"{name}_{observer}"][0]
            above.semilogy(DT * np.arange(len(u)), gap, color=colour, label=name.replace("_", " "))
            below.step(DT * np.arange(len(u)), u, where="post", color=colour)
        above.set(title=f"{observer} observer", xlim=(0, end))
        below.set(xlabel="time")
    axes[0, 0].set(ylabel="distance from rest")
    axes[1, 0].set(ylabel="input")
    axes[0, 0].legend(loc="lower left")
    return figure


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """The forcing stops at four phases in turn, and each design takes over on the full model.

    A warm observer has watched the last two periods of the forcing. A cold one starts from rest.
    """
    model = romgen.load_model("goodwin")
    surrogate = surrogates.load("goodwin")
    samples = np.arange(21 * PERIOD)
    forcing = 0.027 * np.sin(2 * np.pi * samples / PERIOD)
    forced = model.simulate(DT * samples, forcing, hold=True).state
    rest = model.fixed_point
    size = np.linalg.norm(forced[-2 * PERIOD :] - rest, axis=1).max()
    stops = samples[-PERIOD :: PERIOD if quick else PERIOD // 4]
    t = DT * np.arange(20 if quick else 40)

    def distance(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - rest, axis=1) / size

    free = [model.simulate(DT * samples, start=forced[stop]).y for stop in stops]
    runs = {"no_control": [(distance(y), np.zeros(len(y))) for y in free]}
    for name in ("linearisation", "surrogate"):
        design = predictor(surrogate, DT, name == "linearisation")
        random = np.random.default_rng(0)
        plan = planner(design, PERIOD // 2 if quick else PERIOD, BOUND, size, smoothing=0.002)
        for (start, watched), stop in itertools.product((("warm", 2 * PERIOD), ("cold", 0)), stops):
            observer = KalmanFilter(design, SENSOR, NOISE, np.full(surrogate.n_states, 0.003))
            for k in range(stop - watched, stop):
                observer.correct(random.normal(forced[k, SENSOR], NOISE), forcing[k - 1])
                observer.predict(forcing[k])
            noise = random.normal(0, NOISE, len(t))
            targets = np.tile(rest, (len(t), 1))
            held = forcing[stop - 1] if watched else 0.0
            y, u = closed_loop(model, forced[stop], t, observer, plan, targets, noise, held)
            runs.setdefault(f"{name}_{start}", []).append((distance(y), u))
    save_figure(_figure(runs, t[-1]), folder, "goodwin_control")
    return {key: value for item in runs.items() for key, value in _scores(*item).items()}


if __name__ == "__main__":
    main(run)
