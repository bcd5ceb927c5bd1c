"""How a simulated run responds to a change b(t) in the rates.

The sensitivity obeys dS/dt = A S + b, where A is the Jacobian along the run. Between two samples A
is taken as constant and b as linear in time, so that with Z = hA

    S(h) = exp(Z) S(0) + h (φ₁(Z) − φ₂(Z)) b(0) + h φ₂(Z) b(h).

The three functions are (2, 3) Padé approximants. Those are of fifth order, so a lightly damped mode
keeps its amplitude, and they vanish at infinity, so a step may be far longer than the fastest lag.

Measured runs are sampled more coarsely, and their input may jump at every sample. There A and b are
taken at the start, the middle and the end of each step, for the Hermite-Simpson rule of order four.
"""

import functools

import numpy as np

from romgen._support import compiled


@compiled
def _march(
    steps: np.ndarray,
    terms: np.ndarray,
    columns: np.ndarray,
    ends: np.ndarray,
    samples: np.ndarray,
    middle: np.ndarray | None,
    out: np.ndarray,
) -> None:
    """With `middle`, which is room for terms, each step has three rows of terms to itself."""
    n = steps.shape[2]
    current = np.zeros((n, len(columns)))
    following = np.zeros((n, len(columns)))
    before = np.zeros(len(columns))
    after = np.zeros(len(columns))
    for p in range(len(columns)):
        after[p] = terms[0, columns[p]]
    done = 0
    for k in range(samples[-1] + 1):
        if k == samples[done]:
            for i in range(n):
                for p in range(len(columns)):
                    out[done, i, p] = current[i, p]
            done += 1
            if done == len(samples):
                return
        if middle is not None:
            for p in range(len(columns)):
                before[p] = terms[3 * k, columns[p]]
                middle[p] = terms[3 * k + 1, columns[p]]
                after[p] = terms[3 * k + 2, columns[p]]
        else:
            before, after = after, before
            for p in range(len(columns)):
                after[p] = terms[k + 1, columns[p]]
        np.dot(steps[k, 0], current, following)
        for i in range(n):
            for j in range(n):
                block = following[i, ends[j] : ends[j + 1]]
                opening = before[ends[j] : ends[j + 1]]
                closing = after[ends[j] : ends[j + 1]]
                of_opening = steps[k, 1, i, j]
                of_closing = steps[k, 2, i, j]
                for p in range(len(block)):
                    block[p] += of_opening * opening[p] + of_closing * closing[p]
                if middle is not None:
                    halfway = middle[ends[j] : ends[j + 1]]
                    of_halfway = steps[k, 3, i, j]
                    for p in range(len(block)):
                        block[p] += of_halfway * halfway[p]
        current, following = following, current


@compiled
def _march_back(steps: np.ndarray, costates: np.ndarray, out: np.ndarray) -> None:
    n = steps.shape[2]
    for k in range(len(steps) - 1, -1, -1):
        for i in range(n):
            for j in range(n):
                costates[k, j] += costates[k + 1, i] * steps[k, 0, i, j]
                out[k, j] += costates[k + 1, i] * steps[k, 1, i, j]
                out[k + 1, j] += costates[k + 1, i] * steps[k, 2, i, j]


@compiled
def _simpson_steps(widths: np.ndarray, jacobians: np.ndarray, steps: np.ndarray) -> None:
    """Solve M (E, W₀, W₁, W½) = (I + h A₀ / 6 + h A½ / 3 + h² A½ A₀ / 12, …) for each step."""
    n = steps.shape[2]
    table = np.zeros((n, 5 * n))  # M, and then the four right sides
    for k, h in enumerate(widths):
        for i in range(n):
            for j in range(n):
                eye = 1.0 if i == j else 0.0
                halfway = h * jacobians[k, 1, i, j]
                opening = jacobians[k, 0, i, j] * h / 6
                closing = jacobians[k, 2, i, j] * h / 6
                for inner in range(n):
                    opening += jacobians[k, 1, i, inner] * jacobians[k, 0, inner, j] * h * h / 12
                    closing -= jacobians[k, 1, i, inner] * jacobians[k, 2, inner, j] * h * h / 12
                table[i, j] = eye - halfway / 3 - closing
                table[i, n + j] = eye + halfway / 3 + opening
                table[i, 2 * n + j] = h * (eye / 6 + halfway / 12)
                table[i, 3 * n + j] = h * (eye / 6 - halfway / 12)
                table[i, 4 * n + j] = h * eye * 2 / 3
        _eliminate(table, steps[k])


