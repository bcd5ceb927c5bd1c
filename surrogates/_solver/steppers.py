"""One step: Tsitouras 5(4), or Rodas 4(3) for a step that is too long to be explicit.

A wide band brings lags that are far faster than most of a run. The explicit formula is stable only
for steps of about their time constant. The linearly implicit one takes longer steps, at a price.

A run's numbers are in three arrays: `work` has vectors like the state, `piece` the scaled input as
a cubic in s from 0 to 1, and `step` the step's place in that piece and what came of it.

A formula comes in the parts that lie between its evaluations of the rates, so that several runs can
share each evaluation. A part leaves the state at which the rates are wanted next in the row TRIAL.
"""

from typing import Any

import numpy as np

from surrogates._solver.kernel import expand_alone, multiply_add

# Tsitouras's pair, whose last stage is the next step's first.
EXPLICIT_NODES = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
_STAGES = np.zeros((7, 6))
_STAGES[np.tril_indices(7, -1)] = [
    *(0.161,),
    *(-0.008480655492356989, 0.335480655492357),
    *(2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    *(5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    *(5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401),
    -0.028269050394068383,
    *(0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081),
    2.324710524099774,
]
_ERROR = np.array(
    [
        *(-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995),
        *(-0.1447110071732629, 0.5823571654525552, -0.45808210592918697, 1 / 66),
    ]
)
# What its interpolant adds to the cubic through both ends, times θ²(1 − θ)².
_QUARTIC = np.array(
    [
        *(-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902),
        *(47.37952196281928, -34.87065786149661, 2.5),
    ]
)

# Hairer and Wanner's Rodas, in the form that needs no product with the Jacobian:
#     (1 / (γh) − J) k_i = f(t + c_i h, x + Σ a_ij k_j) + Σ C_ij k_j / h + d_i h ∂f/∂t
RODAS_GAMMA = 0.25
RODAS_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
RODAS_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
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
_RODAS_DENSE = np.array(
    [
        [
            10.12623508344586,
            -7.487995877610167,
            -34.80091861555747,
            -7.992771707568823,
            1.025137723295662,
        ],
        [
            -0.6762803392801253,
            6.087714651680015,
            16.43084320892478,
            24.76722511418386,
            -6.594389125716872,
        ],
    ]
)
_DEFECT_POINTS = (0.25, 0.75)  # not the middle, where a fast lag's error changes its sign
JACOBIAN_STEP = 1e-7  # for its differences: states are of order one
STABLE_STEP = 2.0  # over the fastest rate: within the explicit formula's stability region

# The rows of `work`. Those from 1 to 6 hold the stages.
SLOPE = 0
NEW_SLOPE = 6
TRIAL = 7
STATE = 8
DRIFT = 9
_PIVOTS = 10
# With θ from 0 to 1 in a step, and a, b and c in the three rows from this one, the state is
#     STATE + θ (TRIAL − STATE + (1 − θ) (a + θ (b + (1 − θ) c)))
_BULGE = 11
_MATRIX = 14

PIECE_ORDER = 4  # the rows of `piece`

# The entries of `step`. Sizes are Euclidean norms.
START = 0  # s at the start
FRACTION = 1  # how much s grows
LENGTH = 2  # how much the time grows
ERROR = 3
SIZE = 4  # of the state before the step and after it
MOTION = 5  # how far the state moves
LEVEL = 6  # of the trial state in the region


def lane_shapes(n_states: int, n_inputs: int) -> tuple[tuple[int, ...], ...]:
    """The shapes of `piece`, `step` and `work`."""
    return (PIECE_ORDER, n_inputs), (LEVEL + 1,), (_MATRIX + n_states, n_states)


def input_value(piece: np.ndarray, i: int, s: float) -> float:
    """One input at the fraction s of the piece."""
    value = multiply_add(s, piece[3, i], piece[2, i])
    return multiply_add(s, multiply_add(s, value, piece[1, i]), piece[0, i])


def rates_at(rates: Any, piece: np.ndarray, s: float, state: np.ndarray, out: np.ndarray) -> None:
    """The state's derivative at the fraction s of the piece. `rates` is a function of a list."""
    out[:] = rates(state.tolist() + [input_value(piece, i, s) for i in range(piece.shape[1])])


def rates_in_loops(
    rates: Any, piece: np.ndarray, s: float, state: np.ndarray, out: np.ndarray
) -> None:
    """`rates_at`, for the compiler. `rates` is a packed polynomial."""
    slots = rates[-1]
    n = len(state)
    for i in range(n):
        slots[1 + i] = state[i]
    for i in range(piece.shape[1]):
        slots[1 + n + i] = input_value(piece, i, s)
    expand_alone(rates, n + piece.shape[1], out)


def region_level(normals: np.ndarray, state: np.ndarray) -> float:
    """`Region.level`, in loops."""
    highest = 0.0
    for face in range(len(normals)):
        level = 0.0
        for i in range(normals.shape[1]):
            level = multiply_add(normals[face, i], state[i], level)
        highest = np.fmax(level, highest)
    return highest


def measure_trial(normals: np.ndarray, step: np.ndarray, work: np.ndarray) -> None:
    """Fill in the step's SIZE, MOTION and LEVEL."""
    size = 1e-24
    motion = 0.0
    for i in range(work.shape[1]):
        before = work[STATE, i]
        after = work[TRIAL, i]
        size += before * before + np.fmin(after * after, 1.0)
        motion += (after - before) * (after - before)
    step[SIZE] = np.sqrt(size)
    step[MOTION] = np.sqrt(motion)
    step[LEVEL] = region_level(normals, work[TRIAL])


def explicit_stage(stage: int, h: float, work: np.ndarray) -> None:
    """The state of a stage from 1 to 6, whose rates belong in the row of that number."""
    for i in range(work.shape[1]):
        total = 0.0
        for j in range(stage):
            total = multiply_add(_STAGES[stage, j], work[j, i], total)
        work[TRIAL, i] = multiply_add(h, total, work[STATE, i])


def explicit_error(h: float, work: np.ndarray) -> float:
    """That of a step whose stages are all done."""
    squares = 0.0
    for i in range(work.shape[1]):
        total = 0.0
        for j in range(7):
            total = multiply_add(_ERROR[j], work[j, i], total)
        squares += total * total
    return h * np.sqrt(squares)


def explicit_interpolant(h: float, work: np.ndarray) -> None:
    """Prepare `interpolate` after an explicit step. Its error is about the step's own estimate."""
    for i in range(work.shape[1]):
        chord = work[TRIAL, i] - work[STATE, i]
        total = 0.0
        for j in range(7):
            total = multiply_add(_QUARTIC[j], work[j, i], total)
        work[_BULGE, i] = h * work[SLOPE, i] - chord
        work[_BULGE + 1, i] = chord - h * work[NEW_SLOPE, i] - work[_BULGE, i]
        work[_BULGE + 2, i] = h * total


def interpolate(work: np.ndarray, theta: float, out: np.ndarray) -> None:
    """The state at the fraction θ of the step."""
    rest = 1 - theta
    for i in range(len(out)):
        bulge = work[_BULGE, i] + theta * (work[_BULGE + 1, i] + rest * work[_BULGE + 2, i])
        out[i] = work[STATE, i] + theta * (work[TRIAL, i] - work[STATE, i] + rest * bulge)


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


def move_for_jacobian(column: int, work: np.ndarray) -> None:
    """The state for one difference, whose rates belong in DRIFT. The last moves the time alone."""
    for i in range(work.shape[1]):
        work[TRIAL, i] = work[STATE, i] + (JACOBIAN_STEP if i == column else 0.0)


def take_difference(column: int, ds: float, work: np.ndarray) -> None:
    """Keep a column of −J or, after the last of them, h ∂f/∂t. ds is the step's part of a piece."""
    for i in range(work.shape[1]):
        slope = (work[DRIFT, i] - work[SLOPE, i]) / JACOBIAN_STEP
        if column < work.shape[1]:
            work[_MATRIX + i, column] = -slope
        else:
            work[DRIFT, i] = ds * slope


def implicit_stage(stage: int, h: float, work: np.ndarray) -> float:
    """Solve for the stage from 0 to 5 whose rates are in the row 1 + stage, and give its size.

    The next state is that of the following stage. After the last it is the step's end, and that
    stage's size is the estimate of the error.
    """
    n = work.shape[1]
    k = work[1 + stage]
    if stage == 0:
        for i in range(n):
            work[_MATRIX + i, i] += 1 / (RODAS_GAMMA * h)
            k[i] = work[SLOPE, i]
        factorise_in_place(work[_MATRIX:], work[_PIVOTS])
    for i in range(n):
        k[i] += RODAS_TIME[stage] * work[DRIFT, i]
        for j in range(stage):
            k[i] += RODAS_COUPLING[stage, j] * work[1 + j, i] / h
    solve_in_place(work[_MATRIX:], work[_PIVOTS], k)
    squares = 0.0
    for i in range(n):
        squares += k[i] ** 2
        if stage == 5:
            work[TRIAL, i] += k[i]
        else:
            work[TRIAL, i] = work[STATE, i]
            for j in range(stage + 1):
                work[TRIAL, i] += RODAS_STAGES[stage + 1, j] * work[1 + j, i]
    return np.sqrt(squares)


def implicit_interpolant(rates: Any, piece: np.ndarray, h: float, work: np.ndarray) -> float:
    """Prepare `interpolate` after an implicit step over a whole piece, and return its error.

    A fast lag is right at the end of a step of any length, so the step's own estimate says nothing
    of it in between. A defect d of the interpolant is an error of (1 / (γh) − J)⁻¹ d.
    """
    n = work.shape[1]
    inner = work[1]
    defect = work[DRIFT]
    for row in range(3):
        for i in range(n):
            work[_BULGE + row, i] = 0.0
            for j in range(5 if row < 2 else 0):
                work[_BULGE + row, i] += _RODAS_DENSE[row, j] * work[1 + j, i]
    worst = 0.0
    for theta in _DEFECT_POINTS:
        interpolate(work, theta, inner)
        rates_at(rates, piece, theta, inner, defect)
        for i in range(n):
            slope = work[TRIAL, i] - work[STATE, i] + (1 - 2 * theta) * work[_BULGE, i]
            defect[i] -= (slope + theta * (2 - 3 * theta) * work[_BULGE + 1, i]) / h
        solve_in_place(work[_MATRIX:], work[_PIVOTS], defect)
        squares = 0.0
        for i in range(n):
            squares += defect[i] ** 2
        worst = max(worst, squares)
    return np.sqrt(worst)
