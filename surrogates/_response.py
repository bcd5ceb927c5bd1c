"""The result of a simulation."""

import functools
from collections.abc import Callable

import numpy as np


class Response:
    """The result of `simulate`, for a surrogate or a full model.

    From `Surrogate.simulate_batch`, every array but `t` has one more axis in front, of runs.

    Parameters
    ----------
    t, y, state : ndarray
        The attributes below.
    to_psi : callable
        Maps `state` to ψ. It is called only if `psi` is read.

    Attributes
    ----------
    t : ndarray, shape (n_times,)
        The times.
    y : ndarray, shape (n_times, n_outputs)
        The outputs, in the order of the system's `output_names`.
    state : ndarray, shape (n_times, n_states)
        The system's own state, in the order of its `state_names`.

    Examples
    --------
    >>> import surrogates
    >>> response = surrogates.load("planar").simulate([0, 10, 200], 0.02)
    >>> response.y.shape
    (3, 2)
    """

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
        """The isostable coordinates, computed on first use.

        Returns
        -------
        ndarray of complex, shape (n_times, n_modes)

        Examples
        --------
        >>> import surrogates
        >>> surrogates.load("planar").simulate([0, 200], 0.02).psi[-1].real.round(3)
        array([0.4])
        """
        return self._to_psi(self.state)
