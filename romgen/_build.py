"""From a model to a surrogate in one call."""

import contextlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray

from romgen._fit import FitOptions, Fitted, TableFit
from romgen._model import Model
from romgen._numerics import ACCURACY, TOLERANCE, percent
from romgen._runs import InputRange, Range
from romgen._support import (
    OutOfTimeError,
    check_deadline,
    check_time_limit,
    time_limited,
    working_on,
)
from romgen._table import TableOptions, Tabulator
from surrogates import Surrogate
from surrogates._internal import Attempt, warn_caller

# A manifold gives ψ and exact free decays, so it is given up only for a clear gain.
_POOR_WITH_MANIFOLD = 0.4  # of the tolerance: a larger error is worth a fit without it
_MUCH_BETTER = 0.6  # of the error, or of the operations
# Under steps, hundreds of terms that still fall this many times short of the accuracy tend to have
# weak spots that the test runs miss. Around a resonance the manifold itself holds the response.
_SHORT_UNDER_STEPS = 3
_FAR_BETTER = 0.25  # of the error of such a fit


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
    limits: Mapping[str, Range] | None = None,
    modes: Sequence[int] | None = None,
    accuracy: float = ACCURACY,
    max_states: int | None = None,
    time_limit: float | None = None,
    strict: bool = False,
    state_map: bool | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Surrogate:
    """Build the surrogate of a model, for inputs in a range and a band.

    This is `tabulate` and then `fit`, and takes the options of both. If the surrogate with the
    manifold is poor on the validation runs, or dearer than the model, one of dimension 0 is fitted
    to the same runs, and is kept if it is clearly better. The test runs take no part in that.
    A large model gets more training runs only if the first ones prove too few.

    Parameters
    ----------
    model : Model
        The full model, with at least one input.
    input_range : (low, high) or mapping, optional
        The values that the inputs will take: one range for all, or ``{name: (low, high)}``. A
        built-in model knows its own.
    band : (low, high), optional
        The inputs' frequencies, in radians per time unit. By default it reaches from 0 to where
        every output's linear response has died away or gone flat.
    dimension, method, order, limits, modes, strict
        As for `tabulate`.
    lags, estimator, state_map, tolerance
        As for `fit`.
    accuracy : float, default 0.001
        States and terms are added until every output's NRMSE on the validation runs is this small.
        A larger value gives a smaller surrogate.
    max_states : int, optional
        The most states that the surrogate may have.
    time_limit : float, optional
        Seconds, after which the best surrogate so far is tested and returned.
    workers, cluster, checkpoint
        As for `tabulate`.

    Returns
    -------
    Surrogate
        Its `output_errors` say how far to trust it, and its `notices` hold every caveat.

    Raises
    ------
    RomgenError
        If an option is not valid, the model has no stable fixed point, no part of the range can be
        covered, or the time runs out before there is any surrogate.

    Warns
    -----
    RomgenWarning
        For each caveat, such as a narrowed range or an expected error above `tolerance`.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.Model.from_function(lambda x, u: [u[0] - x[0] - x[0] ** 3], [0.0])
    >>> surrogate = romgen.build(model, input_range=(-1, 1))
    >>> surrogate.simulate([0, 20], u=0.625).y[-1].round(3)
    array([0.5])
    """
    fitting = FitOptions(lags, estimator, state_map, tolerance, accuracy, max_states)
    tabulating = TableOptions(
        input_range, band, dimension, method, order, limits, modes, strict, checkpoint
    )
    with working_on(workers, cluster):
        _, surrogate = table_and_surrogate(model, tabulating, fitting, time_limit)
    for notice in surrogate.notices:
        warn_caller(notice)
    return surrogate


def _is_cheap(fitted: Fitted) -> bool:
    """Whether it takes clearly fewer operations than the model, as far as that is known."""
    model_operations = fitted.table.attrs["model_operations"]
    return not model_operations or fitted.summary.operations <= _MUCH_BETTER * model_operations


def _share_to_beat(brief: Fitted) -> float:
    """The part of this fit's score below which its manifold is given up, or 0 if it is good."""
    options = brief.options
    error = brief.chosen.error
    if error > max(_POOR_WITH_MANIFOLD * options.tolerance, options.accuracy):
        return _MUCH_BETTER
    is_short = brief.chosen.is_crowded and error > _SHORT_UNDER_STEPS * options.accuracy
    return _FAR_BETTER if is_short and not brief.table.band.values[0] else 0.0


