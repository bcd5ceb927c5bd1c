"""Ten unit masses between two walls, joined by cubic springs, at the third resonance.

The structure is the OscillatorChain example of SSMTool 2.5. The load is chosen here: a point force
that bends the third resonance until it folds.
"""

import numpy as np

stretch = np.eye(11, 10) - np.eye(11, 10, -1)  # of each spring, from the displacements
M = np.eye(10)
K = stretch.T @ stretch
C = 0.1 * K
load = np.eye(10)[1]
output = "x2"
amplitude = 0.35
band = (0.76, 0.98)
# From harmonic balance of the full model.
peak = 1.0522
folds = (0.90904, 0.91368)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return stretch.T @ (0.5 * (stretch @ x) ** 3)
