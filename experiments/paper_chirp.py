"""The population under a chirp: the resonant peak of the full model and of each reduction."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.common.backward import SYSTEM_STYLES, systems
from experiments.common.study import main, save_figure


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """u = 0.0045 sin(ω(t) t). A peak is where |x₁| is largest, and the value of ω(t) there."""
    t = np.linspace(0, 600, 2401 if quick else 12001)
    frequency = 2 * np.pi / (27 - 0.015 * t)
    u = 0.0045 * np.sin(frequency * t)
    responses = {name: system.simulate(t, u).y for name, system in systems("population").items()}

    figure = Figure(figsize=(10, 6), layout="constrained")
    trace, errors, ramp = figure.subplots(3, 1, sharex=True, height_ratios=[3, 2, 1])
    numbers: dict[str, float] = {}
    for name, y in responses.items():
        trace.plot(t, y[:, 0], label=name, **SYSTEM_STYLES[name])
        if name != "full":
            error = np.linalg.norm(y - responses["full"], axis=1)
            errors.semilogy(t, error, **SYSTEM_STYLES[name])
        peak = np.abs(y[:, 0]).argmax()
        numbers[f"{name}_peak_frequency"] = frequency[peak]
        numbers[f"{name}_peak"] = abs(y[peak, 0])
    ramp.plot(t, frequency, "k")
    trace.set(ylabel="x₁")
    trace.legend(loc="upper left")
    errors.set(ylabel="‖error‖₂", ylim=(1e-5, 5))
    ramp.set(xlabel="time", ylabel="ω(t)")
    save_figure(figure, folder, "paper_chirp")
    return numbers


if __name__ == "__main__":
    main(run)
