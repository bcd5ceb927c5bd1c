"""A surrogate from measured runs, with no model.

In: a list of (t, u, y). Out: a `Surrogate`.
"""

from romgen._identify.identification import identified, identify
from romgen._identify.options import IdentifyOptions

__all__ = ["IdentifyOptions", "identified", "identify"]
