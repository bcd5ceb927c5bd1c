"""Turning a Python function into an expression graph, by calling it on symbols.

`symbols` has the scalars and arrays that stand in for numbers, and `operations` their arithmetic.
`copies` makes a private copy of the user's code, in which `math.sin`, `np.zeros` and the like are
the functions of `stand_ins`. `branches` follows both sides of each `if`. `obstacles` says where and
why a trace failed.
"""

from romgen._model.tracing.obstacles import UntraceableError
from romgen._model.tracing.trace import trace_function

__all__ = ["UntraceableError", "trace_function"]
