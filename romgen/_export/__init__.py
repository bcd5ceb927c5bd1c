"""Writers for other tools, one module for each target.

In: a `Surrogate`. Out: a file.
"""

from romgen._export.c import write_c
from romgen._export.fmu import write_fmu
from romgen._export.names import module_name
from romgen._export.npz import write_npz
from romgen._export.python import write_python

__all__ = ["module_name", "write_c", "write_fmu", "write_npz", "write_python"]
