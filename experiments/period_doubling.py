"""Period doubling under a sine: the full model, its surrogate and the uncorrected model."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import romgen
from experiments.common.comparison import STYLES, compare, model_parser
from experiments.common.study import main, save_figure

PERIODS = {"goodwin": 24.0}  # as in the paper; other models are forced at their slowest mode


def run(
    folder: Path,
    quick: bool = False,
    model: str = "goodwin",
    period: float | None = None,
    **choices: Any,
) -> dict[str, float]:
    """Sweep the amplitude at one period, then map the doubling over the band."""
    case = compare(model, 1.0, **choices)
    amplitudes = (0, case.amplitude)
    period = period or PERIODS.get(model)
    frequency = 2 * np.pi / period if period else abs(case.surrogate.eigenvalues[0])
    frequencies = np.linspace(*case.band, 4)[1:3] if quick else np.linspace(*case.band, 24)

    figure = Figure(figsize=(10, 4), layout="constrained")
    diagram, plane = figure.subplots(1, 2)
    numbers = {"frequency": float(frequency)}
    for name, system in case.systems.items():
        branch = romgen.sweep(system, amplitudes, frequency, input=case.input)
        branch.plot(diagram, case.output, label=name, **STYLES[name])
        doublings = [b.amplitude for b in branch.bifurcations if b.kind == "period-doubling"]
        if doublings:
            numbers[f"{name}_doubling"] = doublings[0]
        if doublings and name != "full" and "full_doubling" in numbers:
            numbers[f"{name}_error"] = abs(doublings[0] / numbers["full_doubling"] - 1)
        doubling = romgen.doubling_map(system, amplitudes, frequencies, input=case.input)
        plane.plot(frequencies, doubling["onset"], marker=".", **STYLES[name])
        if name == "full":
            plane.contourf(
                frequencies, doubling["amplitude"], doubling["doubled"].T, [0.5, 1.5], colors="0.93"
            )
        if doubling["onset"].notnull().any():
            numbers[f"{name}_lowest_onset"] = float(doubling["onset"].min())

    steady = romgen.bifurcation_diagram(case.full, amplitudes, frequency, points=3 if quick else 31)
    peaks = steady["peak"].sel(output=case.output)
    dots = diagram.plot(steady["amplitude"], peaks, "k.", markersize=4, zorder=4)
    dots[0].set_label("full, simulated")
    diagram.set_title(f"Steady response at period {2 * np.pi / frequency:.4g}")
    diagram.legend()
    plane.set(xlabel="frequency", ylabel="amplitude", title="Onset of period doubling")
    save_figure(figure, folder, "period_doubling")
    return numbers


if __name__ == "__main__":
    options = model_parser(__doc__, "goodwin")
    options.add_argument("--period", type=float, help="of the sine in the amplitude sweep")
    main(run, options)
