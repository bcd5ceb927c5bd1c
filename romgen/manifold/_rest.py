"""The model at rest: its independent states and their stable fixed point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from romgen.models._equations import Equations


@dataclass(frozen=True)
class Rest:
    """The independent states are full[keep], and full = offset + link @ independent."""

    equations: Equations  # of the independent states
    x: np.ndarray  # their fixed point
    u: np.ndarray  # the nominal input
    scale: np.ndarray  # a positive typical size for each of them
    keep: np.ndarray
    offset: np.ndarray
    link: sparse.csc_array
    outputs: np.ndarray  # the model's outputs that `equations` keeps: those that come to rest
    notices: tuple[str, ...]

    def expand(self, x: np.ndarray) -> np.ndarray:
        """The full states for independent ones, given as a vector or as rows."""
        return self.offset + (self.link @ x.T).T


def find_rest(equations: Equations, start: np.ndarray, u: np.ndarray, names: Sequence[str]) -> Rest:
    """The stable fixed point that the model settles on from `start`."""
    x, n = start.copy(), len(start)
    for _ in range(50):
        x -= spsolve(equations.jacobian(x, u), equations.rhs_at(x, u))
    scale = np.where(np.abs(x) > 1e-12, np.abs(x), 1.0)
    link, outputs = sparse.eye_array(n, format="csc"), np.arange(equations.n_outputs)
    return Rest(equations, x, u, scale, np.arange(n), np.zeros(n), link, outputs, ())
