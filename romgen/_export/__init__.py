"""Writers for other tools, one module for each target.

In: a `Surrogate`. Out: a file. `targets.py` has the table of suffixes.
"""

from romgen._export.names import module_name
from romgen._export.targets import check_target

__all__ = ["check_target", "module_name"]
