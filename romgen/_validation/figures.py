"""The report's figures. Users' names are drawn as they are, never as mathematics."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from romgen._periodic import backbone
from romgen._validation.comparison import FULL, SURROGATE, Comparison
from romgen._validation.description import error_text
from romgen._validation.resonance import ResponseComparison
from surrogates import RomgenError, Surrogate
from surrogates._internal import BuildRecord, parts_of, psi_of_states

if TYPE_CHECKING:
    from romgen._validation.report import Report

STYLES: dict[str, dict[str, Any]] = {
    "linearisation": {"color": "#a8a8a8", "linewidth": 0.8},
    "plain": {"color": "#56b4e9", "linewidth": 0.8},
    "full model": {"color": "#111111", "linewidth": 2.2},
    "surrogate": {"color": "#f57c00", "linewidth": 1.5},
}
_MARKERS: dict[str, dict[str, Any]] = {
    "full model": {"marker": "o", "color": "#111111", "fillstyle": "none", "markersize": 13},
    "manifold": {"marker": "o", "color": "#56b4e9", "markersize": 9},
    "surrogate": {"marker": "x", "color": "#e66100", "markersize": 7, "markeredgewidth": 1.6},
}
_INPUT_COLORS = ("#009e73", "#7b3294", "#8c510a", "#cc79a7")  # unlike those of the systems
_LONG_SINE = 40  # cycles, of which only the last few are drawn
_MAX_CYCLES = 14
_GRID = 81
_DRAWN_EIGENVALUES = 24
_ZERO_RATE = 1e-6  # of the model's slowest decay: a slower pole is an integrator's
_LEAST_ERROR = 1e-7  # that is drawn


def new_figure(height: float) -> Figure:
    return Figure(figsize=(9.5, height), layout="constrained")


def drawable(name: str) -> str:
    """A user's name, with an escape for each character that the font lacks."""
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    return "".join(c if ord(c) in glyphs else ascii(c)[1:-1] for c in name)


