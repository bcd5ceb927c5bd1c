"""Each measured run again on the surrogate: its start gives the state, and the rest is scored."""

import warnings
from typing import Any

import numpy as np

from romgen._measurements import MeasuredRun, read_measurements
from romgen._numerics import check_tolerance
from romgen._support import report_progress
from romgen._validation.measured.report import MeasuredReport, Replay
from surrogates import OutOfRangeError, RomgenWarning, Surrogate
from surrogates._internal import parts_of

# The samples that set the state span this many of the slowest time constants, within these limits.
_LEAD_TIME_CONSTANTS = 2
_LEAD_PER_STATE = 10
_MAX_LEAD = 0.2  # of the run
_STAGE = "Replaying the runs"


def _lead(surrogate: Surrogate, t: np.ndarray) -> int:
    """How many of the first samples set the initial state."""
    time_constant = 1 / np.abs(parts_of(surrogate).time_scales.real).min()
    in_memory = int(np.searchsorted(t, t[0] + _LEAD_TIME_CONSTANTS * time_constant))
    wanted = max(in_memory, _LEAD_PER_STATE * surrogate.n_states)
    return max(min(wanted, int(_MAX_LEAD * len(t))), min(surrogate.n_states + 1, len(t) // 2))


def _replay(surrogate: Surrogate, run: MeasuredRun, hold: bool) -> tuple[Replay, list[str]]:
    """One run, and what the surrogate warned of or refused in it."""
    u = np.tile(surrogate.nominal_input, (len(run.t), 1)) if run.u is None else run.u
    lead = _lead(surrogate, run.t)
    simulated = None
    refusals = []
    with warnings.catch_warnings(record=True) as caught:
        try:
            warnings.simplefilter("ignore", RomgenWarning)  # the whole run repeats these
            state = surrogate.estimate_state(run.t[:lead], u[:lead], run.y[:lead], hold=hold)
            warnings.simplefilter("always", RomgenWarning)
            simulated = surrogate.simulate(run.t, u, hold=hold, state=state, extrapolate=True).y
        except OutOfRangeError as error:
            refusals.append(str(error))
    remarks = [str(found.message) for found in caught if issubclass(found.category, RomgenWarning)]
    return Replay(run.t, u, run.y, simulated, lead), remarks + refusals


def validate_measured(
    surrogate: Surrogate, runs: Any, tolerance: float, hold: Any
) -> MeasuredReport:
    """`validate`, for a list of (t, u, y)."""
    check_tolerance(tolerance)
    measurements = read_measurements(runs, hold, surrogate.input_names, surrogate.output_names)
    replays = []
    notices = list(surrogate.notices)
    for number, run in enumerate(measurements.runs):
        report_progress(_STAGE, number, len(measurements.runs))
        replay, remarks = _replay(surrogate, run, measurements.hold)
        replays.append(replay)
        notices += [f"Run {number}: {remark}" for remark in remarks]
    report_progress(_STAGE, 1, 1)
    return MeasuredReport(surrogate, tolerance, replays, notices)
