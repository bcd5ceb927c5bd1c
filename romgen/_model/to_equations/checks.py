"""Refusals of a file's model that is not an autonomous ODE, and notices of what was changed."""

import math

import casadi
import numpy as np

from romgen._model.description import TIME, column, names_in
from romgen._model.to_equations.quantities import Quantities, reachable
from romgen._support import short_list
from surrogates import RomgenError

# A few lines of arrays can couple every state to every other. Each entry of the Jacobian is an
# expression of its own, of about a hundred bytes, so more than this would take gigabytes.
MAX_JACOBIAN_ENTRIES = 10_000_000
_ROWS_COUNTED = 50  # to estimate those entries; counting a row can walk all of the formulas


def check_replaced(quantities: Quantities) -> list[str]:
    """Refuse an input or a value that would cut a feedback; note the rules that give way."""
    described = quantities.described
    notices = []
    for name in dict.fromkeys([*quantities.inputs, *quantities.overrides]):
        is_input = name in quantities.inputs
        if name in described.structural:
            raise RomgenError(
                f"{name} sets the length of a sum or a shift, so it cannot be an input or be "
                "given a value. Change it in the file."
            )
        if name in described.rules:
            if name in quantities.state_dependent and name not in quantities.time_dependent:
                raise RomgenError(
                    f"{name} is computed from the states, so it cannot be an input or be "
                    "given a value. Choose one of the parameters in its formula."
                )
            replacement = "the input" if is_input else "the value given"
            notices.append(f"The formula for {name} is replaced by {replacement}.")
        elif is_input and name in described.not_inputs:
            raise RomgenError(
                f"{name} cannot be an input: {described.not_inputs[name]}. Choose another."
            )
        elif is_input and name in described.rates:
            if quantities.is_driven(name):
                raise RomgenError(
                    f"{name} is a state, so it cannot be an input. Choose a parameter or a "
                    "boundary species; `romgen inspect` ranks them."
                )
            notices.append(f"{name} is the input, so it is not a state.")
    return notices


def check_events(quantities: Quantities, ignore_events: bool) -> list[str]:
    """Refuse events, unless time triggers them and they are to be ignored; then note them."""
    described = quantities.described
    if not described.triggers:
        return []
    for event, trigger in described.triggers.items():
        if states := sorted(quantities.state_dependent.intersection(names_in(trigger))):
            raise RomgenError(
                f"The model has an event ({event}) triggered by its state "
                f"({short_list(states)}). Such events are not supported, since the equations "
                "must be smooth. Remove it, or write the switch as a steep sigmoid."
            )
    events = short_list(described.triggers)
    targets = dict.fromkeys(name for names in described.targets.values() for name in names)
    if ignore_events:
        return [f"Events triggered by time are ignored ({events}); they set {short_list(targets)}."]
    remedy = "Leave them out with --ignore-events (ignore_events=True)"
    if constants := [name for name in targets if name not in described.rates]:
        remedy += f", and name what they set as the input ({short_list(constants)})"
    raise RomgenError(
        f"The model has events triggered by time ({events}), and events are not supported. "
        f"{remedy}."
    )


def check_autonomous(quantities: Quantities, rhs: casadi.SX) -> None:
    """Refuse a right-hand side that depends on time, and name the quantities that bring it in."""
    if TIME not in names_in(rhs):
        return
    rates = quantities.described.rates
    affected = [name for k, name in enumerate(quantities.states) if TIME in names_in(rhs[k])]
    needed = reachable(names_in(column(rates[name] for name in affected)), quantities.kept_uses)
    with_time_in_rate = [name for name in affected if TIME in names_in(rates[name])]
    constraints = quantities.described.constraints
    driven = [name for name in with_time_in_rate if quantities.is_driven(name)]
    driven += [name for name in constraints if name in needed and TIME in quantities.uses[name]]
    if driven:
        raise RomgenError(
            f"The equation for {short_list(driven)} depends on time explicitly, which is not "
            "supported. Replace the function of time by a parameter, and make it the input."
        )
    sources = [
        name for name in quantities.rules if name in needed and TIME in quantities.uses[name]
    ]
    sources += with_time_in_rate
    raise RomgenError(
        f"The model depends on time explicitly, through {short_list(sources)}. Name each such "
        f"quantity as an input, which replaces its formula: --input {sources[0]}=LOW:HIGH "
        f"(inputs=[{sources[0]!r}]). Or hold it constant with --set {sources[0]}=VALUE."
    )


def check_size(rhs: casadi.SX) -> None:
    """Refuse a right-hand side whose Jacobian would exhaust the memory."""
    n_states = rhs.numel()
    if n_states**2 <= MAX_JACOBIAN_ENTRIES:
        return
    rows = np.random.default_rng(0).choice(n_states, _ROWS_COUNTED, replace=False)
    counts = sorted(len(casadi.symvar(rhs[row])) for row in rows.tolist())
    entries_per_row = np.mean(counts[:-1])  # less the fullest row, which may be the only such one
    if n_states * entries_per_row > MAX_JACOBIAN_ENTRIES:
        raise RomgenError(
            f"The model has {n_states:,} states, and each depends on about {entries_per_row:,.0f} "
            f"of them, which passes the limit of {MAX_JACOBIAN_ENTRIES:,} entries in the Jacobian. "
            "Use smaller arrays, or make a sum that many equations share into a fast state."
        )


def check_values(quantities: Quantities, outputs: list[str]) -> None:
    """Refuse a missing value that the equations or the outputs need, and a volume of zero."""
    described = quantities.described
    needed = quantities.needed(outputs)
    for name, value in quantities.values.items():
        if name in needed and name not in quantities.rules:
            varies = name in described.rates or name in quantities.inputs
            if math.isnan(value) or (varies and math.isinf(value)):
                raise RomgenError(
                    f"{name} has no finite value at the start. Give one with "
                    f"--set {name}=VALUE (parameters={{{name!r}: ...}})."
                )
    for name in quantities.states:
        volume = described.volumes.get(name)
        if volume is not None and quantities.values[volume] == 0:
            raise RomgenError(f"{volume} has size 0. Give a size with --set {volume}=VALUE.")


def initial_assignment_notices(quantities: Quantities) -> list[str]:
    """A notice of the constants whose initial formulas use an input."""
    described = quantities.described
    constants = []
    for name, formula in described.initial.items():
        if name not in quantities.replaced and name not in described.rates:
            used = set(names_in(formula)) - {described.volumes.get(name)}
            if used.intersection(quantities.inputs):
                constants.append(name)
    if not constants:
        return []
    return [
        f"An initial assignment computes {short_list(constants)} from the input. It uses the "
        "nominal value, and does not follow the input in time."
    ]
