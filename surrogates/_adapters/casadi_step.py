"""The sampled-time step as one CasADi expression, which an optimiser can differentiate cheaply.

The step is a fixed number of substeps, by the classical Runge-Kutta formula or by Rodas. The
cheapest choice is taken that agrees with the runtime at trial points in the region.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from surrogates._adapters.casadi import casadi_rates
from surrogates._adapters.optional import optional_library
from surrogates._errors import ArgumentError, OutOfRangeError
from surrogates._parts import Parts
from surrogates._solver.sampled import STEP_TOLERANCE, graded_times, held_signal
from surrogates._solver.simulation import run_states
from surrogates._solver.steppers import (
    RODAS_COUPLING,
    RODAS_GAMMA,
    RODAS_STAGES,
    STABLE_STEP,
)

_TRIAL_POINTS = 48
_TRIAL_LEVEL = 0.9  # a step from nearer the boundary often leaves the region
_SMALLEST_TRIAL = 1e-3  # of the region and the input range: over a long step few others stay inside
_MORE_SUBSTEPS = 1.3  # from one choice to the next
_MAX_INSTRUCTIONS = 2_000_000  # an optimiser's Hessian of a longer expression takes gigabytes


def _combination(weights: np.ndarray, vectors: list[Any]) -> Any:
    return sum(weight * vector for weight, vector in zip(weights.tolist(), vectors, strict=False))


def _explicit_substep(rates: Any, x: Any, u: Any, h: Any) -> Any:
    """The classical formula, of fourth order."""
    first = rates(x, u)
    second = rates(x + h / 2 * first, u)
    third = rates(x + h / 2 * second, u)
    fourth = rates(x + h * third, u)
    return x + h / 6 * (first + 2 * (second + third) + fourth)


def _implicit_substep(rates: Any, x: Any, u: Any, h: Any) -> Any:
    """Rodas, with the exact Jacobian. An expression cannot pivot, so the solves are by QR."""
    casadi = optional_library("casadi")
    matrix = casadi.SX.eye(x.numel()) / (RODAS_GAMMA * h) - casadi.jacobian(rates(x, u), x)
    orthogonal, triangular = casadi.qr(matrix)
    stages: list[Any] = []
    for weights, coupling in zip(RODAS_STAGES, RODAS_COUPLING, strict=True):
        trial = x + _combination(weights, stages)
        known = rates(trial, u) + _combination(coupling, stages) / h
        stages.append(casadi.solve(triangular, orthogonal.T @ known))
    return trial + stages[-1]


def _trial_steps(parts: Parts, dt: float, tolerance: float) -> list[np.ndarray]:
    """States, inputs, and the runtime's next states, one column for each step that stays inside."""
    random = np.random.default_rng(0)
    low, high = parts.input_range.T
    small = np.geomspace(1, _SMALLEST_TRIAL, _TRIAL_POINTS // 4)
    reference = STEP_TOLERANCE._replace(of_state=min(STEP_TOLERANCE.of_state, tolerance / 100))
    steps = []
    for size in np.append(np.ones(_TRIAL_POINTS - len(small)), small):
        state = random.uniform(-1, 1, parts.dynamics.n_states)
        state *= size * _TRIAL_LEVEL / np.maximum(1, parts.region.level(state))
        u = parts.nominal + size * (random.uniform(low, high) - parts.nominal)
        signal = held_signal(np.array([0, dt]), u)
        try:
            path, _ = run_states(parts, signal, state, reference)
        except OutOfRangeError:
            continue
        steps.append((state, u, path[-1]))
    if not steps:
        raise ArgumentError(f"Every step of dt = {dt:g} leaves the region. Give a shorter one.")
    return [np.column_stack(columns) for columns in zip(*steps, strict=True)]


def _substep_counts(fewest: int, substep: Any) -> Iterator[int]:
    count = fewest
    while count * substep.n_instructions() <= _MAX_INSTRUCTIONS:
        yield count
        count = math.ceil(_MORE_SUBSTEPS * count)


def casadi_step_function(parts: Parts, dt: float, tolerance: float) -> Any:
    """The function (state, u) ↦ the state after dt."""
    casadi = optional_library("casadi")
    rates = casadi_rates(parts)
    x = casadi.SX.sym("state", parts.dynamics.n_states)
    u = casadi.SX.sym("u", len(parts.nominal))
    h = casadi.SX.sym("h")
    explicit = casadi.Function("substep", [x, u, h], [_explicit_substep(rates, x, u, h)])
    implicit = casadi.Function("substep", [x, u, h], [_implicit_substep(rates, x, u, h)])

    fewest_stable = math.ceil(dt * parts.fastest_rate / STABLE_STEP)
    choices = [(explicit, np.full(n, dt / n)) for n in _substep_counts(fewest_stable, explicit)]
    for count in _substep_counts(1, implicit):
        choices.append((implicit, np.diff(graded_times(dt, parts.fastest_rate, count))))
    choices.sort(key=lambda choice: choice[0].n_instructions() * len(choice[1]))

    def advanced(substep: Any, lengths: np.ndarray, state: Any, held: Any) -> Any:
        for length in lengths.tolist():
            state = substep(state, held, length)
        return state

    states, inputs, expected = _trial_steps(parts, dt, tolerance)
    for substep, lengths in choices:
        found = advanced(substep, lengths, states, casadi.DM(inputs)).full()
        if np.all(np.abs(found - expected) <= tolerance * np.maximum(1, np.abs(expected))):
            after = advanced(substep, lengths, x, u)
            return casadi.Function("step", [x, u], [after], ["state", "u"], ["next"])
    raise ArgumentError(
        f"A step of dt = {dt:g} would take over {_MAX_INSTRUCTIONS:,} operations to be within "
        f"{tolerance:g}. Give a shorter dt, or a larger tolerance."
    )
