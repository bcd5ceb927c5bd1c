"""Goodwin under a sine of period 24: the brute-force bifurcation diagram, and steady states."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import romgen
from experiments.common.backward import SYSTEM_STYLES, systems
from experiments.common.study import main, save_figure

PERIOD = 24
FREQUENCY = 2 * np.pi / PERIOD
DT = 0.25


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """A split is how far apart the peaks of B in two successive cycles are, at a = 0.027."""
    amplitudes = [0.010, 0.027] if quick else np.arange(1, 29) / 1000
    t = np.arange(0, 960 if quick else 2400, DT)
    last = t >= t[-1] - 4 * PERIOD
    period_earlier = np.roll(last, -round(PERIOD / DT))
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplot_mosaic("ABC;ADE", width_ratios=[1.3, 1, 1])
    numbers: dict[str, float] = {}
    full: dict[float, np.ndarray] = {}
    for name, system in systems("goodwin").items():
        style = SYSTEM_STYLES[name]
        steady = romgen.bifurcation_diagram(system, amplitudes, FREQUENCY, workers=1)
        peaks = steady["peak"].sel(output="B")
        size = 3 + 1.5 * style["linewidth"]
        dots = panels["A"].plot(amplitudes, peaks, ".", color=style["color"], markersize=size)
        dots[0].set_label(name)
        numbers[f"{name}_split"] = float(np.ptp(peaks.sel(amplitude=0.027).values))
        for amplitude, trace, plane in ((0.010, "B", "D"), (0.027, "C", "E")):
            y = system.simulate(t, amplitude * np.sin(FREQUENCY * t)).y
            # A doubled response may settle on either of two cycles. Show the full model's.
            options = [y[last], y[period_earlier]]
            reference = full.setdefault(amplitude, options[0])
            errors = [romgen.nrmse(option, reference) for option in options]
            y = options[np.argmin(errors)]
            panels[trace].plot(t[last] - t[last][0], y[:, 0], **style)
            panels[trace].set(xlabel="time", ylabel="B", title=f"a = {amplitude:.3f}")
            panels[plane].plot(y[:, 0], y[:, 2], **style)
            panels[plane].set(xlabel="B", ylabel="D")
    panels["A"].set(xlabel="amplitude a", ylabel="peaks of B in two successive cycles")
    panels["A"].legend()
    save_figure(figure, folder, "paper_goodwin_forced")
    return numbers


if __name__ == "__main__":
    main(run)
