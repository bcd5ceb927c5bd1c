"""Comparison of a surrogate with measured runs."""

from romgen._validation.measured.description import measured_facts
from romgen._validation.measured.replay import validate_measured
from romgen._validation.measured.report import MeasuredReport

__all__ = ["MeasuredReport", "measured_facts", "validate_measured"]
