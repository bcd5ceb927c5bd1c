"""The table's format: what it holds, and how it is checked, saved and opened."""

import json
import os
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray

from romgen._runs import TEST, TRAIN, VALIDATION
from romgen._support import read_netcdf, write_netcdf
from romgen._table.grid import NODE_VARIABLES
from romgen._table.migration import from_format_1
from surrogates import RomgenError
from surrogates._internal import ChebyshevExpansion, n_terms, user_path

FORMAT_VERSION = 2
BALANCED, OWN, INTEGRATOR = 0, 1, 2  # the kinds of lag
PSI_SERIES = "psi_series"  # the one variable that a table may lack

# The variables that are not on the grid, and their dimensions: those of every version, and then
# those of each.
_COMMON_VARIABLES = {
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
    "run_role": ("run",),
    "run_u": ("run", "interval", "power", "input"),
    "run_q": ("run", "time", "axis"),
    "run_velocity": ("run", "time", "axis"),
    "run_y": ("run", "time", "component"),
    "output_basis": ("component", "output"),
}
_OWN_VARIABLES = {
    1: {
        "frequency": ("frequency",),
        "fast_output_re": ("frequency", "output", "input"),
        "time": ("time",),
    },
    2: {
        "static_gain": ("output", "input"),
        "output_noise": ("output",),
        "run_length": ("run",),
        "run_time": ("run", "time"),
        "run_z": ("run", "time", "lag"),
        "run_z_rate": ("run", "time", "lag"),
        "lag_projection": ("lag", "state"),
        "lag_directions": ("lag", "state"),
        "lag_kind": ("lag",),
        "integrator_linear": ("integrator",),
        "integrator_rate": ("integrator", "integrand"),
        "integrator_output": ("output", "integrator"),
        "integrator_bounds": ("integrator", "end"),
        "output_accumulates": ("output",),
        "law_entry": ("law_term", "end"),
        "law_weight": ("law_term",),
    },
}
_WHOLE_VARIABLES = ("run_role", "run_length", "lag_kind", "law_entry")

# The attributes and their types. A list stands for JSON text, of a list with items like its own.
_COMMON_ATTRIBUTES: dict[str, Any] = {
    "name": str,
    "notices": [str],
    "n_independent": Integral,
    "manifold_defect": Real,
    "psi_error": Real,
}
_OWN_ATTRIBUTES: dict[int, dict[str, Any]] = {
    1: {},
    2: {
        "model_operations": Integral,
        "n_escaped": Integral,
        "has_states": Integral,
        "shortfalls": [str],
        "restrictions": [str],
        "attempts": [(str, str, str)],
        "limits": [(str, Real, Real)],
        "units": str,
    },
}


def grid_names(dimension: int) -> tuple[str, ...]:
    """The names of the grid's dimensions."""
    return tuple(f"q{axis + 1}" for axis in range(dimension))


def layout(dimension: int, version: int = FORMAT_VERSION) -> dict[str, tuple[str, ...]]:
    """Every variable's dimensions."""
    grid = grid_names(dimension)
    on_grid = {name: grid + dims for name, dims in NODE_VARIABLES.items()}
    return on_grid | _COMMON_VARIABLES | _OWN_VARIABLES[version]


def inside_region(table: xarray.Dataset) -> np.ndarray:
    """Which nodes of the grid hold values."""
    return np.asarray(np.isfinite(table.x.values[..., 0]))


def psi_series(table: xarray.Dataset) -> ChebyshevExpansion | None:
    """The polynomial that ψ's nodes were computed from, if the table holds one of a right shape."""
    series = np.array(table.get(PSI_SERIES, []))
    if series.ndim != 2 or series.dtype != float or len(series) != 2 * table.sizes["mode"]:
        return None
    dimension = table.sizes["axis"]
    degrees = range(1, series.shape[1])
    degree = next((n for n in degrees if n_terms(dimension, n) == series.shape[1]), None)
    return None if degree is None else ChebyshevExpansion(table.centre.values, degree, series)


def _missing(table: xarray.Dataset, version: int) -> str:
    """A variable, a coordinate or an attribute that the table lacks, as a clause; or nothing."""
    grid = grid_names(table.sizes.get("axis", 0))
    for key in (*_COMMON_ATTRIBUTES, *_OWN_ATTRIBUTES[version], *grid, "state", "input", "output"):
        if key not in table.attrs and key not in table.coords:
            return f"it has no {key}"
    for key, dims in layout(len(grid), version).items():
        if key not in table.variables or table[key].dims != dims:
            return f"it has no {key} with the dimensions {dims}"
    return ""


