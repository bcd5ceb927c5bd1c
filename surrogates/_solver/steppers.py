"""The integration loop: Dormand-Prince 5(4), and Rodas 4(3) for steps too long to be explicit.

A wide band brings lags that are far faster than most of a run. The explicit formula is stable only
for steps of about their time constant. The linearly implicit one takes longer steps, at a price.
"""

import math
from typing import Any

import numpy as np

from surrogates._parts import EDGE_LEVEL
from surrogates._solver.kernel import expand

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

# Hairer and Wanner's Rodas, in the form that needs no product with the Jacobian:
#     (1 / (γh) − J) k_i = f(t + c_i h, x + Σ a_ij k_j) + Σ C_ij k_j / h + d_i h ∂f/∂t
RODAS_GAMMA = 0.25
_RODAS_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_RODAS_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
RODAS_STAGES = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1],
    ]
)
RODAS_COUPLING = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)
_DIFFERENCE = 1e-7  # the step for the Jacobian: states are of order one

STABLE_STEP = 2.0  # over the fastest rate: within the explicit formula's stability region
_PATIENCE = 1e4  # steps for each piece and each stable step, beyond which a run has run away
_CREEP = 1.3  # how the wanted step grows while stability holds the explicit one back
_OVERSHOOT = 20.0  # the error that a step far out of the region is given, which halves the step
_SHORTEST_STEP = 1e-14  # of the stable step: only a solution that blows up needs a shorter one

# The rows of `work`. Those from 1 to 6 hold the stages.
_SLOPE = 0
_NEW_SLOPE = 6
_TRIAL = 7
_STATE = 8
_DRIFT = 9
_PIVOTS = 10
_MATRIX = 11


def work_space(n_states: int) -> np.ndarray:
    """The array that `advance` works in."""
    return np.zeros((_MATRIX + n_states, n_states))


def rates_at(rates: Any, piece: np.ndarray, s: float, state: np.ndarray, out: np.ndarray) -> None:
    """The state's derivative at the fraction s of one piece of the scaled input."""
    slots = rates[-1]
    n = len(state)
    for i in range(n):
        slots[1 + i] = state[i]
    for i in range(piece.shape[1]):
        value = 0.0
        for power in range(len(piece) - 1, -1, -1):
            value = value * s + piece[power, i]
        slots[1 + n + i] = value
    expand(rates, n + piece.shape[1], out)


