"""Two oscillators in 1:2 internal resonance, coupled by quadratic terms.

All numbers are from the TwoOscillators example of SSMTool 2.5. See Li, Jain and Haller, Nonlinear
Dynamics 110 (2022), on forced systems with internal resonance.
"""

import numpy as np

M = np.eye(2)
C = np.diag([0.005, 0.01])
K = np.diag([1.0, 4.0])
load = np.array([1.0, 0.0])
output = "x1"
amplitude = 0.01
band = (0.7, 1.1)
# From harmonic balance of the full model. The peak is at the band's low end.
peak = 1.411
folds = (0.957465, 1.037807, 1.078209)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.array([x[0] * x[1], x[0] ** 2])
