"""The table's format: what it holds, and how it is checked, saved and opened."""

import os
from typing import Any

import numpy as np
import xarray

from romgen._runs import TEST, TRAIN, VALIDATION
from romgen._support import read_netcdf, write_netcdf
from romgen._table.grid import NODE_VARIABLES
from surrogates import RomgenError
from surrogates._internal import user_path

FORMAT_VERSION = 1

# The variables that are not on the grid, and their dimensions.
OTHER_VARIABLES = {
    "eigenvalue_re": ("mode",),
    "eigenvalue_im": ("mode",),
    "fast_eigenvalue_re": ("fast",),
    "fast_eigenvalue_im": ("fast",),
    "nominal_input": ("input",),
    "input_range": ("input", "end"),
    "band": ("end",),
    "centre": ("axis",),
    "normals": ("face", "axis"),
    "state_scale": ("state",),
    "output_scale": ("output",),
    "x_slope": ("along", "state"),
    "y_slope": ("along", "output"),
    "velocity_slope": ("along", "axis"),
    "psi_slope_re": ("along", "mode"),
    "psi_slope_im": ("along", "mode"),
    "frequency": ("frequency",),
    "fast_output_re": ("frequency", "output", "input"),
    "fast_output_im": ("frequency", "output", "input"),
    "fast_state_re": ("frequency", "direction", "input"),
    "fast_state_im": ("frequency", "direction", "input"),
    "time": ("time",),
    "run_role": ("run",),
    "run_u": ("run", "interval", "power", "input"),
    "run_q": ("run", "time", "axis"),
    "run_velocity": ("run", "time", "axis"),
    "run_y": ("run", "time", "component"),
    "output_basis": ("component", "output"),
}
_ATTRIBUTES = ("name", "notices", "n_independent", "manifold_defect", "psi_error")


def grid_names(dimension: int) -> tuple[str, ...]:
    """The names of the grid's dimensions."""
    return tuple(f"q{axis + 1}" for axis in range(dimension))


def layout(dimension: int) -> dict[str, tuple[str, ...]]:
    """Every variable's dimensions."""
    grid = grid_names(dimension)
    return {name: grid + dims for name, dims in NODE_VARIABLES.items()} | OTHER_VARIABLES


def check_table(table: Any, name: str = "The table") -> xarray.Dataset:
    """`table`, if it is whole and of a format that this release reads."""

    def damaged(fault: str) -> RomgenError:
        return RomgenError(
            f"{name} is damaged, or is not a romgen table: {fault}. Run `tabulate` again."
        )

    if not isinstance(table, xarray.Dataset):
        raise damaged(f"it is a {type(table).__name__}")
    version = table.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise damaged("it has no format version")
    if version > FORMAT_VERSION:
        raise RomgenError(
            f"{name} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade romgen."
        )
    grid = grid_names(table.sizes.get("axis", 0))
    for key in (*_ATTRIBUTES, *grid, "state", "input", "output"):
        if key not in table.attrs and key not in table.coords:
            raise damaged(f"it has no {key}")
    for key, dims in layout(len(grid)).items():
        if key not in table.variables or table[key].dims != dims:
            raise damaged(f"it has no {key} with the dimensions {dims}")
        if key in OTHER_VARIABLES and not np.isfinite(table[key].values).all():
            raise damaged(f"{key} holds NaN")
    if table.sizes["time"] != table.sizes["interval"] + 1 or {TRAIN, VALIDATION, TEST} - set(
        table.run_role.values
    ):
        raise damaged("runs are missing")
    inside = np.isfinite(table.velocity.values[..., 0])
    if not all(np.isfinite(table[key].values[inside]).all() for key in NODE_VARIABLES):
        raise damaged("nodes inside the region hold NaN")
    if (
        not all(0 in table[axis].values for axis in grid)
        or not np.isfinite(table.velocity.sel(dict.fromkeys(grid, 0.0))).all()
    ):
        raise damaged("it has no node at the fixed point")
    return table


def save_table(table: xarray.Dataset, path: str | os.PathLike[str]) -> None:
    """Write NetCDF with checksums, so that damage shows when the file is read."""
    write_netcdf(table, user_path(path))


def load_table(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Read a table and check it."""
    file = user_path(path)
    if not os.path.isfile(file):
        raise RomgenError(f"There is no file {file}. Make a table with `romgen tabulate`.")
    return check_table(read_netcdf(file, remedy="Run `tabulate` again."), str(file))