def _is_of_type(value: Any, kind: Any) -> bool:
    """Whether an attribute has the type that the lists above give it."""
    if isinstance(kind, tuple):
        is_row = isinstance(value, list) and len(value) == len(kind)
        return is_row and all(map(_is_of_type, value, kind))
    if not isinstance(kind, list):
        return isinstance(value, kind)
    try:
        items = json.loads(value)
    except (TypeError, ValueError, RecursionError):
        return False
    return isinstance(items, list) and all(_is_of_type(item, kind[0]) for item in items)


def _wrong_type(table: xarray.Dataset, version: int) -> str:
    """An attribute or a variable of the wrong type, as a clause; or nothing."""
    for key, kind in (_COMMON_ATTRIBUTES | _OWN_ATTRIBUTES[version]).items():
        if not _is_of_type(table.attrs.get(key), kind):
            return f"its attribute {key} cannot be read"
    for key in layout(table.sizes["axis"], version):
        if table[key].dtype.kind not in ("iu" if key in _WHOLE_VARIABLES else "iuf"):
            return f"{key} holds values of the type {table[key].dtype}"
    return ""


def _wrong_size(table: xarray.Dataset, version: int) -> str:
    """A dimension whose length does not suit the others, as a clause; or nothing."""
    sizes = table.sizes
    lengths = {"end": 2, "power": 4, "along": sizes["axis"]}
    if version > 1:
        n_integrators = int(np.sum(table.lag_kind.values == INTEGRATOR))
        lengths |= {"integrator": n_integrators, "integrand": n_integrators}
    for name, length in lengths.items():
        if sizes[name] != length:
            return f"its dimension {name} has the length {sizes[name]}, not {length}"
    if sizes["mode"] + np.count_nonzero(table.eigenvalue_im.values) != sizes["axis"]:
        return "modes are missing"
    return next((f"it has no {name}" for name in ("input", "output") if not sizes[name]), "")


def _wrong_value(table: xarray.Dataset, version: int) -> str:
    """What is wrong with the values, as a clause; or nothing."""
    for key in _COMMON_VARIABLES | _OWN_VARIABLES[version]:
        values = table[key].values
        if np.isnan(values).any() or (key != "integrator_bounds" and np.isinf(values).any()):
            return f"{key} holds NaN"
    n_times = table.sizes["time"]
    lengths = table.run_length.values if version > 1 else np.array([n_times])
    lacks_role = {TRAIN, VALIDATION, TEST} - set(table.run_role.values)
    if (
        lacks_role
        or n_times != table.sizes["interval"] + 1
        or not 1 < min(lengths) <= max(lengths) <= n_times
    ):
        return "runs are missing"
    times = table.run_time.values if version > 1 else [table.time.values]
    if any((np.diff(t[:length]) < 0).any() for t, length in zip(times, lengths, strict=True)):
        return "its times run backwards"
    low, high = table.band.values
    if not (0 <= low <= high > 0 and (np.diff(table.input_range.values) > 0).all()):
        return "its band or an input range is empty"
    inside = inside_region(table)
    origin = dict.fromkeys(grid_names(table.sizes["axis"]), 0.0)
    is_whole = all(np.isfinite(table[key].values[inside]).all() for key in NODE_VARIABLES)
    if not (is_whole and inside.any()):
        return "nodes inside the region hold NaN"
    if not all(0 in table[axis].values for axis in origin) or np.isnan(table.x.sel(origin)).any():
        return "it has no node at the fixed point"
    return ""


def check_table(table: Any, name: str = "The table") -> xarray.Dataset:
    """`table` in the present format, if it is whole and of a format that this release reads."""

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
    for check in (_missing, _wrong_type, _wrong_size, _wrong_value):  # each relies on those before
        if fault := check(table, int(version)):
            raise damaged(fault)
    return from_format_1(table) if version == 1 else table


def save_table(table: xarray.Dataset, path: str | os.PathLike[str]) -> None:
    """Write NetCDF with checksums, so that damage shows when the file is read."""
    write_netcdf(table, user_path(path))


def load_table(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Read a table and check it."""
    file = user_path(path)
    if not os.path.isfile(file):
        raise RomgenError(f"There is no file {file}. Make a table with `romgen tabulate`.")
    return check_table(read_netcdf(file, remedy="Run `tabulate` again."), str(file))
