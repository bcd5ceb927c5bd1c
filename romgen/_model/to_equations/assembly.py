"""A file's formulas, put into one another to give dx/dt = F(x, u) and y = G(x, u)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np
from casadi import SX

from romgen._model.algebraic import solution_of
from romgen._model.definition import Definition, Remake
from romgen._model.description import TIME, column, names_in
from romgen._model.to_equations import checks
from romgen._model.to_equations.quantities import Quantities
from romgen._ode import SymbolicEquations
from romgen._support import interruptible
from surrogates import RomgenError


@interruptible()
def assemble_definition(
    quantities: Quantities, outputs: Sequence[str] | None, ignore_events: bool, remake: Remake
) -> Definition:
    """Check the choices and write the equations."""
    described = quantities.described
    notices = checks.check_replaced(quantities) + checks.check_events(quantities, ignore_events)
    x = SX.sym("(x)", len(quantities.states))
    u = SX.sym("(u)", len(quantities.inputs))
    inputs = dict(zip(quantities.inputs, _entries(u), strict=True))
    formulas, rhs = _formulas(quantities, x, inputs)
    checks.check_autonomous(quantities, rhs)
    checks.check_size(rhs)

    if outputs is None:
        outputs = _default_outputs(quantities, formulas)
    if not outputs:
        raise RomgenError("The list of outputs is empty. Name one, or leave it out for all.")
    keys = described.keys(outputs, "output")
    checks.check_values(quantities, keys)
    for key in keys:
        if key in quantities.time_dependent and TIME in names_in(formulas[key]):
            raise RomgenError(f"The output {key} depends on time explicitly. Choose another.")

    notices += [
        notice for name, notice in described.assumptions.items() if name not in quantities.overrides
    ]
    notices += checks.initial_assignment_notices(quantities)
    return Definition(
        name=described.name,
        equations=SymbolicEquations(x, u, rhs, column(formulas[key] for key in keys)),
        states=_initial_state(quantities),
        inputs={name: quantities.values[key] for key, name in quantities.spelling.items()},
        outputs=list(outputs),
        parameters=_candidate_inputs(quantities, x),
        quantities=frozenset(described.initial | described.rules),
        remake=remake,
        notices=tuple(notices),
        ignores_case=described.ignores_case,
        units=described.units,
        time_unit=described.time_unit,
    )


def _entries(vector: SX) -> list[SX]:
    return casadi.vertsplit(vector) if vector.numel() else []


def _initial_state(quantities: Quantities) -> dict[str, float]:
    values = quantities.values
    states = {}
    for name in quantities.states:
        if quantities.is_amount(name):
            volume = quantities.described.volumes[name]
            states[f"amount({name})"] = values[name] * values[volume]
        else:
            states[name] = values[name]
    return states


def _formulas(quantities: Quantities, x: SX, inputs: Mapping[str, SX]) -> tuple[dict[str, SX], SX]:
    """Every quantity, and the right-hand side, in terms of the states, the inputs and time."""
    described = quantities.described
    values = quantities.values
    definitions = {name: values[name] for name in described.initial | described.rules}
    definitions |= quantities.rules
    definitions |= dict(zip(quantities.states, _entries(x), strict=True))
    rates = {name: described.rates[name] for name in quantities.states}
    varying = {*quantities.rules, *quantities.states, *inputs, *described.constraints}
    for name, volume in described.volumes.items():
        # A concentration's state is its amount over a reference: the volume at the start, or 1.
        reference = 1.0 if name in rates and quantities.is_amount(name) else values[volume]
        if volume in varying:
            definitions[name] = definitions[name] * (reference / described.symbol(volume))
        if name in rates:
            rates[name] = rates[name] / reference
    definitions |= inputs
    if described.constraints:
        formulas = _solved_formulas(quantities, definitions, x, inputs)
    else:
        formulas = described.resolved(definitions)
    symbols = column(described.symbol(name) for name in formulas)
    rhs = casadi.substitute(column(rates.values()), symbols, column(formulas.values()))
    return formulas, rhs


def _solved_formulas(
    quantities: Quantities, definitions: Mapping[str, Any], x: SX, inputs: Mapping[str, SX]
) -> dict[str, SX]:
    """Every quantity, with the constraints solved for those that they determine."""
    described = quantities.described
    values = quantities.values
    names = list(described.constraints)
    z, g, formulas = described.constraints_under(definitions)
    known = column([x, *inputs.values(), described.symbol(TIME)])
    start = [*_initial_state(quantities).values(), *(values[name] for name in inputs), 0.0]
    guess = np.array([values[name] for name in names])
    solution = solution_of(g, z, known, np.array(start), guess, names)
    # The solution goes in last, since `resolved` turns a call of a solver into NaN.
    solved = casadi.substitute(column([z, *formulas.values()]), z, solution)
    return dict(zip([*names, *formulas], _entries(solved), strict=True))


def _default_outputs(quantities: Quantities, formulas: Mapping[str, SX]) -> list[str]:
    """The states, or without any, every quantity that can be an output."""
    described = quantities.described
    return quantities.states or [
        name
        for name in described.rules | described.initial
        if math.isfinite(quantities.values[name]) and TIME not in names_in(formulas[name])
    ]


def _candidate_inputs(quantities: Quantities, x: SX) -> dict[str, float]:
    """The inputs, and the constants that can all be inputs at once, with their values."""
    described = quantities.described
    values = quantities.values
    barred = {*described.rates, *described.not_inputs, *described.structural, *quantities.inputs}
    constants = [
        name for name in described.initial if name not in barred and math.isfinite(values[name])
    ]

    def autonomous(accepted: list[str], group: list[str]) -> list[str]:
        """`accepted`, and those of `group` that switch no function of time back on."""
        free = {name: SX.sym("(input)") for name in accepted + group}
        _, rhs = _formulas(quantities, x, free)
        if TIME not in names_in(rhs):
            return accepted + group
        if len(group) == 1:
            return accepted
        half = len(group) // 2
        return autonomous(autonomous(accepted, group[:half]), group[half:])

    if TIME in quantities.needed():
        candidates = set(autonomous(quantities.inputs, constants))
    else:
        candidates = {*quantities.inputs, *constants}
    return {
        quantities.spelling.get(name, name): values[name]
        for name in described.initial | described.rules
        if name in candidates
    }