def _fault_of(brief: Fitted) -> str:
    if brief.chosen.is_fragile:
        return "it lost a training run"
    return f"its error was {percent(brief.chosen.worst)}"


def _fits(tabulator: Tabulator, table: xarray.Dataset, options: FitOptions) -> list[Fitted]:
    """The fit to keep, and then any that lost to it.

    A manifold is compared with none if a brief fit is poor, or the complete one is too dear.
    """
    first = TableFit(table, options)
    if not (tabulator.may_omit_manifold and options.lags is None and table.sizes["axis"]):
        return [first.complete()]

    def without_manifold(reason: str, rival: float = math.inf) -> TableFit:
        check_deadline("Fitting without the manifold")
        bare = tabulator.without_manifold(table, f"with the manifold {reason}")
        return TableFit(bare, options, rival)

    brief = first.brief()
    if share := _share_to_beat(brief):
        with contextlib.suppress(OutOfTimeError):
            second = without_manifold(_fault_of(brief), brief.chosen.score)
            other = second.brief()
            if other.chosen.score < share * brief.chosen.score:
                return [second.complete(), brief]
            return [first.complete(), other]
    complete = first.complete()
    if options.accuracy > ACCURACY and not _is_cheap(complete):
        with contextlib.suppress(OutOfTimeError):
            other = without_manifold(f"it took {complete.summary.operations} operations").complete()
            return (
                [other, complete] if _is_worth_the_manifold(other, complete) else [complete, other]
            )
    return [complete]


def _is_worth_the_manifold(without: Fitted, first: Fitted) -> bool:
    """Whether a fit without the manifold is as accurate and clearly cheaper."""
    as_accurate = without.chosen.error <= max(first.options.accuracy, first.chosen.error)
    saves = without.summary.operations < _MUCH_BETTER * first.summary.operations
    return as_accurate and (saves or _is_cheap(without))


def _attempt(fitted: Fitted, inputs: str, is_kept: bool) -> Attempt:
    size = fitted.summary
    states = "1 state" if size.n_states == 1 else f"{size.n_states} states"
    return Attempt(
        inputs,
        f"The fit in dimension {size.dimension}",
        f"{'Kept' if is_kept else 'Dropped'}: {states}, {size.operations} operations, and an "
        f"error of {percent(size.error)} on the held-out runs.",
    )


def table_and_surrogate(
    model: Model, tabulating: TableOptions, fitting: FitOptions, time_limit: float | None
) -> tuple[xarray.Dataset, Surrogate]:
    """`build`, with the table that it chose. It leaves the warnings to the caller."""
    check_time_limit(time_limit)
    with time_limited(time_limit):
        tabulator = Tabulator(model, replace(tabulating, needs_manifold=fitting.lags == 0))
        system = tabulator.system
        n_integrators = len(system.integrators.states)
        if fitting.max_states is not None:
            tabulator.max_dimension = fitting.max_states - n_integrators - (fitting.lags or 0)
        first_choice = tabulator.mode_choices[:1]
        dimension = first_choice[0].dimension if first_choice else 0
        fitting.most_lags(system.n_dynamic, dimension, n_integrators)  # refuse before the work

        tabulator.uses_reserve = False
        table = tabulator.table()
        fits = _fits(tabulator, table, fitting)
        if tabulator.has_unused_runs and fits[0].lacks_runs:
            tabulator.uses_reserve = True
            with contextlib.suppress(OutOfTimeError):
                table = tabulator.table()
                fits = _fits(tabulator, table, fitting)
    kept = fits[0]
    attempts = [Attempt(*row) for row in json.loads(table.attrs["attempts"])]
    attempts += [
        _attempt(fitted, tabulator.covered(table), fitted is kept) for fitted in fits[::-1]
    ]
    others = [
        candidate._replace(is_chosen=False)
        for fitted in fits
        if fitted is not kept
        for candidate in (*fitted.candidates, fitted.summary)
    ]
    return kept.table, kept.tested(tuple(others), tuple(attempts))[0]