@compiled
def _pade_steps(widths: np.ndarray, jacobians: np.ndarray, steps: np.ndarray) -> None:
    """Solve D (exp, h (φ₁ − φ₂), h φ₂) = the three numerators, for each step."""
    n = steps.shape[2]
    table = np.zeros((n, 4 * n))  # D, and then the numerators
    z = np.zeros((n, n))
    square = np.zeros((n, n))
    cube = np.zeros((n, n))
    for k, h in enumerate(widths):
        for i in range(n):
            for j in range(n):
                z[i, j] = h * (jacobians[k, i, j] + jacobians[k + 1, i, j]) / 2
        np.dot(z, z, square)
        np.dot(square, z, cube)
        for i in range(n):
            for j in range(n):
                eye = 1.0 if i == j else 0.0
                table[i, j] = eye - 3 / 5 * z[i, j] + 3 / 20 * square[i, j] - 1 / 60 * cube[i, j]
                table[i, n + j] = eye + 2 / 5 * z[i, j] + 1 / 20 * square[i, j]
                table[i, 2 * n + j] = h * (eye / 2 + 1 / 30 * z[i, j])
                table[i, 3 * n + j] = h * (eye / 2 - 2 / 15 * z[i, j] + 1 / 60 * square[i, j])
        _eliminate(table, steps[k])


@compiled
def _eliminate(table: np.ndarray, solutions: np.ndarray) -> None:
    """Gauss-Jordan with partial pivoting. For matrices this small, a call of LAPACK costs more."""
    n, width = table.shape
    for column in range(n):
        pivot = column
        for i in range(column + 1, n):
            if abs(table[i, column]) > abs(table[pivot, column]):
                pivot = i
        scale = 1 / (table[pivot, column] + 1e-300)
        for j in range(width):
            value = table[pivot, j] * scale
            table[pivot, j] = table[column, j]
            table[column, j] = value
        leading = table[column]
        for i in range(n):
            if i != column:
                factor = table[i, column]
                for j in range(width):
                    table[i, j] -= factor * leading[j]
    for part in range(len(solutions)):
        for i in range(n):
            for j in range(n):
                solutions[part, i, j] = table[i, (part + 1) * n + j]


def _forward(
    steps: np.ndarray, terms: np.ndarray, columns: np.ndarray, rows: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    n = steps.shape[2]
    out = np.zeros((len(samples), n, len(rows)))
    if out.size:
        ends = np.searchsorted(rows, np.arange(n + 1))
        middle = np.zeros(len(rows)) if steps.shape[1] == 4 else None
        _march(steps, np.ascontiguousarray(terms), columns.copy(), ends, samples, middle, out)
    return out


class LinearisedSegments:
    """The variational equation along shooting segments, each of which has its own initial state.

    Step k has the length widths[k] and ends at sample k. `jacobians` are those at its start, middle
    and end: (n_samples, 3, n_states, n_states). `firsts` are the samples that begin a segment.
    """

    def __init__(self, widths: np.ndarray, jacobians: np.ndarray, firsts: np.ndarray) -> None:
        n = jacobians.shape[2]
        self._firsts = firsts
        self._steps = np.empty((len(widths), 4, n, n))
        _simpson_steps(widths, np.ascontiguousarray(jacobians), self._steps)
        self._steps[firsts] = 0

    def forward(self, terms: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As `LinearisedRun.forward` at every sample, with three rows of terms for each step."""
        return _forward(self._steps, terms, columns, rows, 1 + np.arange(len(self._steps)))

    def by_initial_state(self) -> np.ndarray:
        """The derivative by the state that each sample's segment began in: an impulse there."""
        n_samples, _, n, _ = self._steps.shape
        impulses = np.zeros((3 * n_samples, 1))
        impulses[3 * self._firsts] = 1
        self._steps[self._firsts, 1] = np.eye(n)
        sensitivities = self.forward(impulses, np.zeros(n, dtype=int), np.arange(n))
        self._steps[self._firsts] = 0
        return sensitivities


class LinearisedRun:
    """The variational equation along one run, from S = 0."""

    def __init__(self, t: np.ndarray, jacobians: np.ndarray) -> None:
        n = jacobians.shape[1]
        self._steps = np.empty((len(t) - 1, 3, n, n))
        _pade_steps(np.diff(t), np.ascontiguousarray(jacobians), self._steps)

    def forward(
        self, terms: np.ndarray, columns: np.ndarray, rows: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """S at these samples, (n_samples, n_states, n_weights), for weights on terms.

        Weight p adds terms[:, columns[p]] to the rate of the state rows[p]. `rows` is sorted.
        """
        return _forward(self._steps, terms, columns, rows, samples)

    def transition(self) -> np.ndarray:
        """The derivative of the last state by the first."""
        return functools.reduce(np.matmul, self._steps[::-1, 0])

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """The adjoint: the derivative of Σ weights · S by b at each time, (n_times, n_states)."""
        out = np.zeros_like(weights)
        _march_back(self._steps, weights.copy(), out)
        return out
