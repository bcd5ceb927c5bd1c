"""The error measure."""

from typing import Any

import numpy as np

from surrogates import RomgenError
from surrogates._internal import real_array

TOLERANCE = 0.05


def nrmse(y: Any, y_full: Any) -> float:
    """sqrt(Σ‖y − y_full‖² / Σ‖y_full − mean(y_full)‖²), over times (rows) and outputs."""
    y = real_array(y, "y")
    y_full = real_array(y_full, "y_full")
    if y.shape != y_full.shape or not y.ndim:
        raise RomgenError(
            f"y has shape {y.shape} and y_full has {y_full.shape}. Give the same times and outputs."
        )
    misfit = np.linalg.norm(y - y_full)
    spread = np.linalg.norm(y_full - y_full.mean(axis=0))
    return float(misfit / spread) if spread else float("inf") if misfit else 0.0


def check_tolerance(tolerance: Any) -> None:
    """Refuse a tolerance that is not a positive number."""
    if not (isinstance(tolerance, int | float | np.number) and tolerance > 0):
        raise RomgenError(f"The tolerance is {tolerance!r}. Give a positive NRMSE, such as 0.05.")


def percent(fraction: float) -> str:
    """To two significant digits, or whole if larger."""
    return f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{fraction:.0%}"
