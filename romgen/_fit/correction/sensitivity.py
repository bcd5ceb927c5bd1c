"""How a simulated run responds to a change b(t) in the rates.

The sensitivity obeys dS/dt = A S + b, where A is the Jacobian along the run. Between two samples A
is taken as constant and b as linear in time, so that with Z = hA

    S(h) = exp(Z) S(0) + h (φ₁(Z) − φ₂(Z)) b(0) + h φ₂(Z) b(h).

The three functions are (2, 3) Padé approximants. Those are of fifth order, so a lightly damped mode
keeps its amplitude, and they vanish at infinity, so a step may be far longer than the fastest lag.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(function, cache=True, nogil=True, fastmath={"contract"})
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(function, nogil=True, fastmath={"contract"})


@_compiled
def _march(
    steps: np.ndarray,
    terms: np.ndarray,
    columns: np.ndarray,
    ends: np.ndarray,
    samples: np.ndarray,
    out: np.ndarray,
) -> None:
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
        before, after = after, before
        for p in range(len(columns)):
            after[p] = terms[k + 1, columns[p]]
        for i in range(n):
            row = following[i]
            for j in range(n):
                block = row[ends[j] : ends[j + 1]]
                opening = before[ends[j] : ends[j + 1]]
                closing = after[ends[j] : ends[j + 1]]
                of_opening = steps[k, 1, i, j]
                of_closing = steps[k, 2, i, j]
                for p in range(len(block)):
                    block[p] = of_opening * opening[p] + of_closing * closing[p]
            for j in range(n):
                factor = steps[k, 0, i, j]
                source = current[j]
                for p in range(len(row)):
                    row[p] += factor * source[p]
        current, following = following, current


@_compiled
def _march_back(steps: np.ndarray, costates: np.ndarray, out: np.ndarray) -> None:
    n = steps.shape[2]
    for k in range(len(steps) - 1, -1, -1):
        for i in range(n):
            for j in range(n):
                costates[k, j] += costates[k + 1, i] * steps[k, 0, i, j]
                out[k, j] += costates[k + 1, i] * steps[k, 1, i, j]
                out[k + 1, j] += costates[k + 1, i] * steps[k, 2, i, j]


class LinearisedRun:
    """The variational equation along one run, from S = 0."""

    def __init__(self, t: np.ndarray, jacobians: np.ndarray) -> None:
        h = np.diff(t)[:, None, None]
        z = h * (jacobians[1:] + jacobians[:-1]) / 2
        eye = np.eye(z.shape[1])
        square = z @ z
        inverse = np.linalg.inv(eye - 3 * z / 5 + 3 * square / 20 - square @ z / 60)
        once = inverse @ z
        twice = inverse @ square
        exponential = inverse + 2 * once / 5 + twice / 20
        opening = h * (inverse / 2 + once / 30)
        closing = h * (inverse / 2 - 2 * once / 15 + twice / 60)
        self._steps = np.stack([exponential, opening, closing], axis=1)

    def forward(
        self, terms: np.ndarray, columns: np.ndarray, rows: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """S at these samples, (n_samples, n_states, n_weights), for weights on terms.

        Weight p adds terms[:, columns[p]] to the rate of the state rows[p]. `rows` is sorted.
        """
        n = self._steps.shape[2]
        out = np.zeros((len(samples), n, len(rows)))
        if out.size:
            ends = np.searchsorted(rows, np.arange(n + 1))
            _march(self._steps, np.ascontiguousarray(terms), columns.copy(), ends, samples, out)
        return out

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """The adjoint: the derivative of Σ weights · S by b at each time, (n_times, n_states)."""
        out = np.zeros_like(weights)
        _march_back(self._steps, weights.copy(), out)
        return out
