"""Four zones in a row, cooled by variable air volume. Each has an air node and a slab node.

The zone model of Ma, Anderson and Borrelli, Proc. ACC (2011); the row layout and the loads are
chosen here. The inputs are four air flows, supply and outdoor temperature. Units: h, kW, kg/s, C.
"""

import numpy as np

AIR = 9.163e3 / 3600
SLAB = 1.694e5 / 3600
R_SLAB = 1.7
R_OUTSIDE = 57.0
R_NEIGHBOUR = 2.0
LOAD = np.array([4.0, 5.0, 4.5, 3.5])


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    air = x[:4]
    slab = x[4:]
    along = np.concatenate([[0.0], (air[:-1] - air[1:]) / R_NEIGHBOUR, [0.0]])
    stored = (air - slab) / R_SLAB
    gain = LOAD + 1.012 * u[:4] * (u[4] - air) + (u[5] - air) / R_OUTSIDE
    return np.concatenate([(gain + along[:-1] - along[1:] - stored) / AIR, stored / SLAB])


initial_state = np.full(8, 23.0)
states = ["T1", "T2", "T3", "T4", "S1", "S2", "S3", "S4"]
inputs = {"m1": 0.5, "m2": 0.5, "m3": 0.5, "m4": 0.5, "Ts": 14.0, "Toa": 26.0}
outputs = ["T1", "T2", "T3", "T4"]
ranges = {
    "m1": (0.2, 1.0),
    "m2": (0.2, 1.0),
    "m3": (0.2, 1.0),
    "m4": (0.2, 1.0),
    "Ts": (12.0, 17.0),
    "Toa": (18.0, 34.0),
}
hold = 12.0
