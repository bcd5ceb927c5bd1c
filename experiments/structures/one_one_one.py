"""Three equal oscillators in 1:1:1 internal resonance, coupled by cubic springs.

All numbers are from the ThreeOscillators example of SSMTool 2.5. See Li, Jain and Haller, Nonlinear
Dynamics 110 (2022), where it is reduced to six dimensions.
"""

import numpy as np

M = np.eye(3)
C = np.diag([5e-4, 1e-3, 1.5e-3])
K = np.eye(3)
stretch = np.array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])
load = np.array([1.0, 0.0, 0.0])
output = "x1"
amplitude = 5e-3
band = (0.995, 1.016)
# From harmonic balance of the full model.
peak = 3.1512
folds = (1.001814, 1.002512, 1.003133, 1.014982)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return stretch.T @ (1e-3 * (stretch @ x) ** 3)
