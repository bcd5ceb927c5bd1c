"""A damped Mathieu-Duffing oscillator at its principal parametric resonance.

x'' + 0.1 x' + x + 0.1 x^3 = u (x - 0.1 x^3). The form and the sizes of the coefficients follow the
MathieuEquation_nonlinear example of SSMTool 2.5. Its amplitude of 0.2 is the threshold itself, so
0.3 is used here. The response has twice the period of the input.
"""

import numpy as np

states = ["x", "v"]
initial_state = [0.0, 0.0]
inputs = {"pump": 0.0}
output = "x"
amplitude = 0.3
band = (1.85, 2.17)
# From time integration. The peak is at the band's high end. Rest is unstable between the doublings.
peak = 1.7637
folds = ()
doublings = (1.883144, 2.106392)


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.array([x[1], -0.1 * x[1] - x[0] - 0.1 * x[0] ** 3 + u[0] * (x[0] - 0.1 * x[0] ** 3)])
