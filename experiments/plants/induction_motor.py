"""Squirrel-cage induction motor on a constant volts-per-hertz supply, in the synchronous frame.

Machine data of Wallscheid, Schenke and Boecker, Proc. EPE-PEMC (2018), with a load that adds 0.01
kg m^2 and a supply of 2.8 V/Hz. Units: s, Wb, rad/s, Hz, N m.
"""

import numpy as np

RS = 2.9338
RR = 1.355
LM = 0.14375
PAIRS = 2
INERTIA = 0.0011 + 0.01
L = LM + 0.00587
DET = L**2 - LM**2


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    sd, sq, rd, rq, speed = x
    supply = 2 * np.pi * u[0]
    slip = supply - PAIRS * speed
    isd = (L * sd - LM * rd) / DET
    isq = (L * sq - LM * rq) / DET
    ird = (L * rd - LM * sd) / DET
    irq = (L * rq - LM * sq) / DET
    torque = 1.5 * PAIRS * (sd * isq - sq * isd)
    return np.array(
        [
            -RS * isd + supply * sq,
            2.8 * u[0] - RS * isq - supply * sd,
            -RR * ird + slip * rq,
            -RR * irq - slip * rd,
            (torque - u[1]) / INERTIA,
        ]
    )


initial_state = [0.43, 0.02, 0.41, 0.0, 154.0]
states = ["psi_sd", "psi_sq", "psi_rd", "psi_rq", "speed"]
inputs = {"freq": 50.0, "load": 2.0}
outputs = ["speed", "psi_rd"]
ranges = {"freq": (45.0, 55.0), "load": (0.0, 4.0)}
hold = 0.4
