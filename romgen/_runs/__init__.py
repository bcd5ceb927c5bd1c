"""Forced runs of the full model.

In: the inputs' range and band, as an `InputEnvelope`. Out: training, validation and test `Runs`.
"""

from romgen._runs.envelope import (
    InputEnvelope,
    InputRange,
    Range,
    default_band,
    missing_range,
    requested_band,
    requested_ranges,
)
from romgen._runs.excitation import as_signal, main_frequency, run_times, standard_inputs
from romgen._runs.runs import (
    INPUT_PERTURBATION,
    SENSITIVE,
    TEST,
    TRAIN,
    VALIDATION,
    EscapeError,
    Runs,
    forced_runs,
    resolved_sizes,
    unmoved,
)

__all__ = [
    "EscapeError",
    "INPUT_PERTURBATION",
    "InputEnvelope",
    "InputRange",
    "Range",
    "Runs",
    "SENSITIVE",
    "TEST",
    "TRAIN",
    "VALIDATION",
    "as_signal",
    "default_band",
    "forced_runs",
    "main_frequency",
    "missing_range",
    "requested_band",
    "requested_ranges",
    "resolved_sizes",
    "run_times",
    "standard_inputs",
    "unmoved",
]