def _label_decades(axis: Axis, values: np.ndarray) -> None:
    """Plain numbers on a logarithmic axis, with enough of them if the values are close."""
    decades = np.ptp(np.log10(values))
    subs = (1, 2, 3, 5) if decades < 1.2 else (1, 3) if decades < 3 else (1,)
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def spectrum(report: "Report") -> Figure | None:
    """The model's slowest eigenvalues and the surrogate's poles, if any of them decay."""
    parts = parts_of(report.surrogate)
    model_rates = -report.eigenvalues.real
    slowest = model_rates[model_rates > 0].min(initial=parts.band[1])
    eigenvalues = {
        "full model": report.eigenvalues[:_DRAWN_EIGENVALUES],
        "manifold": np.append(parts.eigenvalues, parts.eigenvalues.conj()),
        "surrogate": parts.dynamics.poles,
    }
    figure = new_figure(3)
    axes = figure.subplots()
    rates = []
    for label, values in eigenvalues.items():
        decaying = values[-values.real > _ZERO_RATE * slowest]
        rates += list(-decaying.real)
        if len(decaying):
            axes.plot(-decaying.real, decaying.imag, ls="none", label=label, **_MARKERS[label])
    if not rates:
        return None
    axes.set(xlabel="decay rate, −Re λ", ylabel="frequency, Im λ")
    axes.set(xscale="log", xlim=(min(rates) / 2, 2 * max(rates)))
    axes.margins(y=0.15)
    if not any(values.imag.any() for values in eigenvalues.values()):
        axes.set_yticks([0])
        figure.set_figheight(1.6)
    _label_decades(axes.xaxis, np.array(axes.get_xlim()))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def candidates(record: BuildRecord) -> Figure:
    """Each candidate's error against its operations, labelled with its number of states."""
    figure = new_figure(3.4)
    axes = figure.subplots()
    operations = np.array([candidate.operations for candidate in record.candidates])
    errors = 100 * np.maximum([candidate.error for candidate in record.candidates], _LEAST_ERROR)
    for candidate, error in zip(record.candidates, errors, strict=True):
        color = STYLES["surrogate"]["color"] if candidate.is_chosen else "#555555"
        point = (candidate.operations, error)
        axes.plot(*point, "o", color=color, markersize=8 if candidate.is_chosen else 4)
        axes.annotate(
            str(candidate.n_states), point, (5, 4), textcoords="offset points", color=color
        )
    if record.model_operations:
        axes.axvline(
            record.model_operations, color="#111111", linestyle="dashed", label="full model"
        )
        operations = np.append(operations, record.model_operations)
    axes.plot([], "o", color=STYLES["surrogate"]["color"], markersize=8, label="chosen")
    axes.plot([], "o", color="#555555", markersize=4, label="others")
    axes.set(xscale="log", xlim=(operations.min() / 1.6, 1.6 * operations.max()))
    axes.set(yscale="log", ylim=(errors.min() / 2, 4 * errors.max()))
    axes.set(xlabel="operations in one evaluation", ylabel="worst NRMSE, %")
    _label_decades(axes.xaxis, np.array(axes.get_xlim()))
    _label_decades(axes.yaxis, np.array(axes.get_ylim()))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def manifold(surrogate: Surrogate) -> Figure:
    """The outputs over the manifold, against ψ or over the first two axes of the chart."""
    parts = parts_of(surrogate)
    assert parts.plain is not None
    plain = parts.plain.dynamics
    figure = new_figure(3.3)
    axes_of_grid = [np.linspace(c - 1, c + 1, _GRID) for c in plain.rates.centre[:2]]
    q = np.stack(np.meshgrid(*axes_of_grid), axis=-1).reshape(-1, len(axes_of_grid))
    q = np.pad(q, ((0, 0), (0, surrogate.dimension - q.shape[1])))
    q = q[parts.region.of_first(plain.dimension).level(q) <= 1]
    psi = psi_of_states(parts, np.pad(q, ((0, 0), (0, surrogate.n_lags))))[:, 0]
    y = parts.rest_output + plain.output(q, np.zeros((len(q), len(parts.nominal))))
    extents = np.ptp(y, axis=0)
    n_shown = np.clip(np.count_nonzero(extents), 1, 3 if surrogate.dimension == 1 else 2)
    shown = sorted(np.argsort(-extents, kind="stable")[:n_shown])
    panels = {drawable(surrogate.output_names[k]): y[:, k] for k in shown}
    if surrogate.dimension == 1:
        for axes, (name, values) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            axes.plot(psi.real, values, **STYLES["surrogate"])
            axes.set_xlabel("ψ")
            axes.set_ylabel(name, parse_math=False)
        return figure
    first = ("|ψ₁|", np.abs(psi)) if surrogate.eigenvalues[0].imag else ("ψ₁", psi.real)
    for axes, (name, values) in zip(
        figure.subplots(1, len(panels) + 1), [first, *panels.items()], strict=True
    ):
        if len(q) > 2 * _GRID and np.ptp(values) > 1e-12 * np.abs(values).max():
            image = axes.tricontourf(q[:, 0], q[:, 1], values, levels=16)
        else:
            image = axes.scatter(q[:, 0], q[:, 1], c=values, s=14)
        figure.colorbar(image)
        axes.plot(0, 0, "w+")
        axes.set(xlabel="q₁", ylabel="q₂")
        axes.set_title(name, parse_math=False)
    return figure


def _shown_samples(case: Comparison) -> slice:
    """All of a run, or the last cycles of a long sine."""
    first_input = case.u[:, 0]
    rising = np.flatnonzero(np.diff(np.sign(first_input - first_input.mean())) > 0)
    is_long_sine = "sine" in case.name and len(rising) > _LONG_SINE
    return slice(rising[-_MAX_CYCLES] if is_long_sine else 0, None)


