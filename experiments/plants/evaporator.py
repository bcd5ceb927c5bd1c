"""Forced-circulation evaporator, with the separator level open loop: the level is an integrator.

Newell and Lee, Applied Process Control: A Case Study (1989). The published operating point is
rounded, so the level drifts slowly there. Units: min, kg/min, kPa, %, m.
"""

import numpy as np

FEED = 10.0
FEED_X = 5.0
FEED_T = 40.0
CIRCULATION = 50.0
WATER_T = 25.0


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    _, solids, pressure = x
    product, steam, water = u
    liquid_t = 0.5616 * pressure + 0.3126 * solids + 48.43
    heating = 0.16 * (FEED + CIRCULATION) * (0.1538 * steam + 90.0 - liquid_t)
    boiled = (heating - 0.07 * FEED * (liquid_t - FEED_T)) / 38.5
    cooling = 6.84 * (0.507 * pressure + 55.0 - WATER_T) / (1 + 6.84 / (0.14 * water))
    return np.array(
        [
            (FEED - boiled - product) / 20.0,
            (FEED * FEED_X - product * solids) / 20.0,
            (boiled - cooling / 38.5) / 4.0,
        ]
    )


initial_state = [1.0, 25.0, 50.5]
states = ["L2", "X2", "P2"]
inputs = {"F2": 2.0, "P100": 194.7, "F200": 208.0}
outputs = ["L2", "X2", "P2"]
ranges = {"F2": (1.6, 2.4), "P100": (160.0, 230.0), "F200": (150.0, 270.0)}
hold = 20.0
