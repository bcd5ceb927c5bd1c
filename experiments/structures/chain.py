"""Ten unit masses between two walls, joined by cubic springs, at the first resonance.

All numbers are from the OscillatorChain example of SSMTool 2.5 (Jain, Thurnher, Li and Haller).
"""

import numpy as np

stretch = np.eye(11, 10) - np.eye(11, 10, -1)  # of each spring, from the displacements
M = np.eye(10)
K = stretch.T @ stretch
C = 0.1 * K
load = np.ones(10)
output = "x5"
amplitude = 5e-3
band = (0.2277, 0.3415)
# From harmonic balance of the full model.
peak = 2.3012
folds = (0.297166, 0.301718)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return stretch.T @ (0.5 * (stretch @ x) ** 3)
