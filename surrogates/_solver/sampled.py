"""The surrogate over one sampling interval with the input held, x⁺ = F(x, u), and F's Jacobians.

S = ∂x(t)/∂(x, w) obeys the variational equation along the step's trajectory,

    dS/dt = ∂f/∂x S + [0, ∂f/∂w],    S(0) = [I, 0],

which is solved by Radau collocation. That is stable however stiff the lags are.
"""

import functools
import math
from typing import Any

import numpy as np

from surrogates._arguments.arrays import real_number
from surrogates._arguments.signals import Signal
from surrogates._errors import ArgumentError
from surrogates._parts import Parts
from surrogates._solver.simulation import run_states, warn_of_exit, warn_outside_range
from surrogates._solver.stepping import evaluate_rows
from surrogates._solver.tolerance import Tolerance

STEP_TOLERANCE = Tolerance(1e-10)  # of the trajectory: well below the next
_JACOBIAN_CHANGE = 1e-7  # on halving the intervals; the error is then about a hundredth of this
_RADAU_STAGES = 4  # for order seven
_RADIANS_PER_INTERVAL = 3  # at first: a coarser mesh would damp an oscillation out unnoticed
_LIFETIMES = 20  # time constants, after which an oscillation has died out
_MAX_INTERVALS = 20_000  # bounds the memory of the Jacobians along the step


def check_interval(dt: Any) -> float:
    """`dt` as a sampling interval."""
    interval = real_number(dt, "dt")
    if interval <= 0:
        raise ArgumentError(f"dt is {interval:g}. Give a positive time.")
    return interval


def held_signal(knots: np.ndarray, u: np.ndarray) -> Signal:
    """One constant value for each input."""
    values = np.tile(u, (len(knots), 1))
    return Signal(knots, np.stack([values[1:], np.zeros_like(values[1:])], axis=1), values)


def graded_times(dt: float, rate: float, count: int) -> np.ndarray:
    """`count` intervals from 0 to dt, which grow as the transient of a pole at −rate dies out."""
    times = np.expm1(np.linspace(0, math.log1p(dt * rate), count + 1))
    return times * (dt / times[-1])


def next_states(
    parts: Parts, states: np.ndarray, u: np.ndarray, dt: float, extrapolate: bool
) -> np.ndarray:
    """F at rows of the state and the input: (n_points, n_states)."""
    warn_outside_range(parts, u)
    after = np.empty(states.shape)
    first_exit = math.inf
    for row, (state, held) in enumerate(zip(states, u, strict=True)):
        signal = held_signal(np.array([0, dt]), held)
        path, exit_time = run_states(parts, signal, state, STEP_TOLERANCE, extrapolate)
        after[row] = path[-1]
        first_exit = min(first_exit, exit_time)
    warn_of_exit(first_exit)
    return after


@functools.cache
def _radau_rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes c of Radau IIA, and the matrix that integrates from 0 to each of them."""
    roots = np.polynomial.legendre.legroots([0] * (_RADAU_STAGES - 1) + [-1, 1])
    nodes = np.append((roots[:-1] + 1) / 2, 1.0)
    orders = np.arange(1, _RADAU_STAGES + 1)
    integrals = nodes[:, None] ** orders / orders
    return nodes, integrals @ np.linalg.inv(nodes[:, None] ** (orders - 1))


def _sensitivity_on_mesh(
    parts: Parts, state: np.ndarray, u: np.ndarray, mesh: np.ndarray, extrapolate: bool
) -> tuple[np.ndarray, float]:
    """S at the end of the mesh, and when the trajectory left the region."""
    n = len(state)
    nodes, integration = _radau_rule()
    widths = np.diff(mesh)
    signal = held_signal(np.append(0, mesh[:-1, None] + np.outer(widths, nodes)), u)
    path, exit_time = run_states(parts, signal, state, STEP_TOLERANCE, extrapolate)
    points = np.hstack([path, parts.scaled_input(signal.values)])[1:]
    columns = [evaluate_rows(slope, points) for slope in parts.dynamics.rates.gradient]
    jacobians = np.stack(columns, axis=-1).reshape(len(widths), len(nodes), n, -1)

    sensitivity = np.eye(n, len(columns))
    identity = np.eye(len(nodes) * n)
    for h, jacobian in zip(widths, jacobians, strict=True):
        # S_i = S + h Σ_j integration_ij (∂f/∂x_j S_j + [0, ∂f/∂w_j]), at each node i.
        weighted = np.einsum("ij,jab->iajb", h * integration, jacobian)
        matrix = identity - weighted[..., :n].reshape(identity.shape)
        known = np.tile(sensitivity, (len(nodes), 1))
        known[:, n:] += weighted[..., n:].sum(axis=2).reshape(len(known), -1)
        sensitivity = np.linalg.solve(matrix, known)[-n:]
    return sensitivity, exit_time


def _coarsest_mesh(parts: Parts, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Graded times for the fastest transient, and the parts that oscillations need between them."""
    poles = parts.dynamics.poles
    count = math.ceil(math.log1p(dt * parts.fastest_rate))
    times = graded_times(dt, parts.fastest_rate, count)
    is_alive = np.outer(times[:-1], -poles.real) < _LIFETIMES
    radians = np.diff(times) * np.where(is_alive, np.abs(poles.imag), 0).max(axis=1)
    return times, 1 + np.floor(radians / _RADIANS_PER_INTERVAL)


def _sensitivity(
    parts: Parts, state: np.ndarray, u: np.ndarray, dt: float, extrapolate: bool
) -> tuple[np.ndarray, float]:
    """`_sensitivity_on_mesh`, on meshes that are refined until it no longer changes."""
    times, divisions = _coarsest_mesh(parts, dt)
    coarse = np.full((1, 1), np.inf)
    while divisions.sum() <= _MAX_INTERVALS:
        positions = np.append(0, np.cumsum(divisions))
        mesh = np.interp(np.arange(positions[-1] + 1), positions, times)
        fine, exit_time = _sensitivity_on_mesh(parts, state, u, mesh, extrapolate)
        if np.abs(fine - coarse).max() <= _JACOBIAN_CHANGE * max(1, np.abs(fine).max()):
            return fine, exit_time
        coarse = fine
        divisions = 2 * divisions
    raise ArgumentError(
        f"dt is {dt:g}, which spans too many oscillations for the step's Jacobians. "
        "Take shorter steps, and multiply their Jacobians."
    )


def next_state_jacobians(
    parts: Parts, states: np.ndarray, u: np.ndarray, dt: float, extrapolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """∂F/∂x and ∂F/∂u at each row: (n_points, n_states, n_states) and (…, n_inputs)."""
    warn_outside_range(parts, u)
    n = states.shape[1]
    jacobians = np.empty((len(states), n, n + u.shape[1]))
    first_exit = math.inf
    for row, (state, held) in enumerate(zip(states, u, strict=True)):
        jacobians[row], exit_time = _sensitivity(parts, state, held, dt, extrapolate)
        first_exit = min(first_exit, exit_time)
    warn_of_exit(first_exit)
    return jacobians[..., :n], jacobians[..., n:] / parts.input_scale
