"""A nonlinear resonance: response curves and backbones of the full model and its surrogates."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import romgen
from experiments.common.comparison import STYLES, compare, model_parser
from experiments.common.study import main, save_figure


def run(
    folder: Path, quick: bool = False, model: str = "shaw-pierre", **choices: Any
) -> dict[str, float]:
    """Sweep the frequency across the band, by default a tenth inside the surrogate's range."""
    case = compare(model, 1 / 1.1, **choices)
    full = case.full
    forced = case.input
    output = case.output
    amplitude = case.amplitude
    band = case.band

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    whole, near, damping = figure.subplots(1, 3)
    numbers = {"amplitude": amplitude}
    branches = {}
    for name, system in case.systems.items():
        branch = branches[name] = romgen.sweep(system, amplitude, band, input=forced)
        for axes in (whole, near):
            branch.plot(axes, output, quantity="maximum", label=name, **STYLES[name])
        numbers[f"{name}_peak"] = float(branch.data["maximum"].sel(output=output).max())
        folds = sorted(b.frequency for b in branch.bifurcations if b.kind == "fold")
        numbers |= {f"{name}_fold_{k + 1}": fold for k, fold in enumerate(folds)}
    for key in [key for key in numbers if key.startswith("full_")]:
        for other in (key.replace("full", name) for name in ("surrogate", "plain")):
            if other in numbers:
                numbers[f"{other}_error"] = abs(numbers[other] / numbers[key] - 1)

    data = branches["full"].data.sel(output=output)
    swing = (data["maximum"] - data["minimum"]) / 2
    resonant = swing > 0.6 * swing.max()
    zoom = data["frequency"][resonant], data["maximum"][resonant]
    for limit, values in zip((near.set_xlim, near.set_ylim), zoom, strict=True):
        low = float(values.min())
        high = float(values.max())
        limit(low - (high - low) / 5, high + (high - low) / 5)
    rest = full.simulate([0.0]).y[0, full.output_names.index(output)]
    for name, system in list(case.systems.items())[:2]:
        try:
            curve = romgen.backbone(
                system, float(swing.max()), output=output, points=11 if quick else 51
            )
        except romgen.RomgenError as error:  # a model need not oscillate by itself
            damping.text(0.5, 0.5, "no backbone", ha="center", transform=damping.transAxes)
            print(error)
            break
        near.plot(curve["frequency"], rest + curve["amplitude"], "--", **STYLES[name])
        damping.plot(curve["amplitude"], curve["decay_rate"], **STYLES[name])
        numbers[f"{name}_backbone_amplitude"] = float(curve["amplitude"][-1])
        numbers[f"{name}_backbone_frequency"] = float(curve["frequency"][-1])
    whole.set_title(f"Response at amplitude {amplitude:.3g}")
    whole.legend()
    near.set_title("The peak, and the backbone (dashed)")
    damping.set(xlabel="amplitude of the output", ylabel="decay rate", title="Free decay")
    save_figure(figure, folder, "resonance")
    return numbers


if __name__ == "__main__":
    main(run, model_parser(__doc__, "shaw-pierre"))
