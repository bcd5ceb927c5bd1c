"""A way to keep a test's function from being traced, as compiled code would."""

import operator

# Like `float`, for which a trace has a stand-in.
number = operator.methodcaller("__float__")
