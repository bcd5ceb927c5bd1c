"""Comparison of a surrogate with its full model.

In: a `Surrogate` and its `Model`. Out: a `Report`, and its HTML page.
"""

from romgen._validation.validation import Report, validate

__all__ = ["Report", "validate"]
