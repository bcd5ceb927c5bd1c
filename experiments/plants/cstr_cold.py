"""Exothermic first-order CSTR at its stable low-temperature steady state.

Henson and Seborg, Nonlinear Process Control (1997), ch. 1. The coolant range stops short of
ignition, at about 303.2 K. Units: min, mol/L, K.
"""

import numpy as np


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    conc, temp = x
    rate = 7.2e10 * np.exp(-8750.0 / temp) * conc
    return np.array(
        [
            1.0 - conc - rate,
            350.0 - temp + 5e4 / 239.0 * rate + 5e4 / 23900.0 * (u[0] - temp),
        ]
    )


initial_state = [0.877253, 324.475443]
states = ["Ca", "T"]
inputs = {"Tc": 300.0}
outputs = ["Ca", "T"]
ranges = {"Tc": (295.0, 302.0)}
hold = 5.0
