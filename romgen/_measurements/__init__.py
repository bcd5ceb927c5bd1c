"""Measured runs: reading a user's arrays, and the statistics of a signal.

In: a list of (t, u, y). Out: `Measurements`.
"""

from romgen._measurements.runs import MeasuredRun, Measurements, read_measurements
from romgen._measurements.statistics import (
    correlation_length,
    even_samples,
    power_spectrum,
    trend_share,
    white_noise,
)

__all__ = [
    "MeasuredRun",
    "Measurements",
    "correlation_length",
    "even_samples",
    "power_spectrum",
    "read_measurements",
    "trend_share",
    "white_noise",
]
