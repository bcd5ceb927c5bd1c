"""A candidate's own periodic response, near one that the full model has.

At light damping no run of affordable length reaches a steady state, and a short one hardly feels
the damping or the input. So a periodic run is not stepped through. The candidate's orbit is solved
for by harmonic balance, and its error is that of the steady state.
"""

import math

import numpy as np

from romgen._fit.correction.sensitivity import LinearisedRun
from romgen._numerics import at_phases, differentiation_matrix, phases
from surrogates._internal import Dynamics, Polynomial, Region, evaluate_rows, stacked_values

_MAX_ITERATIONS = 8
_CONVERGED = 1e-4  # Newton's last change, over the orbit's size; the error is near its square
_FLOQUET_STEPS = 3  # for each sample: a lag may ring faster than the orbit's own harmonics
_TOO_FAR = 1.0  # a change of the orbit's own size leads to another orbit


def state_slopes(dynamics: Dynamics) -> Polynomial:
    """Every entry of ∂rates/∂state, one column after another."""
    return stacked_values(dynamics.rates.gradient[: dynamics.n_states])


def _as_matrices(entries: np.ndarray) -> np.ndarray:
    n = math.isqrt(entries.shape[1])
    return entries.reshape(len(entries), n, n).swapaxes(1, 2)


def state_jacobians(dynamics: Dynamics, points: np.ndarray) -> np.ndarray:
    """∂rates/∂state at rows of (state, w)."""
    return _as_matrices(evaluate_rows(state_slopes(dynamics), points))


def _time_derivative(t: np.ndarray) -> np.ndarray:
    """The matrix that differentiates the samples after the first."""
    return 2 * np.pi / (t[-1] - t[0]) * differentiation_matrix(len(t) - 1)


def _operator(t: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """d/dt − A(t), on the states of all the samples after the first, end to end."""
    count, n, _ = jacobians.shape
    matrix = np.zeros((count, n, count, n))
    matrix[:, np.arange(n), :, np.arange(n)] = _time_derivative(t)
    matrix[np.arange(count), :, np.arange(count)] -= jacobians
    return matrix.reshape(count * n, count * n)


def _lags_decay(period: float, jacobians: np.ndarray) -> bool:
    """Whether the lags die away along an orbit, by Floquet's multipliers of their own Jacobians.

    Nothing in an orbit's error shows that, yet lags that grow give false folds and tori.
    """
    count, n, _ = jacobians.shape
    angles = np.append(phases(_FLOQUET_STEPS * count), 2 * np.pi)
    finer = at_phases(jacobians.reshape(count, -1), angles).reshape(-1, n, n)
    monodromy = LinearisedRun(period * angles / (2 * np.pi), finer).transition()
    return bool(np.isfinite(monodromy).all() and np.abs(np.linalg.eigvals(monodromy)).max() < 1)


def periodic_response(
    rates: Polynomial,
    slopes: Polynomial,
    region: Region,
    t: np.ndarray,
    w: np.ndarray,
    guess: np.ndarray,
) -> tuple[np.ndarray, float, int]:
    """The states at t, by Newton's method; when it left the region, if ever; and the evaluations.

    `slopes` is from `state_slopes`. An orbit that is not found counts as having left at once, and
    so does one that repels the lags from a manifold.
    """
    d = len(rates.centre)
    states = guess[1:].copy()
    derivative = _time_derivative(t)
    size = np.abs(states).max()
    evaluations = 0
    for _ in range(_MAX_ITERATIONS):
        points = np.hstack([states, w[1:]])
        residual = evaluate_rows(rates, points) - derivative @ states
        evaluations += 2 * states.size
        jacobians = _as_matrices(evaluate_rows(slopes, points))
        try:
            change = np.linalg.solve(_operator(t, jacobians), residual.ravel())
        except np.linalg.LinAlgError:
            break
        if not np.abs(change).max() < _TOO_FAR * max(size, 1):
            break
        states += change.reshape(states.shape)
        if np.abs(change).max() < _CONVERGED * size:
            if region.level(states).max() > 1:
                break
            if 0 < d < len(rates) and not _lags_decay(t[-1] - t[0], jacobians[:, d:, d:]):
                break
            return np.vstack([states[-1], states]), np.inf, evaluations
    return np.zeros_like(guess), t[0], evaluations


class LinearisedOrbit:
    """The periodic solution of dS/dt = A S + b along one orbit. It serves as a `LinearisedRun`."""

    def __init__(self, t: np.ndarray, jacobians: np.ndarray) -> None:
        self._shape = jacobians[1:].shape[:2]
        self._inverse = np.linalg.inv(_operator(t, jacobians[1:]))

    def forward(
        self, terms: np.ndarray, columns: np.ndarray, rows: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """S at these samples, (n_samples, n_states, n_weights), for weights on terms.

        Weight p adds terms[:, columns[p]] to the rate of the state rows[p].
        """
        count, n = self._shape
        inverse = self._inverse.reshape(count, n, count, n)[samples - 1]
        result = np.zeros((len(samples), n, len(rows)))
        for state in np.unique(rows):
            own = rows == state
            result[..., own] = inverse[..., state] @ terms[1:, columns[own]]
        return result

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """The adjoint: the derivative of Σ weights · S by b at each time, (n_times, n_states)."""
        once_round = weights[1:].copy()
        once_round[-1] += weights[0]
        pulls = (once_round.ravel() @ self._inverse).reshape(self._shape)
        return np.pad(pulls, ((1, 0), (0, 0)))
