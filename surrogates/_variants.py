"""Surrogates derived from another: with fewer outputs, no feedthrough, or another input range."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogates._arguments.arrays import real_number, text_tuple
from surrogates._errors import ArgumentError
from surrogates._expansion import ChebyshevExpansion
from surrogates._parts import Dynamics, Parts

_FILTER_OVER_BAND = 50  # the filter then shifts the top of the band by 0.02 radians
_MAX_OUTPUTS_OFFERED = 12  # in a message


def with_outputs(parts: Parts, outputs: str | Sequence[str]) -> Parts:
    """The same state equations, with these outputs in this order."""
    names = text_tuple(outputs, "outputs")
    for name in names:
        if name not in parts.output_names:
            more = ", …" if len(parts.output_names) > _MAX_OUTPUTS_OFFERED else ""
            offer = ", ".join(parts.output_names[:_MAX_OUTPUTS_OFFERED])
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
    rate = real_number(rate, "rate")
    if rate <= 0:
        raise ArgumentError(f"rate is {rate}. Give a positive number, well above the band.")
    dynamics = parts.dynamics
    m = len(parts.input_names)
    lag_matrix = np.pad(dynamics.lag_matrix, (0, m))
    lag_matrix[-m:, -m:] = -rate * np.eye(m)
    flow = np.pad(dynamics.flow.monomials, ((0, 0), (0, m)))
    readout = np.pad(dynamics.readout.monomials, ((0, 0), (0, m)))
    readout[:, -m:] = readout[:, :m]
    readout[:, :m] = 0
    filtered = replace(
        dynamics,
        flow=replace(dynamics.flow, monomials=flow),
        readout=replace(dynamics.readout, monomials=readout),
        lag_matrix=lag_matrix,
        lag_input=np.vstack([dynamics.lag_input, rate * np.eye(m)]),
    )
    return replace(parts, dynamics=filtered, fastest_rate=max(parts.fastest_rate, rate))


def with_input_range(parts: Parts, input_range: np.ndarray) -> Parts:
    """The same equations in u. The range sets the scale of w, so the terms in w are rescaled."""
    ranged = replace(parts, input_range=input_range)
    ratio = ranged.input_scale / parts.input_scale  # the old w over the new

    def rescaled_terms(expansion: ChebyshevExpansion) -> ChebyshevExpansion:
        factors = np.prod(ratio ** expansion.monomials[:, : len(ratio)], axis=1)
        coefficients = expansion.coefficients * np.repeat(factors, expansion.sizes)
        return replace(expansion, coefficients=coefficients)

    def rescaled(dynamics: Dynamics) -> Dynamics:
        return replace(
            dynamics,
            flow=rescaled_terms(dynamics.flow),
            readout=rescaled_terms(dynamics.readout),
            lag_input=dynamics.lag_input * ratio,
        )

    return replace(ranged, dynamics=rescaled(parts.dynamics), plain=rescaled(parts.plain))
