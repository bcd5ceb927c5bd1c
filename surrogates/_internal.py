"""What the generator uses of the runtime, beyond its public names."""

from surrogates._arrays import axis_labels, complex_array, labelled_array, real_array, real_number
from surrogates._errors import ArgumentError, warn_caller
from surrogates._expansion import ChebyshevExpansion, chart_basis, graded_powers, n_terms
from surrogates._files import replacing
from surrogates._labels import distinct_labels
from surrogates._parts import Dynamics, IsostableMap, Parts, Region, StateMap
from surrogates._signals import (
    Signal,
    check_times,
    check_tolerance,
    cubic_pieces,
    function_signal,
    input_at,
    sampled_signal,
)
from surrogates._state_space import EDGE_LEVEL, restoring_rate
from surrogates._stepping import expand_quickly, run_dynamics
from surrogates._storage import write_parts
from surrogates._surrogate import parts_of, run_signal

__all__ = [
    "ArgumentError",
    "ChebyshevExpansion",
    "Dynamics",
    "EDGE_LEVEL",
    "IsostableMap",
    "Parts",
    "Region",
    "Signal",
    "StateMap",
    "axis_labels",
    "chart_basis",
    "check_times",
    "check_tolerance",
    "complex_array",
    "cubic_pieces",
    "distinct_labels",
    "expand_quickly",
    "function_signal",
    "graded_powers",
    "input_at",
    "labelled_array",
    "n_terms",
    "parts_of",
    "real_array",
    "real_number",
    "replacing",
    "restoring_rate",
    "run_dynamics",
    "run_signal",
    "sampled_signal",
    "warn_caller",
    "write_parts",
]
