"""Surrogates derived from another: uncorrected, with fewer outputs, or with no feedthrough."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrogates._arguments.arrays import real_number, text_tuple
from surrogates._coordinates.isostable_form import uncorrected
from surrogates._errors import ArgumentError
from surrogates._parts import Accuracy, Dynamics, IsostableMap, LagMap, Parts, Region
from surrogates._polynomial import Polynomial, stacked_values

_FILTER_OVER_BAND = 50  # the filter then shifts the top of the band by 0.02 radians
_MAX_OUTPUTS_OFFERED = 12  # in a message


def without_correction(parts: Parts) -> Parts:
    """The paper's equation alone, with no lags."""
    plain = uncorrected(parts)
    return replace(
        parts,
        dynamics=plain.dynamics,
        accuracy=plain.accuracy,
        solver_error=parts.allowed_error,
        region=parts.region.of_first(parts.dimension),
        plain=replace(plain, isostables=replace(plain.isostables, shift=None)),
        state_map=parts.state_map and replace(parts.state_map, lags=None),
        record=parts.record and replace(parts.record, candidates=()),
    )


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
        return replace(dynamics, readout=dynamics.readout.rows(rows))

    def of_those(accuracy: Accuracy) -> Accuracy:
        if accuracy.each is None:
            return accuracy
        return Accuracy(float(accuracy.each[rows].max()), accuracy.each[rows])

    plain = parts.plain
    record = parts.record
    if plain is not None:
        plain = replace(plain, dynamics=narrowed(plain.dynamics), accuracy=of_those(plain.accuracy))
    if record is not None:
        record = replace(record, constant_outputs=record.constant_outputs[rows])
    if (found := parts.identification) is not None:
        found = replace(found, linear_errors=found.linear_errors[rows], noise=found.noise[rows])
    return replace(
        parts,
        identification=found,
        output_names=names,
        rest_output=parts.rest_output[rows],
        dynamics=narrowed(parts.dynamics),
        accuracy=of_those(parts.accuracy),
        solver_error=parts.allowed_error,
        plain=plain,
        record=record,
    )


def needed_states(dynamics: Dynamics) -> np.ndarray:
    """Which states to keep: all but the integrators that no output depends on, even indirectly."""
    n = dynamics.n_states
    drives = dynamics.rates.dependence()[:, :n]
    needed = dynamics.readout.dependence()[:, :n].any(axis=0) | drives.diagonal()
    needed[: dynamics.dimension] = True
    needed[0] |= not needed.any()  # a surrogate has at least one state
    while (more := drives[needed].any(axis=0) & ~needed).any():
        needed |= more
    return needed


def _shift_of_lags(isostables: IsostableMap, kept_lags: np.ndarray) -> IsostableMap:
    shift = isostables.shift
    if shift is None:
        return isostables
    n_terms = shift.coefficients.shape[1]
    by_lag = shift.coefficients.reshape(len(shift.centre), -1, n_terms)
    kept = by_lag[:, kept_lags[: by_lag.shape[1]]].reshape(-1, n_terms)
    return replace(isostables, shift=replace(shift, coefficients=kept) if kept.size else None)


def _map_of_lags(lags: LagMap, kept_lags: np.ndarray) -> LagMap:
    """The rows of dropped integrators go last, where they still account for a state's offset."""
    n_used = len(lags.projection) - lags.n_unused
    is_unused = np.append(~kept_lags[:n_used], np.ones(lags.n_unused, dtype=bool))
    order = np.argsort(is_unused, kind="stable")
    return LagMap(lags.projection[order], lags.directions[order], int(is_unused.sum()))


def with_states(parts: Parts, kept: np.ndarray) -> Parts:
    """The parts without the other states, on which neither these nor the outputs may depend."""
    if kept.all():
        return parts
    dropped = np.flatnonzero(~kept)

    def narrowed(polynomial: Polynomial, rows: np.ndarray | slice) -> Polynomial:
        used = polynomial.rows(rows)
        return replace(used, powers=np.delete(used.powers, dropped, axis=1))

    rates = narrowed(parts.dynamics.rates, kept)
    readout = narrowed(parts.dynamics.readout, slice(None))
    normals = parts.region.normals
    faces = normals[~normals[:, dropped].any(axis=1)]
    kept_lags = kept[parts.dimension :]
    plain = parts.plain
    state_map = parts.state_map
    if plain is not None:
        plain = replace(plain, isostables=_shift_of_lags(plain.isostables, kept_lags))
    if state_map is not None and state_map.lags is not None:
        state_map = replace(state_map, lags=_map_of_lags(state_map.lags, kept_lags))
    return replace(
        parts,
        dynamics=Dynamics(rates, readout),
        region=Region(np.ascontiguousarray(faces[:, kept])),
        plain=plain,
        state_map=state_map,
    )


def with_input_filter(parts: Parts, rate: float | None) -> Parts:
    """The readout takes each input from one more lag, dz/dt = rate (w − z), in place of w."""
    if rate is None:
        rate = max(_FILTER_OVER_BAND * float(parts.band[1]), parts.fastest_rate)
    rate = real_number(rate, "rate")
    if rate <= 0:
        raise ArgumentError(f"rate is {rate}. Give a positive number, well above the band.")
    n = parts.dynamics.n_states
    m = len(parts.input_names)
    rates = parts.dynamics.rates.with_variables(n, m)
    decays_and_inputs = np.eye(2 * m, n + 2 * m, n, dtype=np.int64)
    filters = Polynomial(rates.centre, decays_and_inputs, rate * np.kron([-1, 1], np.eye(m)))
    # With the new variables last, the lags take the inputs' places.
    readout = parts.dynamics.readout.with_variables(n + m, m)
    return replace(
        parts,
        dynamics=Dynamics(stacked_values([rates, filters]), readout),
        region=Region(np.pad(parts.region.normals, ((0, 0), (0, m)))),
        fastest_rate=max(parts.fastest_rate, rate),
    )
