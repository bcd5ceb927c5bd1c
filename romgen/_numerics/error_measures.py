"""The normalised root-mean-square error (NRMSE), by which every surrogate is judged."""

from typing import Any

import numpy as np

from surrogates import RomgenError
from surrogates._internal import real_array

# The largest NRMSE with which a surrogate passes, unless the user gives another.
TOLERANCE = 0.05
# The NRMSE that a fit aims at. Fifty times below the tolerance, it leaves room for a resonance.
ACCURACY = 0.001

# An output's error in a run is relative to its spread there, but to no less than this part of its
# largest spread in any run. Otherwise a run in which it stands still would decide.
_MIN_SPREAD = 0.003
_MIN_SIGNAL_TO_NOISE = 10  # and to no less than this many times the solver's noise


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
    variation = np.linalg.norm(y_full - y_full.mean(axis=0))
    if not variation:
        return float("inf") if misfit else 0.0
    return float(misfit / variation)


def time_shares(t: np.ndarray, longest: float = np.inf) -> np.ndarray:
    """The part of a run that each sample stands for: the interval before it, up to `longest`."""
    widths = np.minimum(np.diff(t, prepend=t[0]), longest)
    return widths / widths.sum()


def rms(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The root mean square of each column, over rows with these shares."""
    return np.sqrt(shares @ values**2)


def spread(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each column's root mean square about its mean: the denominator of its NRMSE."""
    return rms(values - shares @ values, shares)


def least_spread(largest: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The smallest denominator of each output's NRMSE, from its largest spread in any run."""
    return np.maximum(_MIN_SPREAD * largest, _MIN_SIGNAL_TO_NOISE * noise + np.finfo(float).tiny)


def check_tolerance(tolerance: Any) -> None:
    """Refuse a tolerance that is not a positive number."""
    if not (isinstance(tolerance, int | float | np.number) and tolerance > 0):
        raise RomgenError(f"The tolerance is {tolerance!r}. Give a positive NRMSE, such as 0.05.")


def percent(fraction: float, unlike: float | None = None) -> str:
    """A fraction as a percentage: to two significant digits below 10%, and whole above.

    It gets more digits if it would otherwise read the same as `unlike`, such as a tolerance.
    """
    text = f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{fraction:.0%}"
    if unlike is not None and text == percent(unlike):
        return f"{100 * fraction:.4g}%"
    return text
