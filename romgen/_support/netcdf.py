"""NetCDF files. Python opens them, and the netCDF library sees only their bytes.

The library is reported to fail on Windows when a path is not ASCII, and it reports a full disk
as an unexplained HDF error. The price is a second copy of the data in memory, for a moment.
"""

import math
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from surrogates import RomgenError
from surrogates._internal import replacing

if TYPE_CHECKING:
    import xarray

_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
# A small file can declare an enormous array and store none of it. romgen's own files are not
# compressed, so these limits only have to leave room for a copy that a user has compressed.
_MAX_EXPANSION = 20  # the size of the arrays over the size of the file
_ALWAYS_READ = 200e6  # bytes of arrays
_BYTES_PER_STRING = 64  # about what Python needs for a short one
_LIBRARY_LOCK = threading.Lock()  # the netCDF library is not thread-safe


def is_netcdf(path: Path) -> bool:
    """Whether the file can be read and begins as NetCDF does."""
    try:
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError:
        return False


def write_netcdf(data: "xarray.Dataset", path: Path) -> None:
    """Write NetCDF-4 with a checksum on each array, so that damage shows when the file is read."""
    import netCDF4
    from xarray.backends import NetCDF4DataStore

    encoding = {
        name: {"fletcher32": True}
        for name, variable in data.data_vars.items()
        if variable.size and variable.dtype.kind not in "OSUT"  # text cannot have a checksum
    }
    with _LIBRARY_LOCK:
        in_memory = netCDF4.Dataset("in-memory.nc", "w", memory=max(data.nbytes, 1))
        try:
            data.dump_to_store(NetCDF4DataStore(in_memory), encoding=encoding)
        finally:
            contents = in_memory.close()
    with replacing(path) as temporary:
        temporary.write_bytes(contents)


def _declared_bytes(variable: Any) -> int:
    is_text = variable.dtype is str
    item_size = _BYTES_PER_STRING if is_text else variable.dtype.itemsize
    return math.prod(variable.shape) * item_size


def read_netcdf(path: Path, remedy: str) -> "xarray.Dataset":
    """The whole of a file, in memory. `remedy` ends the refusal of a damaged one."""
    import netCDF4
    import xarray

    def damaged(fault: object) -> RomgenError:
        return RomgenError(f"{path} is damaged, or is not a NetCDF file ({fault}). {remedy}")

    try:
        with path.open("rb") as file:
            if file.read(4) not in _SIGNATURES:
                raise damaged("it does not begin as one")
        contents = path.read_bytes()
    except OSError as error:
        raise RomgenError(f"Cannot read {path}: {error.strerror}. Give a readable file.") from error
    try:
        with _LIBRARY_LOCK, netCDF4.Dataset("in-memory.nc", memory=contents) as in_memory:
            declared = sum(map(_declared_bytes, in_memory.variables.values()))
            if declared > max(_ALWAYS_READ, _MAX_EXPANSION * len(contents)):
                raise damaged(f"its {len(contents)} bytes declare arrays of {declared:.3g} bytes")
            store = xarray.backends.NetCDF4DataStore(in_memory)
            data = xarray.open_dataset(store, engine="store").load()
            data.set_close(None)  # the file is closed here, once
            return data
    except (OSError, ValueError, TypeError, RuntimeError, LookupError, AttributeError) as error:
        raise damaged(getattr(error, "strerror", None) or error) from error
