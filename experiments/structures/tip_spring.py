"""An Euler-Bernoulli cantilever of five elements, with a cubic spring at its tip (mm, kg, s).

All numbers are from the BernoulliBeam example of SSMTool 2.5, whose third-order reduction puts the
folds at 7.0251 and 7.066. Each node has a deflection and a slope.
"""

import numpy as np

elements = 5
length = 2700.0
side = 10.0
young = 45e6
density = 1780e-9
h = length / elements
slopes = np.diag([1, h, 1, h])
bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
for first in range(0, 2 * elements, 2):
    block = slice(first, first + 4)
    M[block, block] += density * side**2 * h / 420 * slopes @ inertia @ slopes
    K[block, block] += young * side**4 / 12 / h**3 * slopes @ bending @ slopes
M = M[2:, 2:]
K = K[2:, 2:]
C = 1.25e-4 * M + 2.5e-4 * K
load = np.eye(2 * elements)[-2]
output = f"x{2 * elements - 1}"
amplitude = 0.002
band = (6.65, 7.35)
# From harmonic balance of the full model.
peak = 0.19025
folds = (7.025085, 7.064928)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    spring = np.zeros_like(x)
    spring[-2] = 4 * x[-2] ** 3
    return spring
