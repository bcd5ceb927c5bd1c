"""A clamped-clamped von Karman beam of finite elements, in SI units.

The element is that of Jain, Tiso and Haller, J. Sound Vib. 423, 195 (2018): linear in the axial
displacement, cubic in the deflection, with consistent mass and linear Kelvin-Voigt damping. Each
node has an axial displacement, a deflection and a slope. The input is a uniform line load, in N/m.
Geometry and material are from the vonKarmanBeam example of SSMTool 2.5. The supports and the load
are chosen here: the midspan peak is about one thickness.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

LENGTH = 1.0
THICKNESS = 1e-3
WIDTH = 1.0
YOUNG = 70e9
DENSITY = 2700.0
VISCOSITY = 1e7
AREA = WIDTH * THICKNESS
SECOND_MOMENT = WIDTH * THICKNESS**3 / 12

# The peak and the folds by the number of elements, from harmonic balance of the full model.
_REFERENCE = {10: (0.0008667, (33.6675, 39.2106)), 40: (0.000861, (33.652, 38.845))}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def _sampled(
    elements: int, shapes: Sequence[Sequence[float]], offsets: Sequence[int], derivative: int
) -> sparse.csr_array:
    """The matrix that gives a field's derivative at every Gauss point, from the free nodes."""
    matrix = np.zeros((elements, len(_NODES), 3 * elements + 3))
    for coefficients, offset in zip(shapes, offsets, strict=True):
        values = np.polynomial.Polynomial(coefficients).deriv(derivative)((_NODES + 1) / 2)
        for element in range(elements):
            matrix[element, :, 3 * element + offset] = values * (elements / LENGTH) ** derivative
    return sparse.csr_array(matrix.reshape(-1, 3 * elements + 3)[:, 3:-3])


class ClampedBeam:
    """The beam with an even number of elements."""

    amplitude = 0.012
    band = (29.6, 46.0)

    def __init__(self, elements: int) -> None:
        h = LENGTH / elements
        weight = sparse.diags_array(np.tile(_WEIGHTS * h / 2, elements))
        hermite: list[list[float]] = [
            [1, 0, -3, 2],
            [0, h, -2 * h, h],
            [0, 0, 3, -2],
            [0, 0, -h, h],
        ]
        axial, strain = (_sampled(elements, [[1, -1], [0, 1]], [0, 3], k) for k in range(2))
        deflection, slope, curvature = (
            _sampled(elements, hermite, [1, 2, 4, 5], k) for k in range(3)
        )
        self.M = DENSITY * AREA * (axial.T @ weight @ axial + deflection.T @ weight @ deflection)
        self.K = YOUNG * AREA * strain.T @ weight @ strain
        self.K += YOUNG * SECOND_MOMENT * curvature.T @ weight @ curvature
        self.C = VISCOSITY / YOUNG * self.K
        self.load = deflection.T @ weight.diagonal()
        self.output = f"x{3 * (elements // 2) - 1}"
        if elements in _REFERENCE:
            self.peak, self.folds = _REFERENCE[elements]
        self._strain = strain
        self._slope = slope
        self._to_axial = sparse.csr_array(YOUNG * AREA * strain.T @ weight)
        self._to_transverse = sparse.csr_array(YOUNG * AREA * slope.T @ weight)

    def force(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """What the stretching of the mid-plane adds to K x."""
        tilt = self._slope @ x
        stretch = tilt**2 / 2
        return self._to_axial @ stretch + self._to_transverse @ (
            (self._strain @ x + stretch) * tilt
        )
