"""Ladder of 100 unit capacitors, joined by resistors with diodes in parallel.

Chen, Model Order Reduction for Nonlinear Systems, MIT thesis (1999); the MOR Wiki's "Nonlinear RC
Ladder". The input is the current into the first node, which the benchmark takes from 0 to 1.
"""

import numpy as np

N = 100


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    drop = np.concatenate([x[:1], x[:-1] - x[1:]])
    current = np.exp(40 * drop) + drop - 1
    entering = np.concatenate([u[:1] - current[:1], current[1:]])
    return entering - np.concatenate([current[1:], [0.0]])


initial_state = np.zeros(N)
states = [f"v{i}" for i in range(1, N + 1)]
inputs = {"i": 0.0}
outputs = ["v1"]
ranges = {"i": (0.0, 1.0)}
hold = 3.0
