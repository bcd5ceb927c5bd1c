"""A hardening Duffing oscillator at a damping ratio of 0.005.

x'' + 0.01 x' + x + x^3 = u. The equation is that of Kovacic and Brennan, The Duffing Equation
(Wiley, 2011), chapter 5. The numbers are chosen here: the peak lies 50% above the linear frequency.
"""

import numpy as np

M = np.eye(1)
C = 0.01 * np.eye(1)
K = np.eye(1)
load = np.array([1.0])
output = "x1"
amplitude = 0.02
band = (0.8, 1.7)
# From harmonic balance of the full model.
peak = 1.3404
folds = (1.06109, 1.52153)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return x**3
