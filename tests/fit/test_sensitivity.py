"""The sensitivities of a run, against finite differences of SciPy's solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from romgen._fit.correction.sensitivity import LinearisedRun, LinearisedSegments

# Weight p adds the term COLUMNS[p] to the rate of the state ROWS[p].
ROWS = np.array([0, 0, 2, 2])
COLUMNS = np.array([0, 2, 1, 2])


def terms(t, x):
    return np.array([x[0] * x[1], np.sin(t), x[2] ** 2])


def run(t, fast, weights=(0, 0, 0, 0), start=(0, 0, 0)):
    """A Duffing oscillator behind a lag with the rate `fast`."""

    def rhs(time, x):
        rates = [x[1], x[2] - x[0] - 0.5 * x[0] ** 3 - 0.1 * x[1], fast * (np.sin(time) - x[2])]
        return rates + np.bincount(ROWS, weights * terms(time, x)[COLUMNS])

    return solve_ivp(rhs, t[[0, -1]], start, "LSODA", t, rtol=1e-11, atol=1e-13).y.T


def jacobians(x, fast):
    return np.array([[[0, 1, 0], [-1 - 1.5 * p**2, -0.1, 1], [0, 0, -fast]] for p in x[:, 0]])


def linearised(t, fast):
    x = run(t, fast)
    return LinearisedRun(t, jacobians(x, fast)), terms(t, x.T).T


@pytest.mark.parametrize("fast", [3.0, 1e3])
def test_forward_sensitivities_converge_to_finite_differences_at_second_order(fast):
    ends = np.array([0.0, 3.0, 6.0])
    steps = 1e-4 * np.diag([1, 1, fast, fast])
    exact = [(run(ends, fast, step) - run(ends, fast, -step)) / (2 * step.max()) for step in steps]
    exact = np.stack(exact, axis=-1)

    def error(n):
        variational, values = linearised(np.linspace(0, 6, 2 * n + 1), fast)
        found = variational.forward(values, COLUMNS, ROWS, np.array([0, n, 2 * n]))
        return (np.abs(found - exact) / np.abs(exact).max(axis=(0, 1))).max()

    coarse = error(40)
    fine = error(80)
    assert fine < 2e-3 and coarse / fine == pytest.approx(4, rel=0.15)


def test_a_segment_forgets_the_one_before_and_converges_at_fourth_order():
    start = run(np.array([0.0, 3.0]), 3.0)[-1]

    def end(change):
        return run(np.array([3.0, 6.0]), 3.0, change[:4], start + change[4:])[-1]

    exact = np.column_stack([(end(step) - end(-step)) / 2e-4 for step in 1e-4 * np.eye(7)])

    def error(n):
        t = np.linspace(0, 6, 4 * n + 1)
        nodes = np.maximum(2 * np.arange(2 * n + 1)[:, None] + [-2, -1, 0], 0)
        x = run(t, 3.0)
        widths = np.full(2 * n + 1, 3 / n)
        segments = LinearisedSegments(widths, jacobians(x, 3.0)[nodes], np.array([0, n]))
        by_weight = segments.forward(terms(t, x.T).T[nodes.ravel()], COLUMNS, ROWS)
        return np.abs(np.hstack([by_weight[-1], segments.by_initial_state()[-1]]) - exact).max()

    assert error(20) < 1e-3 and error(10) / error(20) == pytest.approx(16, rel=0.15)


def test_the_adjoint_is_the_transpose_of_the_forward_march():
    random = np.random.default_rng(0)
    t = np.cumsum(random.uniform(0.01, 0.3, 30))
    variational, values = linearised(t, 3.0)
    weights = random.normal(size=(30, 3))
    forward = variational.forward(values, COLUMNS, ROWS, np.arange(30))
    backward = np.sum(variational.backward(weights)[:, ROWS] * values[:, COLUMNS], axis=0)
    assert backward == pytest.approx(np.einsum("ti,tip->p", weights, forward))
