"""From a model to its table."""

import contextlib
import json
import os
import warnings
from typing import Any

import numpy as np
import xarray

from romgen._equilibrium import CLEAR_GAP, Modes, ranked_dimensions, slow_modes
from romgen._manifold import (
    ManifoldGraph,
    ManifoldSolution,
    Runner,
    backward_manifold,
    chart_around,
    find_manifold,
    runs_within,
)
from romgen._model import Model, centred_on, equilibrium_of, require_model, spectrum_of
from romgen._runs import (
    EscapeError,
    InputEnvelope,
    InputRange,
    Range,
    Runs,
    default_band,
    forced_runs,
    missing_range,
    requested_band,
    requested_ranges,
)
from romgen._support import require_known, working_on
from romgen._table.assemble import assemble_table
from romgen._table.checkpoint import Checkpoint
from surrogates import RomgenError, RomgenWarning

METHODS = ("collocation", "predictor-corrector", "asymptotic")


def tabulate(
    model: Model,
    input_range: InputRange | None = None,
    band: Range | None = None,
    dimension: int | None = None,
    method: str = "collocation",
    *,
    order: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xarray.Dataset:
    """The slow manifold with ψ, x and I on a grid, over the region that the inputs need.

    `input_range` is (low, high) or {name: (low, high)}, and `band` is (low, high) in radians per
    time unit; a built-in model knows both. A range that cannot be covered is narrowed, with a
    warning. `dimension` is chosen from the spectral gap unless given. `method` may also be the
    paper's "predictor-corrector", or its "asymptotic" with an `order`.

    Runs of the full model use `workers` local processes (by default all cores), or a Dask
    `cluster`. With a `checkpoint` folder, finished stages are kept there and not done again.
    """
    require_model(model)
    require_known([str(method)], METHODS, "method")
    if order is not None and method != "asymptotic":
        raise RomgenError(f'The method {method!r} has no order. Use method="asymptotic" with it.')
    ranges = requested_ranges(model, input_range)
    model = centred_on(model, ranges)
    band = requested_band(model, band)
    if ranges is None and method == "collocation":
        raise missing_range(model.input_names[0])
    if not len(equilibrium_of(model).outputs):
        raise RomgenError("Every output only accumulates, and never rests. Choose another output.")
    saved = Checkpoint(checkpoint, model)

    def run(modes: Modes, envelope: InputEnvelope) -> Runs:
        options = modes.dimension, envelope.low.tolist(), envelope.high.tolist(), envelope.band
        return saved.runs(options, lambda: forced_runs(equilibrium_of(model), modes, envelope))

    def compute() -> xarray.Dataset:
        if method == "collocation":
            manifold = find_manifold(
                equilibrium_of(model), _choices(model, ranges, band, dimension), run
            )
            return assemble_table(model, manifold, method, _notices(model, ranges, manifold))
        modes, envelope = _choices(model, ranges, band, dimension)[0]
        needed, asked = (None, None) if input_range is None else (envelope, ranges)
        graph = _backward_manifold(model, modes, method, order, needed, run)
        manifold = runs_within(graph, envelope or _filling(graph, model.input_names, band), run)
        table = assemble_table(model, manifold, method, _notices(model, asked, manifold))
        return table.assign_attrs(reach=float(np.nanmax(np.hypot(table.psi_re, table.psi_im))))

    with working_on(workers, cluster):
        listed = None if ranges is None else ranges.tolist()
        table = saved.table([listed, input_range is None, band, dimension, method, order], compute)
    for notice in json.loads(table.attrs["notices"]):
        warnings.warn(notice, RomgenWarning, stacklevel=2)
    return table


def _choices(
    model: Model, ranges: np.ndarray | None, band: Range | None, dimension: int | None
) -> list[tuple[Modes, Any]]:
    """The modes to try, each with its envelope, if there is a range."""
    equilibrium = equilibrium_of(model)
    spectrum = spectrum_of(model)
    dimensions = ranked_dimensions(spectrum.eigenvalues) if dimension is None else [dimension]
    options = [slow_modes(equilibrium, spectrum, d) for d in dimensions if d >= dimensions[0]][:2]
    if ranges is None:
        return [(modes, None) for modes in options]
    low = np.minimum(ranges[:, 0], equilibrium.u)
    high = np.maximum(ranges[:, 1], equilibrium.u)
    return [
        (modes, InputEnvelope(equilibrium.u, low, high, band or default_band(modes.eigenvalues)))
        for modes in options
    ]


def _backward_manifold(
    model: Model,
    modes: Modes,
    method: str,
    order: int | None,
    needed: InputEnvelope | None,
    run: Runner,
) -> ManifoldGraph:
    """The surface by one of the paper's methods: as far as `needed` asks, or as far as it goes."""
    chart = None
    if needed is not None:
        with contextlib.suppress(EscapeError):
            runs = run(modes, needed)
            chart = chart_around(equilibrium_of(model), modes, runs.modal, runs.excursion)
    return backward_manifold(model, modes, method, order, chart)


def _filling(graph: ManifoldGraph, names: list[str], band: Range | None) -> InputEnvelope:
    """Ranges under which the linearisation would about fill the surface's region."""
    chart = graph.chart
    equilibrium = graph.chart.equilibrium
    forcing = (
        chart.left
        @ (
            equilibrium.equations.input_jacobian(equilibrium.x[None], equilibrium.u)[0].T
            / chart.scale
        ).T
    )
    push = np.linalg.norm(forcing, axis=0) * len(equilibrium.u) / -chart.modes.eigenvalues[0].real
    if not push.all():
        raise missing_range(names[np.argmin(push)])
    band = band or default_band(chart.modes.eigenvalues)
    # A rate constant must keep its sign, so an input that is not zero moves by half at most.
    half = np.minimum(1 / push, np.where(equilibrium.u == 0, np.inf, np.abs(equilibrium.u) / 2))
    return InputEnvelope(equilibrium.u, equilibrium.u - half, equilibrium.u + half, band)


def _notices(model: Model, ranges: np.ndarray | None, manifold: ManifoldSolution) -> list[str]:
    notices = model.notices
    modes = manifold.graph.chart.modes
    u = model.nominal_input
    covered = manifold.envelope.describe(model.input_names)
    if manifold.reason and ranges is not None:
        notices.append(
            f"The requested input range cannot be covered, because {manifold.reason}. "
            f"The surrogate is built for {covered}."
        )
    elif ranges is not None and ((u < ranges[:, 0]) | (u > ranges[:, 1])).any():
        notices.append(
            f"The range is widened to hold the nominal input: {covered}. To avoid that, set the "
            "input's nominal value inside the range, with `parameters` or --set."
        )
    if modes.gap < CLEAR_GAP:
        notices.append(
            f"The spectral gap after dimension {modes.dimension} is only {modes.gap:.3g}, so the "
            "plain surrogate is poor and the correction carries much of the response."
        )
    return notices
