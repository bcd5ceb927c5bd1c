"""From a table to a surrogate."""

import math
import os
from typing import Any

import xarray

from romgen._fit.correction.judge import ScoredCorrection
from romgen._fit.correction.problem import Problems
from romgen._fit.correction.selection import Selector
from romgen._fit.data import choose_outputs, input_scale
from romgen._fit.fitted import Fitted, candidate_of
from romgen._fit.interpolants import Nodes, plain_dynamics
from romgen._fit.options import FitOptions
from romgen._numerics import ACCURACY, TOLERANCE
from romgen._runs import unmoved
from romgen._support import (
    check_time_limit,
    report_progress,
    serial_linear_algebra,
    time_limited,
    unlimited_time,
)
from romgen._table import check_table, load_table
from surrogates import Surrogate
from surrogates._internal import (
    Dynamics,
    Polynomial,
    merged_terms,
    warn_caller,
)


def fit(
    table: xarray.Dataset | str | os.PathLike[str],
    lags: int | None = None,
    estimator: Any = None,
    *,
    state_map: bool | None = None,
    tolerance: float = TOLERANCE,
    accuracy: float = ACCURACY,
    max_states: int | None = None,
    time_limit: float | None = None,
) -> Surrogate:
    """Fit the surrogate for a table. The model is not needed.

    Parameters
    ----------
    table : xarray.Dataset or path
        From `tabulate`, of any format version.
    lags : int, optional
        The number of lags. By default it is the fewest that reach `accuracy`, or after which more
        gain little. 0 keeps the paper's number of states.
    estimator : scikit-learn regressor, optional
        Gives the weights of the chosen terms in place of least squares. They are then neither
        refined on whole runs nor pruned.
    state_map : bool, optional
        Whether to keep what ``start=`` needs, whose size grows with the full model's. By default
        it is kept unless the model has over 128 states and fewer than a quarter as many outputs.
    tolerance : float, default 0.05
        An expected error above this gives a warning.
    accuracy : float, default 0.001
        States and terms are added until every output's NRMSE on the validation runs is this small.
        A larger value gives a smaller surrogate.
    max_states : int, optional
        The most states that the surrogate may have.
    time_limit : float, optional
        Seconds, after which the best surrogate so far is returned.

    Returns
    -------
    Surrogate

    Raises
    ------
    RomgenError
        If the table is damaged or of a newer format, or the options cannot be met.

    Warns
    -----
    RomgenWarning
        If the expected error is above `tolerance`, and for each other caveat of the fit.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.Model.from_function(lambda x, u: [u[0] - x[0] - x[0] ** 3], [0.0])
    >>> surrogate = romgen.fit(romgen.tabulate(model, (-1, 1)))
    >>> surrogate.n_states, surrogate.expected_error < 0.001
    (1, True)
    """
    options = FitOptions(lags, estimator, state_map, tolerance, accuracy, max_states)
    check_time_limit(time_limit)
    table = load_table(table) if isinstance(table, str | os.PathLike) else check_table(table)
    with time_limited(time_limit):
        fitted = TableFit(table, options).complete()
    surrogate, caveats = fitted.tested()
    for caveat in caveats:
        warn_caller(caveat)
    return surrogate


def _all_outputs(problems: Problems, chosen: ScoredCorrection) -> Dynamics:
    """The chosen equations, with every output in its own units."""
    equations = chosen.equations
    n = equations.layout.n_states
    weights = problems.outputs.expansion.T @ equations.weights[n:]
    correction = Polynomial(equations.layout.centre, equations.powers, weights)
    readout = merged_terms([problems.manifold_outputs(n), correction])
    return Dynamics(equations.dynamics.rates, readout)


class TableFit:
    """The equations for a table, fitted and chosen from its training and validation runs alone.

    `rival` is the score of another fit, which this one would have to beat.
    """

    @serial_linear_algebra()
    def __init__(self, table: xarray.Dataset, options: FitOptions, rival: float = math.inf) -> None:
        dimension = table.sizes["axis"]
        options.most_lags(int(table.attrs["n_independent"]), dimension, table.sizes["integrator"])
        with unlimited_time():
            report_progress("Fitting the interpolants", 0, 1)
            outputs = choose_outputs(table)
            if not outputs.moving.any():
                raise unmoved()
            self._nodes = Nodes(table)
            plain = plain_dynamics(self._nodes, input_scale(table), options.accuracy)
            report_progress("Fitting the interpolants", 1, 1)
        self._options = options
        self._problems = Problems(table, plain, outputs)
        self._selector = Selector(self._problems, options, rival)

    @serial_linear_algebra()
    def brief(self) -> Fitted:
        """A first fit, by which tables may be compared."""
        return self._fitted(self._selector.scout())

    @serial_linear_algebra()
    def complete(self) -> Fitted:
        """The fit, with all the work that it is worth."""
        return self._fitted(self._selector.choose())

    def _fitted(self, chosen: ScoredCorrection) -> Fitted:
        problems = self._problems
        lags = self._options.lags
        notices = []
        if self._selector.timed_out:
            notices.append("The time limit ended the fit early. This is the best surrogate so far.")
        if lags is not None and chosen.n_lags < lags:
            notices.append(
                f"The surrogate has {chosen.n_lags} lags, not {lags}: the table offers no "
                "further direction that the inputs move and the outputs see."
            )
        candidates = dict.fromkeys(
            candidate_of(self._nodes, _all_outputs(problems, candidate), candidate.worst)
            for candidate in self._selector.candidates
        )
        return Fitted(
            table=problems.table,
            options=self._options,
            nodes=self._nodes,
            problems=problems,
            chosen=chosen,
            dynamics=_all_outputs(problems, chosen),
            candidates=tuple(candidates),
            notices=tuple(notices),
        )
