"""Models written in Python: a function, mechanical matrices, a python-control system or a file.

Each becomes a `FunctionSource`, whose function is traced symbolically where it can be.
"""
