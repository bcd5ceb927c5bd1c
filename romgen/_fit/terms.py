"""The correction's terms, and a surrogate's equations with them added."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romgen._fit.lags import Lags
from surrogates._internal import ChebyshevExpansion, Dynamics, graded_powers, n_terms

_MAX_TERMS = 700

# For each dimension, rising in size: the degree in q of the terms of degree 1, 2, 3… in v.
_LADDERS = {
    1: [(2, 1), (4, 2, 1), (7, 4, 2), (10, 7, 4)],
    2: [(2, 0), (4, 2), (6, 4, 1), (9, 6, 3)],
    3: [(1, 0), (3, 1), (4, 2, 0), (6, 4, 1)],
    4: [(1, 0), (2, 1), (3, 2, 0), (4, 3, 1)],
}


@dataclass(frozen=True)
class Terms:
    """Products m_k(v) φ_j(q). The first of each linear block is pinned by the linearisation."""

    shape: ChebyshevExpansion  # with no coefficients
    lags: Lags

    @cached_property
    def pinned(self) -> np.ndarray:
        """The index of the term w_i or z_i, for each entry of v."""
        starts = np.cumsum(self.shape.sizes) - self.shape.sizes
        return starts[: self.shape.monomials.shape[1]]

    @cached_property
    def free(self) -> np.ndarray:
        """The indices of the terms that are fitted."""
        return np.delete(np.arange(self.shape.sizes.sum()), self.pinned)

    @cached_property
    def penalties(self) -> np.ndarray:
        """A ridge weight for each free term, growing with its degree."""
        d = len(self.shape.centre)
        orders = self.shape.monomials.sum(axis=1)
        blocks = [
            graded_powers(d, degree).sum(axis=1) + order
            for degree, order in zip(self.shape.degrees, orders, strict=True)
        ]
        return np.concatenate(blocks)[self.free] ** 2 / 4

    def features(self, q: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The free terms at each row."""
        return self.shape.features(q, v).T[self.free].T

    def added_to(
        self, base: ChebyshevExpansion, linear: np.ndarray, weights: np.ndarray
    ) -> ChebyshevExpansion:
        """The part of `base` that is free of v, plus linear · v, plus weightsᵀ · features."""
        coefficients = np.zeros((len(linear), self.shape.sizes.sum()))
        coefficients[:, self.pinned] = linear
        coefficients[:, self.free] = weights.T
        return replace(
            base,
            monomials=np.vstack([0 * self.shape.monomials[:1], self.shape.monomials]),
            degrees=np.append(base.degrees[0], self.shape.degrees),
            coefficients=np.hstack([base.coefficients[:, : base.sizes[0]], coefficients]),
        )


@dataclass(frozen=True)
class Correction:
    """Weights of the free terms, in the flow and in the readout, on top of a plain surrogate."""

    plain: Dynamics
    terms: Terms
    flow: np.ndarray  # (term, axis)
    readout: np.ndarray  # (term, component)
    ridge: float = 0.0

    @cached_property
    def dynamics(self) -> Dynamics:
        """The corrected equations."""
        plain = self.plain
        lags = self.terms.lags
        gain = plain.flow.coefficients[:, np.cumsum(plain.flow.sizes)[:-1]]
        linear = np.hstack([gain, np.zeros((len(gain), len(lags.matrix)))])
        flow = self.terms.added_to(plain.flow, linear, self.flow)
        readout = self.terms.added_to(plain.readout, lags.readout, self.readout)
        return Dynamics(flow, readout, lags.matrix, lags.input)


def term_sets(centre: np.ndarray, lags: Lags) -> list[Terms]:
    """Sets of terms from small to large.

    An input may enter through any smooth function, so the inputs alone go to higher powers.
    """
    d = len(centre)
    (n_lags, n_inputs) = lags.input.shape
    drives = n_inputs + n_lags
    ladder: list[Terms] = []
    for rung, degrees in enumerate(_LADDERS[d]):
        blocks = [
            (np.bincount(factors, minlength=drives), degrees[min(order, len(degrees)) - 1])
            for order in range(1, 4 + rung)
            for factors in itertools.combinations_with_replacement(
                range(drives if order <= len(degrees) else n_inputs), order
            )
            if order <= 3 or len(set(factors)) == 1 or (n_inputs == 2 and order <= 5)
        ]
        if ladder and sum(n_terms(d, degree) for _, degree in blocks) > _MAX_TERMS:
            break
        monomials, block_degrees = (np.array(column) for column in zip(*blocks, strict=True))
        ladder.append(
            Terms(ChebyshevExpansion(centre, monomials, block_degrees, np.zeros((0, 0))), lags)
        )
    return ladder
