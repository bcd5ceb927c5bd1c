"""What the generator uses of the runtime, beyond its public names."""

from surrogates._adapters.labels import distinct_labels
from surrogates._adapters.state_space import restoring_rate
from surrogates._arguments.arrays import (
    axis_labels,
    check_flag,
    complex_array,
    labelled_array,
    real_array,
    real_number,
)
from surrogates._arguments.band import band_text
from surrogates._arguments.signals import (
    Signal,
    check_times,
    check_tolerance,
    cubic_pieces,
    function_signal,
    input_at,
    sampled_signal,
)
from surrogates._bends import N_BENDS, bend_constants, bend_value
from surrogates._coordinates.isostable_form import psi_of_states
from surrogates._errors import ArgumentError, warn_caller
from surrogates._expansion import ChebyshevExpansion, chart_basis, graded_powers, n_terms
from surrogates._files.paths import replacing, user_path
from surrogates._files.storage import write_parts
from surrogates._parts import (
    EDGE_LEVEL,
    Accuracy,
    Attempt,
    BuildRecord,
    Candidate,
    ConservationLaws,
    Dynamics,
    Identification,
    IsostableMap,
    LagMap,
    Limit,
    Parts,
    Region,
    StateMap,
    Uncorrected,
)
from surrogates._polynomial import Polynomial, compressed_rows, merged_terms, stacked_values
from surrogates._solver.steppers import (
    RODAS_COUPLING,
    RODAS_GAMMA,
    RODAS_NODES,
    RODAS_STAGES,
    RODAS_TIME,
)
from surrogates._solver.stepping import evaluate_rows, evaluate_terms, run_dynamics
from surrogates._solver.tolerance import RINGING_RADIANS, ringing_poles
from surrogates._surrogate import parts_of, run_signal

__all__ = [
    "Accuracy",
    "ArgumentError",
    "Attempt",
    "BuildRecord",
    "Candidate",
    "ChebyshevExpansion",
    "ConservationLaws",
    "Dynamics",
    "EDGE_LEVEL",
    "Identification",
    "IsostableMap",
    "LagMap",
    "Limit",
    "N_BENDS",
    "Parts",
    "Polynomial",
    "RINGING_RADIANS",
    "RODAS_COUPLING",
    "RODAS_GAMMA",
    "RODAS_NODES",
    "RODAS_STAGES",
    "RODAS_TIME",
    "Region",
    "Signal",
    "StateMap",
    "Uncorrected",
    "axis_labels",
    "band_text",
    "bend_constants",
    "bend_value",
    "chart_basis",
    "check_flag",
    "check_times",
    "check_tolerance",
    "complex_array",
    "compressed_rows",
    "cubic_pieces",
    "distinct_labels",
    "evaluate_rows",
    "evaluate_terms",
    "function_signal",
    "graded_powers",
    "input_at",
    "labelled_array",
    "merged_terms",
    "n_terms",
    "parts_of",
    "psi_of_states",
    "real_array",
    "real_number",
    "replacing",
    "restoring_rate",
    "ringing_poles",
    "run_dynamics",
    "run_signal",
    "sampled_signal",
    "stacked_values",
    "user_path",
    "warn_caller",
    "write_parts",
]
