"""The Taylor coefficients of a function that can only be called, and only with real states."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from romgen._isostables.series.monomials import Monomials

_NODES = chebyshev.chebpts1(17)  # an interpolant of degree 16, well above any order asked for
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_RADII = 2.0 ** -np.arange(-1, 30)  # longest first, since a short ray magnifies rounding
_RESOLVED = 1e-10  # the last Chebyshev coefficients over the largest; a kink never gets so low


class SampledComposition:
    """Along a ray z = s e, the part of degree k at e is the coefficient of s^k in an interpolant.

    Several rays then fix that part's monomials. The rays are as long as the interpolant resolves.
    `partner[j]` is the variable that is conjugate to z[j], which makes the state real.
    """

    accuracy = 1e-5  # converting the interpolant to powers loses several digits

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        monomials: Monomials,
        partner: np.ndarray,
    ) -> None:
        self.smooth = True
        self._function = function
        self._monomials = monomials
        self._partner = partner
        self._first_radius = 0  # the longer ones failed at a lower degree
        self._random = np.random.default_rng(0)

    def terms(self, degree: int, series: np.ndarray) -> np.ndarray:
        """As `Composition.terms`. They are zero if the function is not smooth along any ray."""
        block = self._monomials.of_degree(degree)
        rays = self._rays(2 * (block.stop - block.start))
        for count, radius in enumerate(_RADII[self._first_radius :], start=self._first_radius):
            points = (radius * _NODES[:, None, None] * rays).reshape(-1, rays.shape[1])
            values = self._function(self._monomials.values(points) @ series.T)
            values = values.reshape(len(_NODES), -1)
            if _resolved(values):
                self._first_radius = count
                parts = (_TO_POWERS[degree] @ values).reshape(len(rays), -1) / radius**degree
                basis = self._monomials.values(rays)[:, block]
                return np.linalg.lstsq(basis, parts, rcond=None)[0].T
        self.smooth = False
        self._first_radius = len(_RADII) - 1
        return np.zeros((values.shape[1] // len(rays), block.stop - block.start))

    def _rays(self, count: int) -> np.ndarray:
        """Random unit vectors z that give real states."""
        shape = (count, len(self._partner))
        rays = self._random.normal(size=shape)
        if (self._partner != np.arange(shape[1])).any():
            rays = rays + 1j * self._random.normal(size=shape)
            rays = rays + rays[:, self._partner].conj()
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _resolved(values: np.ndarray) -> bool:
    """Whether the Chebyshev coefficients of the columns have decayed."""
    if not np.isfinite(values).all():
        return False
    sizes = np.abs(_TO_CHEBYSHEV @ values)
    return bool(sizes[-2:].max() <= _RESOLVED * sizes.max())