def input_jumps(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the input jumps between two pieces. If not, the last slope is also the next one."""
    for i in range(after.shape[1]):
        gap = after[0, i]
        for power in range(len(before)):
            gap -= before[power, i]
        if not abs(gap) <= 1e-14 * abs(after[0, i]):
            return True
    return False


def region_level(normals: np.ndarray, state: np.ndarray) -> float:
    """`Region.level`, in loops."""
    highest = 0.0
    for face in range(len(normals)):
        level = 0.0
        for axis in range(normals.shape[1]):
            level += normals[face, axis] * state[axis]
        highest = max(highest, level)
    return highest


def squared_size(work: np.ndarray) -> float:
    """What a step's error is relative to: the state before it and after it."""
    size = 1e-24
    for i in range(work.shape[1]):
        size += work[_STATE, i] ** 2 + min(work[_TRIAL, i] ** 2, 1.0)
    return size


def explicit_step(
    rates: Any, piece: np.ndarray, s: float, ds: float, h: float, work: np.ndarray
) -> float:
    """Try a step of length h, which is the fraction ds of the piece, and return its relative error.

    It begins at the state and the slope in `work`, and leaves the trial state and its slope there.
    """
    n = work.shape[1]
    for stage in range(1, 7):
        for i in range(n):
            total = 0.0
            for j in range(stage):
                total += _STAGES[stage, j] * work[j, i]
            work[_TRIAL, i] = work[_STATE, i] + h * total
        rates_at(rates, piece, s + _NODES[stage] * ds, work[_TRIAL], work[stage])
    squares = 0.0
    for i in range(n):
        total = 0.0
        for j in range(7):
            total += _ERROR[j] * work[j, i]
        squares += total * total
    return h * math.sqrt(squares / squared_size(work))


def factorise_in_place(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """LU with partial pivoting. The loops do not allocate, which rules out LAPACK."""
    n = len(pivots)
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        pivots[k] = pivot
        for j in range(n):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for i in range(k + 1, n):
            matrix[i, k] /= matrix[k, k]
            for j in range(k + 1, n):
                matrix[i, j] -= matrix[i, k] * matrix[k, j]


def solve_in_place(matrix: np.ndarray, pivots: np.ndarray, vector: np.ndarray) -> None:
    """Solve with the factors of `factorise_in_place`."""
    n = len(pivots)
    for i in range(n):
        pivot = int(pivots[i])
        vector[i], vector[pivot] = vector[pivot], vector[i]
        for j in range(i):
            vector[i] -= matrix[i, j] * vector[j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]


def linearise_step(
    rates: Any, piece: np.ndarray, s: float, ds: float, h: float, work: np.ndarray
) -> None:
    """Leave 1 / (γh) − J and h ∂f/∂t in `work`, by differences."""
    n = work.shape[1]
    trial = work[_TRIAL]
    moved = work[_DRIFT]
    for j in range(n + 1):  # the last pass moves the time, and no state
        for i in range(n):
            trial[i] = work[_STATE, i] + (_DIFFERENCE if i == j else 0.0)
        rates_at(rates, piece, s + _DIFFERENCE if j == n else s, trial, moved)
        for i in range(n):
            slope = (moved[i] - work[_SLOPE, i]) / _DIFFERENCE
            if j < n:
                work[_MATRIX + i, j] = -slope
            else:
                work[_DRIFT, i] = ds * slope
    for i in range(n):
        work[_MATRIX + i, i] += 1 / (RODAS_GAMMA * h)


def implicit_step(
    rates: Any, piece: np.ndarray, s: float, ds: float, h: float, work: np.ndarray
) -> float:
    """`explicit_step` by Rodas. Its last stage is also the estimate of the error."""
    n = work.shape[1]
    trial = work[_TRIAL]
    matrix = work[_MATRIX:]
    linearise_step(rates, piece, s, ds, h, work)
    factorise_in_place(matrix, work[_PIVOTS])
    for stage in range(6):
        k = work[1 + stage]
        for i in range(n):
            k[i] = work[_SLOPE, i]
            trial[i] = work[_STATE, i]
            for j in range(stage):
                trial[i] += RODAS_STAGES[stage, j] * work[1 + j, i]
        if stage:
            rates_at(rates, piece, s + _RODAS_NODES[stage] * ds, trial, k)
        for i in range(n):
            k[i] += _RODAS_TIME[stage] * work[_DRIFT, i]
            for j in range(stage):
                k[i] += RODAS_COUPLING[stage, j] * work[1 + j, i] / h
        solve_in_place(matrix, work[_PIVOTS], k)
    squares = 0.0
    for i in range(n):
        trial[i] += work[6, i]
        squares += work[6, i] ** 2
    rates_at(rates, piece, s + ds, trial, work[_NEW_SLOPE])
    return math.sqrt(squares / squared_size(work))


def advance(
    rates: Any,
    normals: np.ndarray,
    knots: np.ndarray,
    pieces: np.ndarray,
    tolerance: float,
    stable: float,
    most_steps: float,
    states: np.ndarray,
    work: np.ndarray,
) -> tuple[float, int]:
    """Fill states[1:] from states[0], ending a step at every knot.

    No explicit step is longer than `stable`. Returns infinity, or the time at which the state left
    the region; and the number of evaluations. Equations that take more than `most_steps`, or far
    more steps than there are pieces and `stable` spans, have run away too.
    """
    n = work.shape[1]
    state = work[_STATE]
    worthwhile = stable * (1.5 + n / 5)  # the explicit steps that one implicit step costs
    h = stable / 4
    steps = 0
    evaluations = 0
    for i in range(n):
        state[i] = states[0, i]
    for k in range(len(pieces)):
        piece = pieces[k]
        width = knots[k + 1] - knots[k]
        s = 0.0
        if k == 0 or input_jumps(pieces[k - 1], piece):
            rates_at(rates, piece, 0.0, state, work[_SLOPE])
        while s < 1:
            remaining = (1 - s) * width
            is_implicit = min(h, remaining) > worthwhile
            step = h if is_implicit else min(h, stable)
            last = step * 1.01 >= remaining
            ds = 1 - s if last else step / width
            if is_implicit:
                error = implicit_step(rates, piece, s, ds, ds * width, work) / tolerance
            else:
                error = explicit_step(rates, piece, s, ds, ds * width, work) / tolerance
            evaluations += 7 + n if is_implicit else 6
            level = region_level(normals, work[_TRIAL])
            if error <= 1 and level > EDGE_LEVEL:  # or the time of the exit would be far too late
                error = _OVERSHOOT
            if error <= 1:
                s = 1.0 if last else s + ds
                for i in range(n):
                    state[i] = work[_TRIAL, i]
                    work[_SLOPE, i] = work[_NEW_SLOPE, i]
                if level > 1:
                    return knots[k] + s * width, evaluations
            if last and error <= 1:  # a step cut short by a knot says little of the next
                continue
            growth = min(5.0, 0.9 * (error + 1e-30) ** -0.2) if error < 1e4 else 0.1
            # While stability holds the explicit step back, h creeps up to try an implicit one.
            is_held_back = error <= 1 and step < h
            h = h * _CREEP if is_held_back and growth > 1 else ds * width * growth
            steps += 1
            due = 10 + k + (knots[k] - knots[0] + s * width) / stable
            if steps > min(most_steps, _PATIENCE * due) or h < _SHORTEST_STEP * stable:
                return knots[k] + s * width, evaluations
        for i in range(n):
            states[k + 1, i] = state[i]
    return math.inf, evaluations
