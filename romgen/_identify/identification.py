"""`identify`: search on part of the samples, test on another, and refine on all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from romgen._fit import FitOptions
from romgen._identify.assembly.surrogate import Assembly, Tested
from romgen._identify.fitting.ranking import has_slow_manifold
from romgen._identify.fitting.search import Search
from romgen._identify.options import IdentifyOptions, check_runs
from romgen._identify.samples import Samples
from romgen._identify.scaling import Scaling, TestRun, training_and_test
from romgen._identify.testing import errors_on, on_whole_runs, refined_on
from romgen._measurements import Measurements, read_measurements
from romgen._numerics import ACCURACY, TOLERANCE
from romgen._support import OutOfTimeError, report_progress, time_limited
from surrogates import RomgenError, Surrogate
from surrogates._internal import warn_caller

# Samples of all the outputs together, beyond which long records are thinned or excerpted.
_SEARCHED = 6000
_REFINED = 70_000
_SHORTEST_THINNED = 100  # samples in a stretch
_AS_TESTED = 1.5  # times the expected error: a refinement that ends above it has gone astray
_STAGE = "Testing, and refining on all the data"


def identify(
    runs: Sequence[tuple[Any, Any, Any]],
    hold: bool = False,
    dimension: int | None = None,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    *,
    nominal: Any = None,
    forced_point: tuple[float, float, float] | None = None,
    linear: bool = False,
    lags: int | None = None,
    accuracy: float = ACCURACY,
    max_states: int | None = None,
    time_limit: float | None = None,
    tolerance: float = TOLERANCE,
    name: str = "identified",
) -> Surrogate:
    """Make a surrogate from measured runs, with no model.

    The runs may be noisy and unevenly sampled, and may start anywhere. The number of states and
    the terms are chosen by cross-validation. A seventh of each run takes no part in that or in the
    fit, and gives the expected error. Only then are the weights refined on all the samples.

    Parameters
    ----------
    runs : list of (t, u, y)
        Increasing times, and the inputs and outputs at them, with a row for each time. A vector is
        one signal. For a free decay `u` is None. Mappings, and pandas and xarray objects, are
        matched by name.
    hold : bool, default False
        Each sample of the input was held until the next, as a controller's is. Otherwise the
        samples are joined linearly, which suits an input that was measured.
    dimension : int, optional
        That of the slow manifold, from 0 to 4. By default it is chosen, but free decays alone need
        it: 2 for each mode that oscillates, and 1 for each that does not.
    inputs, outputs : str or sequence of str, optional
        The signals' names. By default they are the data's labels, or u, y, u1, y1 and so on.
    nominal : array_like or mapping, optional
        The input at the operating point, which λ and ψ refer to, and which free decays had. By
        default it is zero if the input varies about zero or there are free decays, and otherwise
        the input's mean.
    forced_point : (float, float, float), optional
        For free decays alone, one measured steady response that sets the input's gain: the sine's
        amplitude, its angular frequency, and the first output's amplitude. Take it near a peak.
    linear : bool, default False
        Fit the best linear model instead, for comparison.
    lags : int, optional
        The number of states beside the manifold's. By default it is chosen.
    accuracy : float, default 0.001
        States and terms are added until the held-out NRMSE is this small, or stops falling.
    max_states : int, optional
        The most states that the surrogate may have.
    time_limit : float, optional
        Seconds, after which the best equations so far are tested and returned.
    tolerance : float, default 0.05
        An expected error above this gets a warning.
    name : str, default "identified"
        The surrogate's name.

    Returns
    -------
    Surrogate
        Its range, band and region are those that the runs cover. Its `identification` has the best
        linear model's error, the noise, and each eigenvalue's uncertainty.

    Raises
    ------
    RomgenError
        If there are too few samples, a run has a gap or NaN, the runs differ in their signals, a
        signal never moves, the system oscillates by itself, or an option is not valid.

    Warns
    -----
    RomgenWarning
        For each caveat, such as a drift, or an eigenvalue that the data do not fix.

    Examples
    --------
    >>> import numpy as np
    >>> import romgen
    >>> rig = romgen.Model.from_function(lambda x, u: [u[0] - x[0] - x[0] ** 3], [0.0])
    >>> t = np.linspace(0, 60, 601)
    >>> u = np.sin(0.5 * t) + 0.5 * np.sin(1.7 * t)
    >>> y = rig.simulate(t, u).y + np.random.default_rng(0).normal(scale=0.003, size=(601, 1))
    >>> surrogate = romgen.identify([(t, u, y)], max_states=1)
    >>> surrogate.eigenvalues.real.round(1)
    array([-1.])
    >>> surrogate.simulate([0, 20], u=0.625).y[-1].round(2)
    array([0.5])
    """
    size = FitOptions(lags, tolerance=tolerance, accuracy=accuracy, max_states=max_states)
    options = IdentifyOptions(size, dimension, nominal, forced_point, time_limit, name, linear)
    surrogate = identified(read_measurements(runs, hold, inputs, outputs), options)
    for notice in surrogate.notices:
        warn_caller(notice)
    return surrogate


def _at_most(samples: Samples, count: int) -> Samples:
    return samples.at_most(int(count / np.sqrt(samples.y.shape[1])), _SHORTEST_THINNED)


def _searched(samples: Samples, options: IdentifyOptions) -> tuple[Search, list[str]]:
    """The finished search, and a notice if the time limit ended it."""
    search = Search(samples, options)
    notices = []
    try:
        with time_limited(options.time_limit):
            search.run()
    except OutOfTimeError:
        if search.chosen is None:
            raise
        notices.append("The time limit ended the search, so a better surrogate may exist.")
    return search, notices


def _tested(search: Search, samples: Samples, tests: list[TestRun]) -> Tested:
    if search.chosen is None or search.linear is None:
        raise RomgenError(
            "No stable equations of the size that was asked for fit these runs. Record more or "
            "longer runs, or leave `dimension` and `lags` to be chosen."
        )
    chosen, dimension = search.chosen
    report_progress(_STAGE, 0, 2)
    shots = [on_whole_runs(found.shot, search.samples) for found in (chosen, search.linear)]
    shots[0] = shots[0] if has_slow_manifold(shots[0]) else chosen.shot
    # One block of each run may be luckily easy, so the cross-validated error is a floor.
    errors = np.maximum(errors_on(tests, shots[0]), chosen.held_out)
    linear_errors = np.maximum(errors_on(tests, shots[1]), search.linear.held_out)
    report_progress(_STAGE, 1, 2)
    refined = refined_on(_at_most(samples, _REFINED), shots[0])
    is_sound = refined.error < _AS_TESTED * errors.mean() and has_slow_manifold(refined)
    shot = (refined if is_sound else shots[0]).normalised()
    report_progress(_STAGE, 2, 2)
    return Tested(shot, dimension, errors, linear_errors, search.rivals(chosen), search.unstable)


def identified(measurements: Measurements, options: IdentifyOptions) -> Surrogate:
    """`identify` for runs that have been read. Its caveats are in `notices`, and not raised."""
    check_runs(measurements, options)
    scaling = Scaling.of(measurements, options.nominal)
    samples = scaling.samples(measurements)
    training, tests = training_and_test(samples)
    with np.errstate(all="ignore"):  # trial equations may overflow, and are then passed over
        search, notices = _searched(_at_most(training, _SEARCHED), options)
        tested = _tested(search, samples, tests)
        return Surrogate(Assembly(measurements, scaling, samples, options).parts(tested, notices))