def draw_inputs(axes: Axes, t: np.ndarray, u: np.ndarray, surrogate: Surrogate) -> None:
    """One input in its own units, or the first few across their ranges."""
    names = [drawable(name) for name in surrogate.input_names]
    if len(names) == 1:
        axes.plot(t, u, color=_INPUT_COLORS[0], linewidth=0.9)
        axes.set_ylabel(names[0], parse_math=False)
        return
    low, high = parts_of(surrogate).input_range.T
    scaled = (u - low) / (high - low)
    drawn = zip(scaled.T, _INPUT_COLORS, strict=False)
    lines = [axes.plot(t, values, color=color, linewidth=0.9)[0] for values, color in drawn]
    axes.set_yticks([0, 1], ["low", "high"])
    axes.set(ylabel="inputs", ylim=(-0.1, 1.1))
    legend_beside(axes, lines, names[: len(lines)])


def legend_beside(axes: Axes, lines: list[Line2D], labels: list[str]) -> None:
    legend = axes.legend(
        lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=0.2
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def traces(case: Comparison, surrogate: Surrogate) -> Figure:
    """The input, the worst output and those that move most. Of a long sine, the last cycles."""
    figure = new_figure(1.4 + 1.2 * len(case.shown))
    ratios = [0.6] + [1] * len(case.shown)
    top, *rows = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    part = _shown_samples(case)
    t = case.t[part]
    draw_inputs(top, t, case.u[part], surrogate)
    top.set_title(f"{case.name}: error {error_text(case.errors[SURROGATE])}", loc="left")
    labels = [label for label in STYLES if label in case.traces]
    for column, (axes, output) in enumerate(zip(rows, case.shown, strict=True)):
        for label in labels:
            dashes = "dashed" if label == SURROGATE else "solid"  # the full model shows through
            axes.plot(t, case.traces[label][part, column], linestyle=dashes, **STYLES[label])
        if FULL in case.traces and np.ptp(full := case.traces[FULL][part, column]):
            axes.set_ylim(full.min() - 0.25 * np.ptp(full), full.max() + 0.25 * np.ptp(full))
        axes.set_ylabel(drawable(surrogate.output_names[output]), parse_math=False)
    legend_beside(rows[0], list(rows[0].lines), labels)
    rows[-1].set_xlabel("time")
    return figure


def bifurcations(report: "Report", output: int) -> Figure:
    """The peaks of the periodic response against the amplitude."""
    figure = new_figure(3.8)
    axes = figure.subplots()
    name = report.surrogate.output_names[output]
    for label, branch in report.branches.items():
        branch.plot(axes, name, label=label, **STYLES[label])
    axes.set_xlabel(drawable(axes.get_xlabel()), parse_math=False)
    axes.set_ylabel(drawable(axes.get_ylabel()), parse_math=False)
    axes.legend(frameon=False)
    return figure


def frequency_response(surrogate: Surrogate, case: ResponseComparison, column: int) -> Figure:
    """One output's amplitude against the frequency, with the surrogate's backbone."""
    figure = new_figure(3.8)
    axes = figure.subplots()
    name = surrogate.output_names[case.outputs[column]]
    for label, curves in ((FULL, case.full), (SURROGATE, case.surrogate)):
        style: dict[str, Any] = STYLES[label] | {
            "linestyle": "dashed" if label == SURROGATE else "solid"
        }
        for count, curve in enumerate(curves):
            own_label = None if count else label
            axes.plot(curve.frequency, curve.swing[:, column], label=own_label, **style)
    axes.set_ylim(bottom=0)
    axes.autoscale(False)
    with contextlib.suppress(RomgenError):  # not every mode has a backbone in every output
        free = backbone(surrogate, output=name)
        cycles = max(curve.cycles for curve in case.surrogate) if case.surrogate else 1
        ratio = cycles if free["frequency"][0] < axes.get_xlim()[0] / 1.5 else 1
        axes.plot(ratio * free["frequency"], free["amplitude"], label="backbone", **STYLES["plain"])
    axes.set_xlabel("frequency of the input")
    axes.set_ylabel(drawable(f"amplitude of {name}"), parse_math=False)
    figure.legend(loc="outside right center", frameon=False)
    return figure
