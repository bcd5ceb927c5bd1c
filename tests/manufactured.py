"""Models with known manifolds: a linear system dy/dt = A y + b u seen through x = T(y).

T is two shears, so it has an exact inverse. Each bends the manifold, and the second also tilts the
fast fibres, so that neither x(ψ) nor I(ψ) is linear.
"""

import numpy as np
from scipy import linalg

import romgen


class Manufactured:
    def __init__(self, slow, fast, bend=0.3, traced=True):
        blocks = [[[z.real, -z.imag], [z.imag, z.real]] if z.imag else [[z.real]] for z in slow]
        self.matrix = linalg.block_diag(*blocks, np.diag(fast))
        self.n = len(self.matrix)
        self.d = len(self.matrix) - len(fast)
        self.push = 1 + 0.5 * np.cos(np.arange(self.n))
        self.bend = bend
        # ψ = weights @ y. A pair's unit eigenvector is (1, -i) / √2.
        self.weights = np.zeros((len(slow), self.n), dtype=complex)
        axis = 0
        for mode, z in enumerate(slow):
            row = np.array([1, 1j]) / np.sqrt(2) if z.imag else [1]
            self.weights[mode, axis : axis + len(row)] = row
            axis += len(row)
        function = self.rhs if traced else lambda x, u: self.rhs(np.array(x, dtype=float), u)
        self.model = romgen.Model.from_function(function, np.full(self.n, 0.01), name="made")

    def forward(self, y):
        """T, and its Jacobian."""
        d = self.d
        k = self.bend
        fast = y[d:] + k * (1 - np.cos(y[0])) + k * y[0] * y[d - 1]
        slow = y[:d] + k * fast[0] ** 2 + k * fast[0] * np.sin(fast[0])
        first = np.eye(self.n, dtype=y.dtype)
        second = np.eye(self.n, dtype=y.dtype)
        first[d:, 0] += k * np.sin(y[0]) + k * y[d - 1]
        first[d:, d - 1] += k * y[0]
        second[:d, d] += 2 * k * fast[0] + k * np.sin(fast[0]) + k * fast[0] * np.cos(fast[0])
        return np.concatenate([slow, fast]), second @ first

    def inverse(self, x):
        d = self.d
        k = self.bend
        slow = x[:d] - k * x[d] ** 2 - k * x[d] * np.sin(x[d])
        return np.concatenate([slow, x[d:] - k * (1 - np.cos(slow[0])) - k * slow[0] * slow[d - 1]])

    def rhs(self, x, u):
        y = self.inverse(x)
        return self.forward(y)[1] @ (self.matrix @ y + self.push * u[0])

    def exact(self, psi):
        """x(ψ) and I(ψ) for rows of ψ."""
        paired = np.where(self.weights.imag.any(axis=1), 2, 1)
        points = [self.forward(y) for y in (psi * paired @ self.weights.conj()).real]
        gradients = [self.weights @ np.linalg.inv(jacobian) for _, jacobian in points]
        return np.array([x for x, _ in points]), np.array(gradients)


def nodes(table):
    """ψ, x and I at the table's nodes inside the region."""
    inside = np.isfinite(table.x.values[..., 0])
    psi, gradient = (table[f"{name}_re"] + 1j * table[f"{name}_im"] for name in ("psi", "I"))
    return psi.values[inside], table.x.values[inside], gradient.values[inside]


def relative(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()
