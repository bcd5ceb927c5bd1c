"""Reaction-diffusion models of any size, by central differences on n interior nodes a side."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from romgen import Model


def _laplacian(n: int) -> scipy.sparse.csr_array:
    """∂²/∂z² on 0 < z < 1, for a function that is zero at both ends."""
    stencil = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return ((n + 1) ** 2 * stencil).tocsr()


def heat(n: int, outputs: Sequence[str] | None = None) -> Model:
    """w_t = w_zz + 8w − w³ + u exp(−((z − 0.3)/0.15)²), with w = 0 at the ends: states w1 … wn."""
    laplacian = _laplacian(n)
    z = np.arange(1, n + 1) / (n + 1)
    heater = np.exp(-(((z - 0.3) / 0.15) ** 2))

    def f(w: np.ndarray, u: np.ndarray) -> np.ndarray:
        return laplacian @ w + 8 * w - w**3 + u[0] * heater

    states = [f"w{k + 1}" for k in range(n)]
    model = Model.from_function(f, np.zeros(n), ["u"], states, outputs, name="heat")
    model.input_range = {"u": (-20.0, 20.0)}
    model.band = (0.0, 4.0)
    return model


def square(n: int, outputs: Sequence[str] | None = None) -> Model:
    """The unit square, with w = 0 on its edge: states w1_1, w1_2, … wn_n. It is not banded.

    w_t = ∇²w + 17w − w³ + u exp(−((z₁ − 0.3)² + (z₂ − 0.4)²)/0.15²)
    """
    laplacian = scipy.sparse.kronsum(_laplacian(n), _laplacian(n), format="csr")
    z = np.arange(1, n + 1) / (n + 1)
    heater = np.exp(-np.add.outer((z - 0.3) ** 2, (z - 0.4) ** 2) / 0.15**2).ravel()

    def f(w: np.ndarray, u: np.ndarray) -> np.ndarray:
        return laplacian @ w + 17 * w - w**3 + u[0] * heater

    states = [f"w{i + 1}_{j + 1}" for i in range(n) for j in range(n)]
    model = Model.from_function(f, np.zeros(n * n), ["u"], states, outputs, name="square")
    model.input_range = {"u": (-60.0, 60.0)}
    model.band = (0.0, 4.0)
    return model


def brusselator(n: int, outputs: Sequence[str] | None = None) -> Model:
    """The Brusselator on a length L = 0.48, fed uniformly by u: states X1 … Xn, Y1 … Yn.

    X_t = (0.008/L²) X_zz + 2 − 6.45 X + X²Y + u,    X = 2 at the ends
    Y_t = (0.004/L²) Y_zz + 5.45 X − X²Y,            Y = 2.725 at the ends
    """
    laplacian = _laplacian(n) / 0.48**2

    def f(state: np.ndarray, u: np.ndarray) -> np.ndarray:
        x = state[:n]
        y = state[n:]
        dx = 0.008 * (laplacian @ (x - 2)) + 2 - 6.45 * x + x**2 * y + u[0]
        dy = 0.004 * (laplacian @ (y - 2.725)) + 5.45 * x - x**2 * y
        return np.concatenate([dx, dy])

    states = [f"{species}{k + 1}" for species in "XY" for k in range(n)]
    fixed_point = np.repeat([2.0, 2.725], n)
    model = Model.from_function(f, fixed_point, ["u"], states, outputs, name="brusselator")
    model.input_range = {"u": (-0.05, 0.05)}
    model.band = (1.5, 2.8)
    return model
