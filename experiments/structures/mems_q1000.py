"""A parallel-plate electrostatic resonator in SI units: 1 ng, 1 MHz, a gap of 1 um and Q = 1000.

The equation is the lumped model of Younis, MEMS Linear and Nonlinear Statics and Dynamics
(Springer, 2011), chapter 3. The numbers are chosen here. The input is the whole voltage, whose bias
is 55% of pull-in. The resonance softens and folds.
"""

import numpy as np

mass = 1e-12
omega = 2e6 * np.pi
quality = 1000
gap = 1e-6
plate = 1e-9
permittivity = 8.854e-12
states = ["x", "v"]
initial_state = [0.0, 0.0]
inputs = {"voltage": 20.0}
output = "x"
amplitude = 50 / quality
band = (5.8e6, 6.05e6)
# From harmonic balance of the full model.
peak = 3.4545e-07
folds = (5880073.0, 5931519.0)


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    pull = permittivity * plate * u[0] ** 2 / (2 * (gap - x[0]) ** 2)
    return np.array([x[1], pull / mass - omega / quality * x[1] - omega**2 * x[0]])
