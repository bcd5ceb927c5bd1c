"""Whole tables by the three methods: how far each reaches, and how well they agree."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from scipy.interpolate import CloughTocher2DInterpolator, CubicSpline

import romgen
from experiments.common.backward import COLOURS, CORRECTOR, key
from experiments.common.study import main, save_figure
from romgen.paper import series


def quietly(model: romgen.Model, **options: Any) -> xarray.Dataset:
    """A table without its notices on accuracy, which is what this study measures."""
    with warnings.catch_warnings(action="ignore", category=romgen.RomgenWarning):
        return romgen.tabulate(model, workers=1, **options)


def nodes(table: xarray.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """x and ψ at the nodes inside the region, for a table of one mode."""
    psi = (table.psi_re + 1j * table.psi_im).values.ravel()
    x = table.x.values.reshape(len(psi), -1)
    inside = np.isfinite(psi)
    return x[inside], psi[inside]


def differences(table: xarray.Dataset, reference: xarray.Dataset) -> tuple[np.ndarray, ...]:
    """|ψ| at the nodes that both tables cover, and the differences in x and ψ, over their ranges.

    Nodes are matched by their slow coordinates, which are I at the fixed point times x.
    """
    origin = reference.sel({name: 0 for name in ("q1", "q2") if name in reference.dims})
    slow = np.vstack([origin.I_re, origin.I_im])[: reference.attrs["dimension"]]
    x, psi = nodes(table)
    known_x, known_psi = nodes(reference)
    known = known_x @ slow.T
    values = np.column_stack([known_x, known_psi])
    if len(slow) == 1:
        order = np.argsort(known[:, 0])
        spline = CubicSpline(known[order, 0], values[order], extrapolate=False)
        expected = spline(x @ slow[0])
    else:
        interpolant = CloughTocher2DInterpolator(known, values, rescale=True)
        expected = interpolant(x @ slow.T)
    shared = np.isfinite(expected[:, 0])
    x = x[shared]
    psi = psi[shared]
    expected = expected[shared]
    in_x = (np.abs(x - expected[:, :-1]) / np.ptp(x, axis=0)).max(axis=1)
    size = np.abs(psi)
    in_psi = np.abs(psi - expected[:, -1]) / (2 * size.max())
    return size, in_x, in_psi


def run(folder: Path, quick: bool = False) -> dict[str, float]:
    """Each of the paper's methods goes as far as it can. Times are CPU seconds."""
    cases = {"planar": 4} if quick else {"planar": 4, "goodwin": 8}
    figure = Figure(figsize=(5 * len(cases), 3.8), layout="constrained")
    numbers = {}
    (panels,) = figure.subplots(1, len(cases), squeeze=False)
    for axes, (name, order) in zip(panels, cases.items(), strict=True):
        model = romgen.load_model(name)
        reference = quietly(model)
        methods: dict[str, dict[str, Any]] = {
            CORRECTOR: {"method": CORRECTOR},
            f"order {order}": {"method": "asymptotic", "order": order},
        }
        for label, options in methods.items():
            began = time.process_time()
            table = quietly(model, **options)
            prefix = f"{name}_{key(label)}"
            numbers[f"{prefix}_seconds"] = time.process_time() - began
            size, in_x, in_psi = differences(table, reference)
            numbers[f"{prefix}_reach"] = table.attrs["reach"]
            numbers[f"{prefix}_x_largest"] = in_x.max()
            numbers[f"{prefix}_x_median"] = np.median(in_x)
            numbers[f"{prefix}_psi_largest"] = in_psi.max()
            axes.semilogy(size, in_x + 1e-12, ".", color=COLOURS[label], markersize=3, label=label)
        axes.set(xlabel="|ψ|", ylabel="difference in x from the default method", title=name)
        axes.legend(markerscale=3)
    save_figure(figure, folder, "paper_tables")
    for name, order in (("goodwin", 30), ("population", 15)):
        began = time.process_time()
        series(romgen.load_model(name), order)
        numbers[f"{name}_series_{order}_seconds"] = time.process_time() - began
    return numbers


if __name__ == "__main__":
    main(run)
