"""A surrogate in words, for the terminal and the report."""

import math
from collections.abc import Iterable

import numpy as np

from romgen._numerics import percent
from romgen._support import short_list
from surrogates import Surrogate
from surrogates._internal import band_text, parts_of

_LISTED_OUTPUTS = 6
_NEGLIGIBLE = 1e-6  # a smaller NRMSE is mostly the solvers' own


def shortfalls(surrogate: Surrogate) -> list[str]:
    """Sentences on what the build was asked for and did not deliver."""
    record = parts_of(surrogate).record
    return [] if record is None else list(record.shortfalls)


def worst_outputs(errors: dict[str, float], tolerance: float | None = None) -> str:
    """Outputs with their errors, the worst first."""
    known = {name: error for name, error in errors.items() if not math.isnan(error)}
    ordered = sorted(known, key=known.__getitem__, reverse=True)
    entries = [f"{name} {error_text(known[name], tolerance)}" for name in ordered]
    return short_list(entries, _LISTED_OUTPUTS)


def error_text(error: float, tolerance: float | None = None) -> str:
    """An NRMSE as a percentage, with the digits that tell it from the tolerance."""
    if not math.isfinite(error):
        return "unbounded"
    if error < _NEGLIGIBLE and (tolerance is None or tolerance >= _NEGLIGIBLE):
        return f"under {percent(_NEGLIGIBLE)}"
    return percent(error, unlike=tolerance)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def n_integrators(surrogate: Surrogate) -> int:
    """How many of the states beside the manifold's only accumulate."""
    parts = parts_of(surrogate)
    return max(0, parts.n_zero_poles - int(np.sum(parts.eigenvalues == 0)))


def _states(surrogate: Surrogate) -> str:
    """Such as "3 states (2 on the manifold, 1 lag)"."""
    integrators = n_integrators(surrogate)
    lags = surrogate.n_lags - integrators
    kinds = [f"{surrogate.dimension} on the manifold" if surrogate.dimension else "no manifold"]
    if lags:
        kinds.append(_counted(lags, "lag"))
    if integrators:
        kinds.append(_counted(integrators, "integrator"))
    return f"{_counted(surrogate.n_states, 'state')} ({', '.join(kinds)})"


def _size(surrogate: Surrogate) -> str:
    own = f"{_states(surrogate)} and {_counted(surrogate.operations, 'operation')}."
    record = parts_of(surrogate).record
    if record is None:
        return own
    model = f"The full model has {_counted(record.model_states, 'state')}"
    has_fewer_states = surrogate.n_states < record.model_states
    if not record.model_operations:
        remark = "" if has_fewer_states else " Nothing is gained in the number of states."
        return f"{own} {model}; its operations cannot be counted.{remark}"
    both = f"{own} {model} and {_counted(record.model_operations, 'operation')}."
    if surrogate.operations < record.model_operations:
        return both
    if has_fewer_states:
        return f"{both} Nothing is gained in the cost of an evaluation."
    return f"{both} Nothing is gained in size or in the cost of an evaluation."


def _expected_error(surrogate: Surrogate) -> str:
    errors = surrogate.output_errors
    if not errors:
        return "none, as every output is constant"
    worst = error_text(surrogate.expected_error)
    if len(errors) == 1 and not math.isnan(*errors.values()):
        return f"{worst} in {next(iter(errors))}"
    return f"{worst} ({worst_outputs(errors) or 'pooled over the outputs'})"


def _ranges(ranges: Iterable[tuple[str, float, float]]) -> str:
    return "; ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)


def facts(surrogate: Surrogate) -> dict[str, str]:
    """{heading: text}: what the surrogate is for, how large it is, and how accurate."""
    parts = parts_of(surrogate)
    entries = {
        "Inputs": _ranges((name, *ends) for name, ends in surrogate.input_range.items()),
        "Limits": "" if parts.record is None else _ranges(parts.record.limits),
        "Band": band_text(parts.band),
        "Size": _size(surrogate),
        "Expected error": _expected_error(surrogate),
    }
    return {heading: text for heading, text in entries.items() if text}
