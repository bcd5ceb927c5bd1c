"""Forced runs of the full model.

In: a `Model`, and the inputs' range and band. Out: training, validation and test `Runs`.
"""

from romgen._runs.envelope import (
    InputEnvelope,
    InputRange,
    Range,
    missing_range,
    requested_band,
    requested_ranges,
)
from romgen._runs.excitation import as_signal, resampled, resolving_jumps
from romgen._runs.limits import MissingLimitsError
from romgen._runs.linear_response import LinearResponse, corner_band, spectrum_for
from romgen._runs.runs import (
    INPUT_PERTURBATION,
    SENSITIVE,
    TEST,
    TRAIN,
    VALIDATION,
    EscapeError,
    Experiment,
    Runs,
    unmoved,
)
from romgen._runs.simulation import FEW_COLUMNS, Run, Simulator, column_basis
from romgen._runs.system import DrivenSystem, driven_system, is_on_kink
from romgen._runs.time_scales import VISIBLE_SHARE, TimeScale
from romgen._runs.validation_inputs import standard_inputs

__all__ = [
    "DrivenSystem",
    "EscapeError",
    "Experiment",
    "FEW_COLUMNS",
    "INPUT_PERTURBATION",
    "InputEnvelope",
    "InputRange",
    "LinearResponse",
    "MissingLimitsError",
    "Range",
    "Run",
    "Runs",
    "SENSITIVE",
    "Simulator",
    "TEST",
    "TRAIN",
    "TimeScale",
    "VALIDATION",
    "VISIBLE_SHARE",
    "as_signal",
    "column_basis",
    "corner_band",
    "driven_system",
    "is_on_kink",
    "missing_range",
    "requested_band",
    "requested_ranges",
    "resampled",
    "resolving_jumps",
    "spectrum_for",
    "standard_inputs",
    "unmoved",
]
