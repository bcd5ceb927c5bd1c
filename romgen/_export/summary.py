"""What an exported file says about itself."""

import math
from collections.abc import Callable

from surrogates import Surrogate
from surrogates._internal import parts_of

_MAX_OUTPUTS = 20  # listed by name


def _output_entries(surrogate: Surrogate, quote: Callable[[str], str]) -> list[tuple[str, str]]:
    """The first outputs with their errors, and the worst of the others."""
    errors = surrogate.output_errors
    outputs = surrogate.output_names

    def described(name: str) -> str:
        if name not in errors:
            return f"{quote(name)}, constant"
        if math.isnan(errors[name]):
            return quote(name)
        return f"{quote(name)}, error {errors[name]:.2g}"

    entries = [(f"Output {k}:", described(name)) for k, name in enumerate(outputs[:_MAX_OUTPUTS])]
    if others := outputs[_MAX_OUTPUTS:]:
        text = f"and {len(others)} more outputs"
        if scored := [name for name in others if errors.get(name, 0) > 0]:
            text += f", of which the worst is {described(max(scored, key=errors.__getitem__))}"
        entries.append(("", text))
    return entries


def summary(surrogate: Surrogate, quote: Callable[[str], str]) -> list[str]:
    """Lines for a comment. `quote` makes a user's text safe there."""
    slowest, fastest = surrogate.band
    states = f"{surrogate.n_states}, of which {surrogate.n_lags} are lags"
    error = f"{surrogate.expected_error:.2g} (NRMSE)"
    entries = [
        ("Model:", quote(surrogate.name)),
        ("States:", f"{states}; all are zero at the fixed point"),
        ("Operations:", f"{surrogate.operations} in one evaluation of the equations and outputs"),
        ("Expected error:", f"{error}, for inputs in their range and band"),
        ("Band:", f"{slowest:g} to {fastest:g} radians per time unit"),
    ]
    for k, (name, (low, high)) in enumerate(surrogate.input_range.items()):
        limits = f"from {low:g} to {high:g}, nominally {surrogate.nominal_input[k]:g}"
        entries.append((f"Input {k}:", f"{quote(name)}, {limits}"))
    entries += _output_entries(surrogate, quote)
    record = parts_of(surrogate).record
    shortfalls = () if record is None else record.shortfalls
    entries += [("Shortfall:", quote(shortfall)) for shortfall in shortfalls]
    entries += [("Notice:", quote(text)) for text in surrogate.notices if text not in shortfalls]
    return [f"{label:16}{text}" for label, text in entries]
