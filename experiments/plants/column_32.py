"""Binary distillation column with 30 trays, a condenser and a reboiler.

Hahn and Edgar, Comput. Chem. Eng. 26 (2002). x1 is the distillate and x32 the bottoms. The input
is the reflux ratio. Units: min, mole fraction.
"""

import numpy as np

FEED = 0.4
FEED_X = 0.5
FEED_STAGE = 16
VOLATILITY = 1.6
DISTILLATE = 0.2


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    reflux = u[0] * DISTILLATE
    vapour = reflux + DISTILLATE
    stripping = reflux + FEED
    y = VOLATILITY * x / (1 + (VOLATILITY - 1) * x)
    dx = np.zeros(32)
    dx[0] = vapour * (y[1] - x[0]) / 0.5
    for i in range(1, 31):
        entering = reflux if i <= FEED_STAGE else stripping
        leaving = reflux if i < FEED_STAGE else stripping
        dx[i] = (entering * x[i - 1] - leaving * x[i] + vapour * (y[i + 1] - y[i])) / 0.25
    dx[FEED_STAGE] += FEED * FEED_X / 0.25
    dx[31] = stripping * x[30] - (FEED - DISTILLATE) * x[31] - vapour * y[31]
    return dx


initial_state = np.linspace(0.935, 0.065, 32)
states = [f"x{i}" for i in range(1, 33)]
inputs = {"rr": 3.0}
outputs = ["x1", "x32"]
ranges = {"rr": (1.0, 5.0)}
hold = 100.0
