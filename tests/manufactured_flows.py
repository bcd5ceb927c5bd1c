"""Models with known isostable coordinates: a linear system in nonlinear coordinates."""

import math

import numpy as np
from opaque import number
from scipy.linalg import block_diag

import romgen


class Manufactured:
    """dy/dt = Ay, where y = shear(mix⁻¹ (x - rest)) and A is block diagonal with these eigenvalues.

    The shear adds to each coordinate functions of the later ones, and then of the earlier ones, so
    that its inverse is explicit and neither the manifold nor the isostables are flat.
    """

    def __init__(self, eigenvalues, traceable=True, scale=1.0):
        self.eigenvalues = np.array(eigenvalues, dtype=complex)
        blocks = [
            [[v.real, -v.imag], [v.imag, v.real]] if v.imag else v.real for v in self.eigenvalues
        ]
        self.matrix = block_diag(*blocks)
        self.n = n = len(self.matrix)
        self.scale = scale * np.ones(n)
        self.rest = self.scale * (1 + np.arange(n) / n)
        self.sin = np.sin if traceable else lambda x: math.sin(number(x))
        self.cos = np.cos if traceable else lambda x: math.cos(number(x))
        self.model = romgen.Model.from_function(self.rhs, self.rest)

    def linear(self, x, sin=np.sin):
        """y(x), and the coordinates between the two shears."""
        p = [(x[k] - self.rest[k]) / self.scale[k] for k in range(self.n)]
        w = [p[k] + (0.3 * sin(p[k - 1]) + 0.2 * p[0] ** 2 if k else 0) for k in range(self.n)]
        return [w[k] + (0.25 * w[k + 1] ** 2 if k < self.n - 1 else 0) for k in range(self.n)], w, p

    def rhs(self, x, u):
        y, w, p = self.linear(x, self.sin)
        dw = [sum(a * value for a, value in zip(row, y, strict=True) if a) for row in self.matrix]
        for k in reversed(range(self.n - 1)):
            dw[k] = dw[k] - 0.5 * w[k + 1] * dw[k + 1]
        for k in range(1, self.n):
            dw[k] = dw[k] - 0.3 * self.cos(p[k - 1]) * dw[k - 1] - 0.4 * p[0] * dw[0]
        return [self.scale[k] * (dw[k] + (u[0] if k == 0 else 0)) for k in range(self.n)]

    def _modal(self, x):
        y = iter(self.linear(x.T)[0])
        return np.array([(next(y), next(y) if v.imag else 0 * x[:, 0]) for v in self.eigenvalues]).T

    def exact(self, x):
        """ψ and I of every mode at rows of x, in romgen's normalisation."""
        x = np.vstack([x, self.rest])
        turn = np.array([1, 1j])
        psi = np.einsum("pcm,c->pm", self._modal(x), turn)
        steps = [self._modal(x + 1e-30j * step).imag / 1e-30 for step in np.eye(self.n)]
        gradient = np.einsum("npcm,c->pmn", np.array(steps), turn)
        left = np.vstack([gradient[-1], gradient[-1][self.eigenvalues.imag > 0].conj()])
        right = np.linalg.inv(left).T[: len(self.eigenvalues)]
        largest = right[np.arange(len(right)), np.abs(right).argmax(axis=1)]
        factor = np.linalg.norm(right, axis=1) * largest / np.abs(largest)
        return psi[:-1] * factor, gradient[:-1] * factor[:, None]

    def points(self, count, spread=0.5):
        """Seeded states around the fixed point, off the manifold."""
        return self.rest + spread * self.scale * np.random.default_rng(1).uniform(
            -1, 1, (count, self.n)
        )
