"""A model beside its surrogates, for the studies that take any model."""

import argparse
from dataclasses import dataclass
from typing import Any

import romgen
import surrogates
from experiments import structures
from experiments.common.study import parser

HEADROOM = 1.1  # a surrogate is built for this many times the amplitude that it is forced with
STYLES: dict[str, dict[str, Any]] = {
    "full": {"color": "0.65", "linewidth": 3.5},
    "surrogate": {"color": "C0", "linewidth": 1.2},
    "plain": {"color": "C1", "linewidth": 1.2},
}


def model_parser(description: str | None, default: str) -> argparse.ArgumentParser:
    """The options that choose the model, its input and its output."""
    options = parser(description)
    options.add_argument(
        "model",
        nargs="?",
        default=default,
        help="as for romgen build, or a name in experiments/structures",
    )
    options.add_argument("--input", help="the input to force")
    options.add_argument("--output", help="the output to draw; by default the first")
    options.add_argument("--amplitude", type=float, help="the sine's largest amplitude")
    options.add_argument("--band", type=float, nargs=2, metavar=("LOW", "HIGH"))
    options.add_argument("--surrogate", help="an .npz file to use in place of a new build")
    return options


@dataclass(frozen=True)
class Comparison:
    """What a study compares, and over which sines."""

    full: romgen.Model
    surrogate: romgen.Surrogate
    input: str
    output: str
    amplitude: float
    band: tuple[float, float]

    @property
    def systems(self) -> dict[str, romgen.Model | romgen.Surrogate]:
        """By their names in STYLES. Without a manifold there is no uncorrected model."""
        plain = {"plain": self.surrogate.plain()} if self.surrogate.dimension else {}
        return {"full": self.full, "surrogate": self.surrogate, **plain}


def compare(
    model: str,
    share: float,
    input: str | None = None,
    output: str | None = None,
    amplitude: float | None = None,
    band: tuple[float, float] | None = None,
    surrogate: str | None = None,
) -> Comparison:
    """The model and a surrogate: the given one, the shipped one if it will do, or a new one.

    By default the amplitude is a test structure's own, or else `share` of the largest that the
    surrogate was built for.
    """
    source: Any = model
    if model in structures.names():
        source = structures.model(model)
        amplitude = amplitude or structures.load(model).amplitude
    full = romgen.load_model(source, inputs=[input] if input else None)
    if len(full.input_names) != 1:
        raise romgen.RomgenError("The study forces one input. Name it with --input.")
    input = full.input_names[0]
    nominal = float(full.nominal_input[0])
    shipped_will_do = model in surrogates.names() and input == "u" and not (amplitude or band)
    if surrogate or shipped_will_do:
        reduced = surrogates.load(surrogate or model)
    elif amplitude:
        limits = (nominal - HEADROOM * amplitude, nominal + HEADROOM * amplitude)
        reduced = romgen.build(full, input_range=limits, band=band)
    elif full.input_range:
        reduced = romgen.build(full, band=band)
    else:
        raise romgen.RomgenError("This model knows no input range. Give --amplitude.")
    if input not in reduced.input_range:
        raise romgen.RomgenError(f"The surrogate has no input {input!r}. Give this model's own.")
    low, high = reduced.input_range[input]
    amplitude = amplitude or share * min(nominal - low, high - nominal)
    slowest, fastest = band or reduced.band
    if slowest == 0:  # a sweep needs a finite period
        slowest = fastest / 10
    output = output or reduced.output_names[0]
    return Comparison(full, reduced, input, output, amplitude, (slowest, fastest))
