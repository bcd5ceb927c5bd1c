"""From a model to a surrogate in one call."""

import os
import warnings
from typing import Any

import xarray

from romgen._equilibrium import higher_dimensions, slow_modes
from romgen._fit import fit, lag_counts
from romgen._manifold import FOLD
from romgen._model import Model, centred_on, equilibrium_of, require_model, spectrum_of
from romgen._numerics import TOLERANCE, check_tolerance
from romgen._runs import InputRange, Range, requested_ranges
from romgen._support import working_on
from romgen._table import tabulate
from surrogates import RomgenError, RomgenWarning, Surrogate


def build(
    model: Model,
    input_range: InputRange | None = None,
    band: Range | None = None,
    dimension: int | None = None,
    method: str = "collocation",
    lags: int | None = None,
    estimator: Any = None,
    *,
    order: int | None = None,
    state_map: bool | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Surrogate:
    """`tabulate`, then `fit`. It takes the options of both.

    If the expected error is above `tolerance`, and `dimension`, `method` and `lags` are left to
    romgen, the next usable dimension is tried too, and the better surrogate is kept.
    """
    tabulating = {"input_range": input_range, "band": band, "method": method, "order": order}
    fitting = {"lags": lags, "estimator": estimator, "state_map": state_map, "tolerance": tolerance}
    with working_on(workers, cluster):
        _, surrogate = table_and_surrogate(
            model, dimension, tabulating | {"checkpoint": checkpoint}, fitting
        )
    for notice in surrogate.notices:
        warnings.warn(notice, RomgenWarning, stacklevel=2)
    return surrogate


def table_and_surrogate(
    model: Model, dimension: int | None, tabulating: dict[str, Any], fitting: dict[str, Any]
) -> tuple[xarray.Dataset, Surrogate]:
    """`build`, from the options of `tabulate` and of `fit`. It leaves the warning to the caller."""

    def attempt(size: int | None) -> tuple[xarray.Dataset, Surrogate]:
        with warnings.catch_warnings(action="ignore", category=RomgenWarning):
            table = tabulate(model, dimension=size, **tabulating)
            return table, fit(table, **fitting)

    check_tolerance(fitting["tolerance"])
    require_model(model)
    model = centred_on(model, requested_ranges(model, tabulating["input_range"]))
    if fitting["lags"] is not None:  # refuse before the work
        modes = slow_modes(equilibrium_of(model), spectrum_of(model), dimension)
        lag_counts(fitting["lags"], len(equilibrium_of(model).x), modes.dimension)
    table, first = attempt(dimension)
    free = dimension is None and fitting["lags"] is None and tabulating["method"] == "collocation"
    higher = higher_dimensions(model.eigenvalues, first.dimension)
    folded = table.attrs["narrowed_because"] == FOLD  # then that dimension has been tried
    if not free or not higher or folded or first.expected_error <= fitting["tolerance"]:
        return table, first
    try:
        other, second = attempt(higher[0])
    except RomgenError:
        return table, first
    as_wide = (other.input_range.diff("end") >= table.input_range.diff("end")).all()
    better = as_wide and second.expected_error < 0.8 * first.expected_error
    return (other, second) if better else (table, first)
