"""Longitudinal motion of the Aerosonde unmanned aircraft, near level flight at 25 m/s.

Beard and McLain, Small Unmanned Aircraft (2012), with the revised coefficients of the book's
supplement, lift linear in incidence, and thrust as an input. Units: SI, rad.
"""

import numpy as np

MASS = 11.0
PITCH_INERTIA = 1.135
WING = 0.55
CHORD = 0.18994
DENSITY = 1.2682
G = 9.81


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """dx/dt."""
    speed, alpha, q, theta = x
    elevator, thrust = u
    force = 0.5 * DENSITY * speed**2 * WING
    rate = q * CHORD / (2 * speed)
    lift = force * (0.23 + 5.61 * alpha + 7.95 * rate + 0.13 * elevator)
    drag = force * (0.0424 + 0.132 * alpha + 0.0135 * elevator)
    moment = force * CHORD * (0.0135 - 2.74 * alpha - 38.21 * rate - 0.99 * elevator)
    climb = theta - alpha
    return np.array(
        [
            (thrust * np.cos(alpha) - drag) / MASS - G * np.sin(climb),
            q - (thrust * np.sin(alpha) + lift - MASS * G * np.cos(climb)) / (MASS * speed),
            moment / PITCH_INERTIA,
            q,
        ]
    )


initial_state = [25.0, 0.05, 0.0, 0.05]
states = ["V", "alpha", "q", "theta"]
inputs = {"elevator": -0.124, "thrust": 10.3}
outputs = ["V", "alpha", "q", "theta"]
ranges = {"elevator": (-0.16, -0.09), "thrust": (4.0, 18.0)}
hold = 25.0
