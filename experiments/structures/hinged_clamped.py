"""A hinged-clamped beam with mid-plane stretching: near 1:3 resonance, and equal decay rates.

The model is from Nayfeh, Mook and Sridhar, J. Acoust. Soc. Am. 55, 281 (1974), in ten modal
coordinates. All numbers are from the PrismaticBeamStretching example of SSMTool 2.5, whose
collocation of the full model puts the folds at 3.8916 and 3.9359. It rounds the first root to
3.927, which raises the frequencies by 0.0008.
"""

import numpy as np
from scipy.optimize import brentq

modes = 10
length = 2.0
small = 1e-4
guesses = (np.arange(1, modes + 1) + 0.25) * np.pi
roots = np.array([brentq(lambda z: np.tan(z) - np.tanh(z), g - 0.1, g + 0.1) for g in guesses])
nodes, weights = np.polynomial.legendre.leggauss(80)
angle = np.outer(roots, (nodes + 1) / 2)
weights = weights * length / 2
ratio = (np.sin(roots) / np.sinh(roots))[:, None]
wavenumber = roots / length
norms = np.sqrt((np.sin(angle) - ratio * np.sinh(angle)) ** 2 @ weights)
slopes = (wavenumber / norms)[:, None] * (np.cos(angle) - ratio * np.cosh(angle))
geometric = slopes * weights @ slopes.T
M = np.eye(modes)
K = np.diag(wavenumber**4)
C = 0.02 * M
load = np.eye(modes)[0]
output = "x1"
amplitude = 5.0
band = (3.778, 4.087)
# From harmonic balance of the full model.
peak = 63.63
folds = (3.890808, 3.935147)


def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    pull = geometric @ x
    return small / (2 * length) * (x * pull).sum(axis=0) * pull
