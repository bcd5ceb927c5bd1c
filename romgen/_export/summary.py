"""What an exported file says about itself."""

from collections.abc import Callable

from surrogates import Surrogate

_MAX_OUTPUTS = 20  # listed by name


def summary(surrogate: Surrogate, quote: Callable[[str], str]) -> list[str]:
    """Lines for a comment. `quote` makes a user's text safe there."""
    slowest, fastest = surrogate.band
    states = f"{surrogate.n_states}, of which {surrogate.n_lags} are lags"
    error = f"{surrogate.expected_error:.2g} (NRMSE)"
    entries = [
        ("Model:", quote(surrogate.name)),
        ("States:", f"{states}; all are zero at the fixed point"),
        ("Expected error:", f"{error}, for inputs in their range and band"),
        ("Band:", f"{slowest:g} to {fastest:g} radians per time unit"),
    ]
    for k, (name, (low, high)) in enumerate(surrogate.input_range.items()):
        limits = f"from {low:g} to {high:g}, nominally {surrogate.nominal_input[k]:g}"
        entries.append((f"Input {k}:", f"{quote(name)}, {limits}"))
    outputs = surrogate.output_names
    for k, name in enumerate(outputs[:_MAX_OUTPUTS]):
        entries.append((f"Output {k}:", quote(name)))
    if len(outputs) > _MAX_OUTPUTS:
        entries.append(("", f"and {len(outputs) - _MAX_OUTPUTS} more outputs"))
    entries += [("Notice:", quote(notice)) for notice in surrogate.notices]
    return [f"{label:16}{text}" for label, text in entries]
