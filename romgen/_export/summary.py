"""What an exported file says about itself."""

from collections.abc import Callable

from surrogates import Surrogate

_OUTPUTS_LISTED = 20


def summary(surrogate: Surrogate, quote: Callable[[str], str]) -> list[str]:
    """Lines for a comment. `quote` makes a user's text safe there."""
    s = surrogate
    lines = [
        f"Model:          {quote(s.name)}",
        f"States:         {s.n_states}, of which {s.n_lags} are lags; all are zero at rest",
        f"Expected error: {s.expected_error:.2g} (NRMSE), for inputs in their range and band",
        f"Band:           {s.band[0]:g} to {s.band[1]:g} radians per time unit",
    ]
    for k, (name, (low, high)) in enumerate(s.input_range.items()):
        limits = f"from {low:g} to {high:g}, nominally {s.nominal_input[k]:g}"
        lines.append(f"{f'Input {k}:':16}{quote(name)}, {limits}")
    for k, name in enumerate(s.output_names[:_OUTPUTS_LISTED]):
        lines.append(f"{f'Output {k}:':16}{quote(name)}")
    if len(s.output_names) > _OUTPUTS_LISTED:
        lines.append(f"{'':16}and {len(s.output_names) - _OUTPUTS_LISTED} more outputs")
    return lines + [f"Notice:         {quote(notice)}" for notice in s.notices]
