"""The table of the manifold, and its file format.

In: a `Model` and the inputs that it will see. Out: an `xarray.Dataset`.
"""

from romgen._table.format import (
    BALANCED,
    INTEGRATOR,
    OWN,
    check_table,
    grid_names,
    inside_region,
    load_table,
    psi_series,
    save_table,
)
from romgen._table.options import METHODS, TableOptions
from romgen._table.tabulation import tabulate
from romgen._table.tabulator import Tabulator

__all__ = [
    "BALANCED",
    "INTEGRATOR",
    "METHODS",
    "OWN",
    "TableOptions",
    "Tabulator",
    "check_table",
    "grid_names",
    "inside_region",
    "load_table",
    "psi_series",
    "save_table",
    "tabulate",
]
