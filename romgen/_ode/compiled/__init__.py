"""A model's equations as machine code, and the solvers that call nothing else.

Numba's cache of a function watches only that function's own file. After editing one that another
file calls, touch that file too.
"""
