"""The normalised root-mean-square error (NRMSE), by which every surrogate is judged."""

from typing import Any

import numpy as np

from surrogates import RomgenError
from surrogates._internal import real_array

# The largest NRMSE with which a surrogate passes, unless the user gives another.
TOLERANCE = 0.05


def nrmse(y: Any, y_full: Any) -> float:
    """The root-mean-square error of a response, relative to the spread of the reference.

    The sums run over the times, and the norms over the outputs::

        NRMSE = sqrt(Σ ‖y − y_full‖² / Σ ‖y_full − mean(y_full)‖²)

    Parameters
    ----------
    y : array_like, shape (n_times,) or (n_times, n_outputs)
        The response to judge, such as a surrogate's.
    y_full : array_like, of the same shape
        The reference, such as the full model's response at the same times.

    Returns
    -------
    float
        0 for a perfect match, and 1 for a response that stays at the reference's mean. If the
        reference is constant, any mismatch gives infinity.

    Raises
    ------
    RomgenError
        If the shapes differ, or an entry is not a finite real number.

    Examples
    --------
    >>> import romgen
    >>> round(romgen.nrmse([1.1, -0.9], [1.0, -1.0]), 3)
    0.1
    """
    y = real_array(y, "y")
    y_full = real_array(y_full, "y_full")
    if y.shape != y_full.shape or not y.ndim:
        raise RomgenError(
            f"y has shape {y.shape} and y_full has {y_full.shape}. Give the same times and outputs."
        )
    misfit = np.linalg.norm(y - y_full)
    spread = np.linalg.norm(y_full - y_full.mean(axis=0))
    if not spread:
        return float("inf") if misfit else 0.0
    return float(misfit / spread)


def check_tolerance(tolerance: Any) -> None:
    """Refuse a tolerance that is not a positive number."""
    if not (isinstance(tolerance, int | float | np.number) and tolerance > 0):
        raise RomgenError(f"The tolerance is {tolerance!r}. Give a positive NRMSE, such as 0.05.")


def percent(fraction: float) -> str:
    """A fraction as a percentage: to two significant digits below 10%, and whole above."""
    return f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{fraction:.0%}"
