"""Draw the README's picture: a model goes in, and a checked surrogate and its exports come out."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import romgen
import surrogates
from experiments.common.study import save_figure
from scripts._cases import CHIRP_TIMES, chirp

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
EXPORTS = {
    "population.py": "needs NumPy alone",
    "population.c": "C99, with its header",
    "population.fmu": "FMI 2 or 3",
    "report.html": "how far to trust it",
}


def _card(axes: Axes, title: str, items: dict[str, str]) -> None:
    """A shaded panel that lists items, each with a remark below it."""
    axes.set(xticks=[], yticks=[], facecolor="#f0f3f7")
    axes.spines[:].set_visible(False)
    axes.set_title(title, weight="bold")
    heights = np.linspace(0.88, 0.18, len(items))
    for height, (item, remark) in zip(heights, items.items(), strict=True):
        axes.text(0.08, height, item, size=12)
        axes.text(0.08, height - 0.075, remark, color="0.35")


def _arrow(axes: Axes) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, "→", size=24, color="0.35", ha="center", va="center")


def _responses(axes: Axes, model: romgen.Model, surrogate: romgen.Surrogate) -> None:
    """The first state under the paper's chirp. Errors are over all the states."""
    t = CHIRP_TIMES
    full = model.simulate(t, chirp).y
    reduced = surrogate.simulate(t, chirp).y
    linear = romgen.linearize(model).simulate(t, chirp).y
    linear_label = f"linearisation: {romgen.nrmse(linear, full):.0%} error"
    reduced_label = (
        f"surrogate, {surrogate.n_states} states: {romgen.nrmse(reduced, full):.1%} error"
    )
    axes.plot(t, linear[:, 0], color="#e08a7e", linewidth=0.9, label=linear_label)
    axes.plot(t, full[:, 0], color="0.72", linewidth=4, label="full model")
    axes.plot(t, reduced[:, 0], color="#0b5394", linewidth=1.1, label=reduced_label)
    axes.set(xlabel="time", ylabel="x₁", xlim=(t[0], t[-1]))
    axes.set_title("A surrogate, checked against the model", weight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", frameon=False, reverse=True)


def draw() -> Figure:
    """The picture, from the shipped surrogate of the population of oscillators."""
    model = romgen.load_model("population")
    surrogate = surrogates.load("population")
    low, high = surrogate.input_range["u"]
    slowest, fastest = surrogate.band
    given = {
        "dx/dt = F(x, u)": f"here, {len(model.state_names)} states",
        "SBML, XPPAUT, NumPy": "or python-control, or M, C, K",
        "The input's range": f"{low:g} to {high:g}",
        "Its frequencies": f"{slowest:g} to {fastest:g} (optional)",
    }
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, into, middle, out, right = figure.subplots(1, 5, width_ratios=[2.3, 0.2, 6, 0.2, 1.8])
    _card(left, "Your model", given)
    _arrow(into)
    _responses(middle, model, surrogate)
    _arrow(out)
    _card(right, "Files to use", EXPORTS)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", dest="folder", type=Path, default=FIGURES)
    save_figure(draw(), parser.parse_args().folder, "overview")
