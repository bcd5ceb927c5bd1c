"""Rigs whose equations are known, measured through SciPy's solver with noise added."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp


def _measured(rhs, start, t, u=None, noise=0.005, hold=False):
    """The states at t, with noise in proportion to each one's spread."""

    def input_at(time):
        if u is None:
            return 0.0
        if hold:
            return u[min(np.searchsorted(t, time, side="right"), len(t)) - 1]
        return np.interp(time, t, u)

    step = np.diff(t).mean()
    run = solve_ivp(
        lambda time, x: rhs(x, input_at(time)),
        t[[0, -1]],
        start,
        t_eval=t,
        rtol=1e-5,
        max_step=step,
    )
    x = run.y.T
    return x + noise * x.std(axis=0) * np.random.default_rng(len(t)).normal(size=x.shape)


def _sines(t, low, high, seed=0):
    """A sum of random sines whose largest value is one."""
    random = np.random.default_rng(seed)
    u = np.sin(random.uniform(low, high, 15) * t[:, None] + random.uniform(0, 7, 15)).sum(axis=1)
    return u / np.abs(u).max()


@pytest.fixture(scope="session")
def measured():
    return _measured


@pytest.fixture(scope="session")
def sines():
    return _sines
