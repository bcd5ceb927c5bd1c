"""The report's figures. Users' names are drawn as they are, never as mathematics."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from romgen._validation.comparison import Comparison
from surrogates import Surrogate
from surrogates._internal import parts_of

if TYPE_CHECKING:
    from romgen._validation.validation import Report

STYLES: dict[str, dict[str, Any]] = {
    "linearisation": {"color": "#c9c9c9", "linewidth": 0.8},
    "plain": {"color": "#56b4e9", "linewidth": 0.8},
    "full model": {"color": "#111111", "linewidth": 2.2},
    "surrogate": {"color": "#e66100", "linewidth": 1.1},
}
_MAX_CYCLES = 14
_GRID = 81


def _figure(height: float) -> Figure:
    return Figure(figsize=(9.5, height), layout="constrained")


def spectrum(report: "Report") -> Figure:
    """The slowest eigenvalues, and the lags that stand in for those left out."""
    figure = _figure(3)
    d = report.surrogate.dimension
    axes = figure.subplots()
    values = report.eigenvalues[:24]
    lags = np.linalg.eigvals(parts_of(report.surrogate).dynamics.lag_matrix)
    for points, label, style in (
        (values[:d], "slow modes", {"marker": "o", "color": STYLES["surrogate"]["color"]}),
        (values[d:], "fast modes", {"marker": "o", "color": "#555555", "fillstyle": "none"}),
        (lags, "lags", {"marker": "x", "color": "#0072b2"}),
    ):
        if len(points):
            axes.plot(-points.real, points.imag, linestyle="none", label=label, **style)
    axes.set(xscale="log", xlabel="decay rate, −Re λ", ylabel="frequency, Im λ")
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1, 3) if np.ptp(np.log10(-values.real)) < 3 else (1,))
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def manifold(surrogate: Surrogate) -> Figure:
    """The outputs over the manifold, against ψ or over the first two axes of the chart."""
    parts = parts_of(surrogate)
    figure = _figure(3.3)
    axes_of_grid = [np.linspace(c - 1, c + 1, _GRID) for c in parts.plain.flow.centre[:2]]
    q = np.stack(np.meshgrid(*axes_of_grid), axis=-1).reshape(-1, len(axes_of_grid))
    q = np.pad(q, ((0, 0), (0, surrogate.dimension - q.shape[1])))
    q = q[parts.region.level(q) <= 1]
    psi = surrogate._psi(np.pad(q, ((0, 0), (0, surrogate.n_lags))))[:, 0]
    y = parts.rest_output + parts.plain.readout(q, np.zeros((len(q), len(parts.nominal))))
    shown = sorted(
        np.argsort(-y.std(axis=0), kind="stable")[: 3 if surrogate.dimension == 1 else 2]
    )
    panels = {surrogate.output_names[k]: y[:, k] for k in shown}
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


def traces(case: Comparison, surrogate: Surrogate) -> Figure:
    """The input and the outputs that move most. Of a long sine, the last cycles."""
    figure = _figure(1.2 + 1.3 * len(case.shown))
    ratios = [0.5] + [1] * len(case.shown)
    top, *rows = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    rising = np.flatnonzero(np.diff(np.sign(case.u[:, 0] - case.u[:, 0].mean())) > 0)
    part = slice(rising[-_MAX_CYCLES] if "sine" in case.name and len(rising) > 40 else 0, None)
    top.plot(case.t[part], case.u[part], linewidth=0.8)
    top.set_ylabel(", ".join(surrogate.input_names[:3]), parse_math=False)
    top.set_title(case.name, loc="left")
    for column, (axes, output) in enumerate(zip(rows, case.shown, strict=True)):
        for label in (label for label in STYLES if label in case.traces):
            y = case.traces[label][part, column]
            axes.plot(case.t[part], y, label=None if column else label, **STYLES[label])
        if "full model" in case.traces and np.ptp(full := case.traces["full model"][part, column]):
            axes.set_ylim(full.min() - 0.25 * np.ptp(full), full.max() + 0.25 * np.ptp(full))
        axes.set_ylabel(surrogate.output_names[output], parse_math=False)
    rows[-1].set_xlabel("time")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def bifurcations(report: "Report") -> Figure:
    """The peaks of the periodic response against the amplitude."""
    figure = _figure(3.8)
    axes = figure.subplots()
    output = report.surrogate.output_names[report._comparisons[1].shown[0]]
    for label, branch in report.branches.items():
        branch.plot(axes, output, label=label, **STYLES[label])
    axes.legend(frameon=False)
    return figure
