"""Jacketed plug-flow reactor with an exothermic first-order reaction, in 50 upwind cells.

Smets, Dochain and Van Impe, AIChE J. 48 (2002). The tube is 1 m long and the flow 0.1 m/s.
Concentration is a fraction of the feed's. The input is the jacket temperature. Units: s, K.
"""

import numpy as np

N = 50
FEED_T = 340.0
FLUSH = 0.1 * N


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    conc = x[:N]
    temp = x[N:]
    rate = 1e6 * np.exp(-11250.0 / (1.986 * temp)) * conc
    d_conc = FLUSH * (np.concatenate([[1.0], conc[:-1]]) - conc) - rate
    d_temp = FLUSH * (np.concatenate([[FEED_T], temp[:-1]]) - temp)
    return np.concatenate([d_conc, d_temp + 0.25 * FEED_T * rate + 0.2 * (u[0] - temp)])


initial_state = np.concatenate([np.ones(N), np.full(N, FEED_T)])
states = [f"c{i}" for i in range(1, N + 1)] + [f"T{i}" for i in range(1, N + 1)]
inputs = {"Tw": 330.0}
outputs = ["c50", "T50"]
ranges = {"Tw": (315.0, 345.0)}
hold = 25.0
