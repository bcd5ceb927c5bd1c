"""Two masses in a chain, of which the first hits a stiff one-sided spring across a gap.

All numbers are from the twoDOFoscillator_unilateralSpring example of NLvib. See Krack and Gross,
Harmonic Balance for Nonlinear Vibration Problems (Springer, 2019).
"""

import numpy as np

M = np.eye(2)
K = np.array([[1.0, -1.0], [-1.0, 2.0]])
C = 0.03 * K
load = np.array([0.0, 1.0])
output = "x1"
amplitude = 0.1
band = (0.5, 0.8)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.array([100 * np.maximum(x[0] - 1, 0), 0 * x[1]])
