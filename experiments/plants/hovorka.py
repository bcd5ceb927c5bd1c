"""Glucose and insulin in type 1 diabetes, for a person of 70 kg.

Hovorka et al., Physiol. Meas. 25 (2004). Q1 / 11.2 is plasma glucose in mmol/L. The inputs are
the pump's rate (mU/min) and carbohydrate intake (mmol/min; 1 is 260 g a day). Time is in minutes.
"""

import numpy as np

WEIGHT = 70.0
V_GLUCOSE = 0.16 * WEIGHT
V_INSULIN = 0.12 * WEIGHT


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    q1, q2, s1, s2, insulin, x1, x2, x3, d1, d2 = x
    glucose = q1 / V_GLUCOSE
    uptake = 0.0097 * WEIGHT * np.minimum(glucose / 4.5, 1.0)
    renal = 0.003 * V_GLUCOSE * np.maximum(glucose - 9.0, 0.0)
    liver = 0.0161 * WEIGHT * np.maximum(1 - x3, 0.0)
    return np.array(
        [
            d2 / 40 + liver - uptake - renal - x1 * q1 + 0.066 * q2,
            x1 * q1 - (0.066 + x2) * q2,
            u[0] - s1 / 55,
            (s1 - s2) / 55,
            s2 / (55 * V_INSULIN) - 0.138 * insulin,
            0.006 * (51.2e-4 * insulin - x1),
            0.06 * (8.2e-4 * insulin - x2),
            0.03 * (520e-4 * insulin - x3),
            0.8 * u[1] - d1 / 40,
            (d1 - d2) / 40,
        ]
    )


initial_state = [56.0, 23.0, 367.0, 367.0, 5.76, 0.029, 0.0047, 0.3, 0.0, 0.0]
states = ["Q1", "Q2", "S1", "S2", "I", "x1", "x2", "x3", "D1", "D2"]
inputs = {"insulin": 6.68, "meal": 0.0}
outputs = ["Q1", "I"]
ranges = {"insulin": (0.0, 15.0), "meal": (0.0, 1.0)}
hold = 240.0
