"""Quadruple-tank process at its minimum-phase setting.

Johansson, IEEE Trans. Control Syst. Technol. 8 (2000). The voltage range keeps the lower tanks
between about 3 and 20 cm. Units: s, cm, V.
"""

import numpy as np

AREA = np.array([28.0, 32.0, 28.0, 32.0])
HOLE = np.array([0.071, 0.057, 0.071, 0.057])


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    drain = HOLE * np.sqrt(2 * 981.0 * x)
    pump1 = 3.33 * u[0]
    pump2 = 3.35 * u[1]
    fill = np.array([0.7 * pump1 + drain[2], 0.6 * pump2 + drain[3], 0.4 * pump2, 0.3 * pump1])
    return (fill - drain) / AREA


initial_state = [12.4, 12.7, 1.8, 1.4]
states = ["h1", "h2", "h3", "h4"]
inputs = {"v1": 3.0, "v2": 3.0}
outputs = ["h1", "h2"]
ranges = {"v1": (1.5, 3.75), "v2": (1.5, 3.75)}
hold = 300.0
