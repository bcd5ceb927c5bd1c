"""From a model to a surrogate in one call."""

import os
from typing import Any

from romgen.fitting._fit import TOLERANCE, check_tolerance, fit
from romgen.manifold._request import InputRange, Range
from romgen.manifold._tabulate import tabulate
from romgen.models._model import Model
from surrogates import Surrogate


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
    """`tabulate`, then `fit`. It takes the options of both."""
    check_tolerance(tolerance)
    table = tabulate(
        model, input_range, band, dimension, method,
        order=order, workers=workers, cluster=cluster, checkpoint=checkpoint,
    )  # fmt: skip
    return fit(table, lags, estimator, state_map=state_map, tolerance=tolerance)
