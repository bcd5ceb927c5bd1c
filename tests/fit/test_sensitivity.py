"""The sensitivities of a run, against finite differences of SciPy's solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from romgen._fit.correction.sensitivity import LinearisedRun

# Weight p adds the term COLUMNS[p] to the rate of the state ROWS[p].
ROWS = np.array([0, 0, 2, 2])
COLUMNS = np.array([0, 2, 1, 2])


def terms(t, x):
    return np.array([x[0] * x[1], np.sin(t), x[2] ** 2])


def run(t, fast, weights=(0, 0, 0, 0)):
    """A Duffing oscillator behind a lag with the rate `fast`."""

    def rhs(time, x):
        rates = [x[1], x[2] - x[0] - 0.5 * x[0] ** 3 - 0.1 * x[1], fast * (np.sin(time) - x[2])]
        return rates + np.bincount(ROWS, weights * terms(time, x)[COLUMNS])

    return solve_ivp(rhs, t[[0, -1]], np.zeros(3), "LSODA", t, rtol=1e-11, atol=1e-13).y.T


def linearised(t, fast):
    x = run(t, fast)
    jacobians = [[[0, 1, 0], [-1 - 1.5 * p**2, -0.1, 1], [0, 0, -fast]] for p in x[:, 0]]
    return LinearisedRun(t, np.array(jacobians)), terms(t, x.T).T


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


def test_the_adjoint_is_the_transpose_of_the_forward_march():
    random = np.random.default_rng(0)
    t = np.cumsum(random.uniform(0.01, 0.3, 30))
    variational, values = linearised(t, 3.0)
    weights = random.normal(size=(30, 3))
    forward = variational.forward(values, COLUMNS, ROWS, np.arange(30))
    backward = np.sum(variational.backward(weights)[:, ROWS] * values[:, COLUMNS], axis=0)
    assert backward == pytest.approx(np.einsum("ti,tip->p", weights, forward))
