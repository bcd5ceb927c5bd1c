"""Damp a large Goodwin oscillation with a bounded input, measuring one state alone."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import romgen
import surrogates
from experiments.common.predictive import KalmanFilter, closed_loop, planner, predictor
from experiments.common.study import main, save_figure

DT = 2.0
PERIOD = 12  # a period of the forcing is 12 samples, and so is the plan
BOUND = 0.01
SENSOR = 2
NOISE = 0.002
SETTLED = 0.01  # of the largest distance from the fixed point under the forcing
WATCHED = {"warm": 2 * PERIOD, "cold": 0}  # samples that an observer sees before it takes over
COLOURS = {"no_control": "0.65", "linearisation": "C1", "surrogate": "C0"}

Run = tuple[
    np.ndarray, np.ndarray
]  # the distance from the fixed point, and the input, at each sample


def _scores(name: str, runs: list[Run]) -> dict[str, float]:
    settled = [DT * (np.flatnonzero(gap > SETTLED)[-1] + 1) for gap, _ in runs]
    costs = [DT * gap @ gap for gap, _ in runs]
    return {
        f"{name}_cost": float(np.mean(costs)),
        f"{name}_settling_time": float(np.mean(settled)),
        f"{name}_largest_input": float(max(np.abs(u).max() for _, u in runs)),
    }


def _figure(runs: dict[str, list[Run]], end: float) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for observer, (above, below) in zip(WATCHED, axes.T, strict=True):
        for name, colour in COLOURS.items():
            case = name if name == "no_control" else f"{name}_{observer}"
            gap, u = runs[case][0]
            t = DT * np.arange(len(u))
            above.semilogy(t, gap, color=colour, label=name.replace("_", " "))
            below.step(t, u, where="post", color=colour)
        above.set(title=f"{observer} observer", xlim=(0, end))
        below.set(xlabel="time")
    axes[0, 0].set(ylabel="distance from x₀")
    axes[1, 0].set(ylabel="input")
    axes[0, 0].legend(loc="lower left")
    return figure


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """The forcing stops at four phases in turn, and each design takes over on the full model.

    A warm observer has watched the last two periods of the forcing. A cold one starts
    from the fixed point.
    """
    model = romgen.load_model("goodwin")
    surrogate = surrogates.load("goodwin")
    samples = np.arange(21 * PERIOD)
    forcing = 0.027 * np.sin(2 * np.pi * samples / PERIOD)
    forced = model.simulate(DT * samples, forcing, hold=True).state
    fixed_point = model.fixed_point
    size = np.linalg.norm(forced[-2 * PERIOD :] - fixed_point, axis=1).max()
    phases = 1 if quick else 4
    stops = samples[-PERIOD :: PERIOD // phases]
    horizon = PERIOD // 2 if quick else PERIOD
    t = DT * np.arange(20 if quick else 40)

    def distance(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - fixed_point, axis=1) / size

    free = [model.simulate(DT * samples, start=forced[stop]).y for stop in stops]
    runs = {"no_control": [(distance(y), np.zeros(len(y))) for y in free]}
    for name in ("linearisation", "surrogate"):
        design = predictor(surrogate, DT, linear=name == "linearisation")
        random = np.random.default_rng(0)
        plan = planner(design, horizon, BOUND, size, smoothing=0.002)
        for (start, watched), stop in itertools.product(WATCHED.items(), stops):
            observer = KalmanFilter(design, SENSOR, NOISE, np.full(surrogate.n_states, 0.003))
            for k in range(stop - watched, stop):
                observer.correct(random.normal(forced[k, SENSOR], NOISE), forcing[k - 1])
                observer.predict(forcing[k])
            noise = random.normal(0, NOISE, len(t))
            targets = np.tile(fixed_point, (len(t), 1))
            held = forcing[stop - 1] if watched else 0.0
            y, u = closed_loop(model, forced[stop], t, observer, plan, targets, noise, held)
            runs.setdefault(f"{name}_{start}", []).append((distance(y), u))
    save_figure(_figure(runs, t[-1]), folder, "goodwin_control")
    numbers: dict[str, float] = {}
    for case, results in runs.items():
        numbers |= _scores(case, results)
    return numbers


if __name__ == "__main__":
    main(run)
