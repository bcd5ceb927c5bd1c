"""The result of a simulation."""

import functools
from collections.abc import Callable

import numpy as np


class Response:
    """Times `t`, outputs `y` (n_times, n_outputs), and the system's own `state` at those times."""

    def __init__(
        self,
        t: np.ndarray,
        y: np.ndarray,
        state: np.ndarray,
        to_psi: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.t = t
        self.y = y
        self.state = state
        self._to_psi = to_psi

    @functools.cached_property
    def psi(self) -> np.ndarray:
        """The isostable coordinates, (n_times, n_modes), computed on first use."""
        return self._to_psi(self.state)
