"""A nonlinear resonance: response curves and backbones of the full model and its surrogates."""

from pathlib import Path
from typing import Any

import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import romgen
from experiments.common.comparison import HEADROOM, STYLES, Comparison, compare, model_parser
from experiments.common.study import main, save_figure


def _relative_errors(numbers: dict[str, float]) -> dict[str, float]:
    """The error of each reduced model's number, where the full model has the same one."""
    errors = {}
    for key, value in numbers.items():
        name, _, quantity = key.partition("_")
        if name != "full" and f"full_{quantity}" in numbers:
            errors[f"{key}_error"] = abs(value / numbers[f"full_{quantity}"] - 1)
    return errors


def _padded_range(values: xarray.DataArray) -> tuple[float, float]:
    low = float(values.min())
    high = float(values.max())
    margin = (high - low) / 5
    return low - margin, high + margin


def _backbones(
    case: Comparison, amplitude: float, points: int, near: Axes, damping: Axes
) -> dict[str, float]:
    """Draw the backbone and the decay rate of the full model and the surrogate."""
    column = case.full.output_names.index(case.output)
    centre = case.full.simulate([0.0]).y[0, column]
    numbers = {}
    for name in ("full", "surrogate"):
        system = case.systems[name]
        try:
            curve = romgen.backbone(system, amplitude, output=case.output, points=points)
        except romgen.RomgenError as error:  # a model need not oscillate by itself
            print(error)
            continue
        near.plot(curve["frequency"], centre + curve["amplitude"], "--", **STYLES[name])
        damping.plot(curve["amplitude"], curve["decay_rate"], **STYLES[name])
        numbers[f"{name}_backbone_amplitude"] = float(curve["amplitude"][-1])
        numbers[f"{name}_backbone_frequency"] = float(curve["frequency"][-1])
    if not numbers:
        damping.text(0.5, 0.5, "no backbone", ha="center", transform=damping.transAxes)
    return numbers


def run(
    folder: Path, quick: bool = False, model: str = "shaw-pierre", **choices: Any
) -> dict[str, float]:
    """Sweep the frequency across the band, by default a tenth inside the surrogate's range."""
    case = compare(model, 1 / HEADROOM, **choices)
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    whole, near, damping = figure.subplots(1, 3)
    numbers = {"amplitude": case.amplitude}
    responses = {}
    for name, system in case.systems.items():
        branch = romgen.sweep(system, case.amplitude, case.band, input=case.input)
        for axes in (whole, near):
            branch.plot(axes, case.output, quantity="maximum", label=name, **STYLES[name])
        responses[name] = branch.data.sel(output=case.output)
        numbers[f"{name}_peak"] = float(responses[name]["maximum"].max())
        folds = sorted(b.frequency for b in branch.bifurcations if b.kind == "fold")
        for count, frequency in enumerate(folds, start=1):
            numbers[f"{name}_fold_{count}"] = frequency
    numbers |= _relative_errors(numbers)

    full = responses["full"]
    swing = (full["maximum"] - full["minimum"]) / 2
    resonant = swing > 0.6 * swing.max()
    near.set_xlim(_padded_range(full["frequency"][resonant]))
    near.set_ylim(_padded_range(full["maximum"][resonant]))
    numbers |= _backbones(case, float(swing.max()), 11 if quick else 51, near, damping)
    whole.set_title(f"Response at amplitude {case.amplitude:.3g}")
    whole.legend()
    near.set_title("The peak, and the backbone (dashed)")
    damping.set(xlabel="amplitude of the output", ylabel="decay rate", title="Free decay")
    save_figure(figure, folder, "resonance")
    return numbers


if __name__ == "__main__":
    main(run, model_parser(__doc__, "shaw-pierre"))
