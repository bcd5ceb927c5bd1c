"""The monomials of a truncated multivariate power series, and their products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Pairs:
    """Monomials left[p] · right[p], sorted by product. A new product begins at each of `starts`."""

    left: np.ndarray
    right: np.ndarray
    starts: np.ndarray


class Monomials:
    """The monomials z^m with Σ weights[j] m[j] ≤ order, sorted by total degree."""

    def __init__(self, weights: np.ndarray, order: float) -> None:
        rows = np.zeros((1, 0), dtype=int)
        for count, weight in enumerate(weights, start=1):
            powers = np.arange(int(order / weight + 1e-9) + 1)
            earlier = np.repeat(rows, len(powers), axis=0)
            rows = np.column_stack([earlier, np.tile(powers, len(rows))])
            rows = rows[rows @ weights[:count] <= order + 1e-9]
        # Within a degree, higher powers of the earlier variables come first.
        tie_breakers = -rows.T[::-1]
        self.exponents = rows[np.lexsort((*tie_breakers, rows.sum(axis=1)))]
        self.degrees = self.exponents.sum(axis=1)
        self.order = int(self.degrees[-1])
        self._radix = (2 * self.order + 2) ** np.arange(len(weights))
        self._keys = self.exponents @ self._radix
        self._sorter = np.argsort(self._keys)
        self._pairs: dict[int, Pairs] = {}

    def __len__(self) -> int:
        return len(self.exponents)

    def of_degree(self, degree: int) -> slice:
        """Where the monomials of this total degree are."""
        return slice(*np.searchsorted(self.degrees, [degree, degree + 1]).tolist())

    def find(self, exponents: np.ndarray) -> np.ndarray:
        """The position of each row of exponents, or -1 if it is not among the monomials."""
        keys = exponents @ self._radix
        nearest = np.searchsorted(self._keys, keys, sorter=self._sorter).clip(max=len(self) - 1)
        found = self._sorter[nearest]
        present = (self._keys[found] == keys) & (exponents >= 0).all(axis=-1)
        return np.where(present, found, -1)

    def pairs(self, degree: int) -> Pairs:
        """Every way to write each monomial of this degree as a product of two."""
        if degree not in self._pairs:
            block = self.of_degree(degree)
            right = self.find(self.exponents[block, None] - self.exponents[None, : block.stop])
            product, left = np.nonzero(right >= 0)
            starts = np.flatnonzero(np.diff(product, prepend=-1))
            self._pairs[degree] = Pairs(left, right[product, left], starts)
        return self._pairs[degree]

    @cached_property
    def _lowered(self) -> np.ndarray:
        """[j, k]: the position of monomial k divided by z[j]."""
        steps = np.eye(self.exponents.shape[1], dtype=int)
        return self.find(self.exponents[None] - steps[:, None])

    @cached_property
    def _last(self) -> np.ndarray:
        """The nonlinear monomials of the two highest degrees, or next to one that is left out."""
        steps = np.eye(self.exponents.shape[1], dtype=int)
        raised = self.find(self.exponents[:, None] + steps)
        on_boundary = (raised < 0).any(axis=1)
        highest = self.degrees >= self.order - 1
        return (highest | on_boundary) & (self.degrees > 1)

    def tail(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A bound on a series' last terms at each point, which estimates its truncation error.

        `values` are the monomials' values, and `sizes` (n_monomials, ...) the coefficients' moduli.
        """
        return np.abs(values[:, self._last]) @ sizes[self._last]

    def values(self, z: np.ndarray) -> np.ndarray:
        """Each monomial at each row of z: (n_points, n_monomials)."""
        powers = np.ones((*z.shape, self.order + 1), dtype=z.dtype)
        powers[..., 1:] = z[..., None]
        np.cumprod(powers, axis=-1, out=powers)
        result = powers[:, 0, self.exponents[:, 0]]
        for j in range(1, z.shape[1]):
            result *= powers[:, j, self.exponents[:, j]]
        return result

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Their derivatives, from their `values`: (n_points, n_variables, n_monomials)."""
        return values[:, self._lowered] * self.exponents.T
