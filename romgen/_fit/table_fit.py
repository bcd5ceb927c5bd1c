"""From a table to a surrogate."""

import json
import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray

from romgen._fit.data import Outputs, Records, output_space, records
from romgen._fit.interpolants import (
    Nodes,
    isostable_interpolant,
    plain_dynamics,
    state_map_interpolants,
)
from romgen._fit.lags import LagFitter
from romgen._fit.scoring import simulate_runs
from romgen._fit.selection import Selector
from romgen._numerics import TOLERANCE, check_tolerance
from romgen._runs import TEST, TRAIN, VALIDATION, unmoved
from romgen._support import report_progress, whole_number
from romgen._table import check_table, load_table
from surrogates import RomgenWarning, Surrogate
from surrogates._internal import Dynamics, Parts, Region

_SMALL_MODEL = 128
_MAX_LAGS = 8


def fit(
    table: xarray.Dataset | str | os.PathLike[str],
    lags: int | None = None,
    estimator: Any = None,
    *,
    state_map: bool | None = None,
    tolerance: float = TOLERANCE,
) -> Surrogate:
    """The surrogate for a table, or for the path of one. No model is needed.

    `lags` is the number of lag states: None chooses the fewest that do the job, and 0 keeps the
    paper's state count. `estimator` is a scikit-learn regressor to fit the correction with.
    `state_map` keeps what `start=` needs, whose size grows with the full model's; by default it
    is kept unless the model is large and has few outputs. An expected error above `tolerance`
    warns.
    """
    table = load_table(table) if isinstance(table, str | os.PathLike) else check_table(table)
    counts = lag_counts(lags, int(table.attrs["n_independent"]), table.sizes["axis"])
    check_tolerance(tolerance)
    report_progress("Fitting the interpolants", 0, 1)
    nodes = Nodes(table)
    region = Region(table.normals.values)
    nominal = table.nominal_input.values
    ranges = table.input_range.values
    input_scale = np.abs(ranges - nominal[:, None]).max(axis=1)
    plain = plain_dynamics(nodes, input_scale)
    isostables = isostable_interpolant(nodes)
    if state_map is None:
        state_map = table.sizes["state"] <= max(_SMALL_MODEL, 4 * table.sizes["output"])
    mapping = state_map_interpolants(nodes) if state_map else None
    report_progress("Fitting the interpolants", 1, 1)

    outputs = output_space(table, plain.readout)
    compact = replace(plain, readout=outputs.reduce(plain.readout))
    fitting, choosing, testing = (
        records(table, r, outputs, input_scale) for r in (TRAIN, VALIDATION, TEST)
    )
    if not fitting.spreads(outputs.balanced).max() > 1e-7:
        raise unmoved()
    selector = Selector(compact, region, fitting, choosing, outputs.balanced, estimator)
    fitter = LagFitter(table, outputs, input_scale, _slow_response(compact, table.frequency.values))
    best = selector.choose(fitter, counts)
    corrected = best.correction.dynamics
    # Where the fast modes add nothing to the gain, no correction at all may be the best one.
    optional = counts[0] == 0 and estimator is None and np.abs(fitter.best(0).readout).max() < 1e-12
    if optional and selector.held_out(compact) <= best.score:
        corrected = compact

    notices = json.loads(table.attrs["notices"])
    error, caveats = _expected_error(corrected, region, testing, outputs, tolerance)
    for caveat in caveats:
        warnings.warn(caveat, RomgenWarning, stacklevel=2)
    extra = outputs.basis.T @ corrected.readout.coefficients[:, plain.readout.sizes[0] :]
    readout = replace(
        corrected.readout, coefficients=np.hstack([plain.readout.coefficients, extra])
    )
    parts = Parts(
        name=str(table.attrs["name"]),
        input_names=tuple(map(str, table.input.values)),
        output_names=tuple(map(str, table.output.values)),
        notices=(*notices, *caveats),
        nominal=nominal,
        input_range=ranges,
        band=table.band.values,
        rest_output=nodes.at_fixed_point("y"),
        decay_rates=table.eigenvalue_re.values,
        frequencies=table.eigenvalue_im.values,
        fastest_rate=max(_fastest_rate(option, fitting) for option in (corrected, compact)),
        expected_error=error,
        plain_error=_expected_error(compact, region, testing, outputs, tolerance)[0],
        region=region,
        dynamics=replace(corrected, readout=readout),
        plain=plain,
        isostables=isostables,
        state_map=mapping,
    )
    return Surrogate(parts)


def lag_counts(lags: int | None, n_states: int, dimension: int) -> list[int]:
    """The numbers of lags to try."""
    room = n_states - dimension
    if lags is None:
        return list(range(min(room, _MAX_LAGS) + 1))
    hint = (
        f"The surrogate may not have more states than the model's {n_states}. "
        "With None, the number of lags is chosen for you."
    )
    return [whole_number(lags, "lags", 0, room, hint)]


def _slow_response(plain: Dynamics, frequencies: np.ndarray) -> np.ndarray:
    """The plain surrogate's linear response: (frequency, component, input)."""
    d = len(plain.flow.centre)
    origin = np.zeros((1, d)), np.zeros((1, plain.lag_input.shape[1]))
    flow = plain.flow.jacobian(*origin)[0]
    readout = plain.readout.jacobian(*origin)[0]
    resolvent = 1j * frequencies[:, None, None] * np.eye(d) - flow[:, :d]
    return readout[:, :d] @ np.linalg.solve(resolvent, flow[:, d:])


def _fastest_rate(dynamics: Dynamics, runs: Records) -> float:
    """The largest eigenvalue of the Jacobian along the runs, with the lags at steady state."""
    d = runs.q.shape[2]
    stride = max(1, runs.q[..., 0].size // 2000)
    q = runs.q.reshape(-1, d)[::stride]
    w = runs.w.reshape(-1, runs.w.shape[2])[::stride]
    v = np.hstack([w, -w @ np.linalg.solve(dynamics.lag_matrix, dynamics.lag_input).T])
    jacobians = np.stack([dynamics.flow(q, v, axis) for axis in range(d)], axis=-1)
    rates = np.append(np.linalg.eigvals(jacobians), np.linalg.eigvals(dynamics.lag_matrix))
    return float(np.abs(rates).max())


def _expected_error(
    dynamics: Dynamics, region: Region, testing: Records, outputs: Outputs, tolerance: float
) -> tuple[float, list[str]]:
    """The worst NRMSE on the test runs, and what has to be said about it."""
    trial = simulate_runs(dynamics, region, testing)
    error = float(trial.errors(dynamics, testing, outputs.pooled).max())
    caveats = []
    if not trial.kept.all():
        caveats.append(
            f"{np.sum(~trial.kept)} of {len(trial.kept)} test runs left the surrogate's region, "
            "and each counts as an error of 100%."
        )
    if error > tolerance:
        caveats.append(
            f"The expected error, {error:.1%}, is above the tolerance of {100 * tolerance:g}%. "
            "Try another dimension, or a narrower input range or band."
        )
    return error, caveats
