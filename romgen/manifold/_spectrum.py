"""Eigenvalues and eigenvectors at the fixed point."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass(frozen=True)
class Spectrum:
    """Slowest first, with Im λ > 0 first in a pair. Rows are vectors: left[k] · right[k] = 1."""

    eigenvalues: np.ndarray  # (n_found,): all of them, or the slowest of a large model
    right: np.ndarray  # (n_vectors, n_states): for at least the eight slowest eigenvalues
    left: np.ndarray  # (n_vectors, n_states): w J = λ w, with no conjugation


def find_spectrum(jacobian: sparse.csc_array) -> Spectrum:
    """The spectrum of a Jacobian, stable or not."""
    values, left, right = linalg.eig(jacobian.toarray(), left=True)
    order = np.lexsort((-values.imag, np.abs(values.imag), -values.real))
    right, left = right.T[order].astype(complex), left.T[order].conj().astype(complex)
    return Spectrum(values[order], right, left / np.sum(left * right, axis=1, keepdims=True))
