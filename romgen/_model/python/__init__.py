"""Models written in Python: functions, CasADi or SymPy expressions, mechanical matrices or a file.

Each becomes a `FunctionSource`, whose function is traced symbolically where it can be.
"""
