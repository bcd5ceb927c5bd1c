"""Surrogates derived from another: with fewer outputs, or with no direct path from u to y."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogates._errors import ArgumentError
from surrogates._parts import Dynamics, Parts

_FILTER_OVER_BAND = 50


def with_outputs(parts: Parts, outputs: str | Sequence[str]) -> Parts:
    """The same state equations, with these outputs in this order."""
    names = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    for name in names:
        if name not in parts.output_names:
            more = ", …" if len(parts.output_names) > 12 else ""
            offer = ", ".join(parts.output_names[:12])
            raise ArgumentError(f"Unknown output {name!r}. Choose from: {offer}{more}.")
    if not names or len(set(names)) < len(names):
        raise ArgumentError(f"The outputs are {list(names)}. Name at least one, and each once.")
    rows = [parts.output_names.index(name) for name in names]

    def narrowed(dynamics: Dynamics) -> Dynamics:
        readout = replace(dynamics.readout, coefficients=dynamics.readout.coefficients[rows])
        return replace(dynamics, readout=readout)

    return replace(
        parts,
        output_names=names,
        rest_output=parts.rest_output[rows],
        dynamics=narrowed(parts.dynamics),
        plain=narrowed(parts.plain),
    )


def with_input_filter(parts: Parts, rate: float | None) -> Parts:
    """The readout takes each input from one more lag, dz/dt = rate (w − z), in place of w."""
    if rate is None:
        rate = max(_FILTER_OVER_BAND * float(parts.band[1]), parts.fastest_rate)
    if not 0 < rate < np.inf:
        raise ArgumentError(f"rate is {rate}. Give a positive number, well above the band.")
    dynamics = parts.dynamics
    m = len(parts.input_names)
    lag_matrix = np.pad(dynamics.lag_matrix, (0, m))
    lag_matrix[-m:, -m:] = -rate * np.eye(m)
    flow, readout = (
        np.pad(expansion.monomials, ((0, 0), (0, m)))
        for expansion in (dynamics.flow, dynamics.readout)
    )
    readout[:, -m:] = readout[:, :m]
    readout[:, :m] = 0
    filtered = replace(
        dynamics,
        flow=replace(dynamics.flow, monomials=flow),
        readout=replace(dynamics.readout, monomials=readout),
        lag_matrix=lag_matrix,
        lag_input=np.vstack([dynamics.lag_input, rate * np.eye(m)]),
    )
    return replace(parts, dynamics=filtered, fastest_rate=max(parts.fastest_rate, float(rate)))
