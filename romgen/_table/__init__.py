"""The table of the manifold, and its file format.

In: a `Model` and the inputs that it will see. Out: an `xarray.Dataset`.
"""

from romgen._table.format import check_table, grid_names, load_table, save_table
from romgen._table.tabulation import tabulate

__all__ = ["check_table", "grid_names", "load_table", "save_table", "tabulate"]
