"""From a model to its table."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray

from romgen._model import Model
from romgen._runs import InputRange, Range
from romgen._support import check_time_limit, time_limited, working_on
from romgen._table.options import TableOptions
from romgen._table.tabulator import Tabulator
from surrogates._internal import warn_caller


def tabulate(
    model: Model,
    input_range: InputRange | None = None,
    band: Range | None = None,
    dimension: int | None = None,
    method: str = "collocation",
    *,
    order: int | None = None,
    limits: Mapping[str, Range] | None = None,
    modes: Sequence[int] | None = None,
    strict: bool = False,
    time_limit: float | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xarray.Dataset:
    """Run the full model, and tabulate its manifold over the region that the inputs need.

    Parameters
    ----------
    model : Model
        The full model, with at least one input.
    input_range : (low, high) or mapping, optional
        The values that the inputs will take: one range for all, or ``{name: (low, high)}``. A
        built-in model knows its own. A range that cannot be covered is narrowed, with a warning.
    band : (low, high), optional
        The inputs' frequencies, in radians per time unit. A band from 0 also holds steps. By
        default it reaches from 0 to where every output's linear response has died away or gone
        flat.
    dimension : int, optional
        Take the slowest modes that span this many real dimensions, from 0 to 4. By default the
        modes are chosen by their share of the response and by the spectral gap.
    method : {"collocation", "predictor-corrector", "asymptotic"}, default "collocation"
        How the manifold is computed. The last two are the paper's.
    order : int, optional
        The order of the asymptotic method.
    limits : mapping, optional
        ``{name: (low, high)}``: bounds on a state or an output that the inputs do not bound, such
        as a battery's charge.
    modes : sequence of int, optional
        The manifold's modes, as positions from 0 in the list of ``romgen inspect``.
    strict : bool, default False
        Refuse, rather than narrow the range or leave out an output.
    time_limit : float, optional
        Seconds. A manifold that would take over half of what the runs leave is left out.
    workers : int, optional
        The number of local cores for the runs. The default is all of them.
    cluster : dask.distributed.Client, cluster or address, optional
        Where to do the runs instead.
    checkpoint : path, optional
        A folder in which finished stages are kept, so that they are not done again.

    Returns
    -------
    xarray.Dataset
        ψ, x and I on a grid, with the runs. `fit` needs nothing else.

    Raises
    ------
    RomgenError
        If an option is not valid, the model has no stable fixed point, no part of the range can be
        covered, or the time runs out during the runs.

    Warns
    -----
    RomgenWarning
        For each caveat. They are also kept in the table's attribute ``notices``.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.Model.from_function(lambda x, u: [u[0] - x[0] - x[0] ** 3], [0.0])
    >>> table = romgen.tabulate(model, (-1, 1))
    >>> table.attrs["dimension"], table.eigenvalue_re.values.round(6)
    (1, array([-1.]))
    """
    options = TableOptions(
        input_range, band, dimension, method, order, limits, modes, strict, checkpoint
    )
    check_time_limit(time_limit)
    with working_on(workers, cluster), time_limited(time_limit):
        table = Tabulator(model, options).table()
    for notice in json.loads(table.attrs["notices"]):
        warn_caller(notice)
    return table
