"""Comparison of a surrogate with its full model, or with measured runs.

In: a `Surrogate` and its `Model`. Out: a `Report`, and its HTML page.
"""

from romgen._validation.description import facts, shortfalls
from romgen._validation.measured import MeasuredReport, measured_facts
from romgen._validation.report import Report
from romgen._validation.validation import validate

__all__ = ["MeasuredReport", "Report", "facts", "measured_facts", "shortfalls", "validate"]
