"""NetCDF files, read and written through their bytes."""

import netCDF4
import numpy as np
import pytest
import xarray

from romgen import RomgenError
from romgen._support import read_netcdf, write_netcdf

DATA = xarray.Dataset(
    {"x": ("k", np.linspace(1, 2, 5000)), "kind": ("j", ["fold", ""])}, attrs={"name": "ψ"}
)


class Watched(netCDF4.Dataset):
    """It must outlive its instances: netCDF4 crashes if both are collected at once."""

    names = []

    def __init__(self, name, *arguments, **options):
        Watched.names.append(name)
        super().__init__(name, *arguments, **options)


def test_the_library_is_never_given_the_path(tmp_path, monkeypatch):
    path = tmp_path / "Données" / "データ.nc"
    with monkeypatch.context() as patch:
        patch.setattr(netCDF4, "Dataset", Watched)
        write_netcdf(DATA, path)
        assert read_netcdf(path, "").identical(DATA)
    assert len(Watched.names) == 2 and all(name.isascii() for name in Watched.names)
    (tmp_path / "copy.nc").write_bytes(path.read_bytes())
    assert xarray.load_dataset(tmp_path / "copy.nc").identical(DATA)


def test_a_changed_number_or_a_cut_is_noticed(tmp_path):
    path = tmp_path / "a.nc"
    write_netcdf(DATA, path)
    whole = path.read_bytes()
    number = DATA["x"].values[1234].tobytes()
    for damaged in (whole.replace(number, bytes(8)), whole[:20000], whole[:4], b""):
        path.write_bytes(damaged)
        with pytest.raises(RomgenError, match="damaged"):
            read_netcdf(path, "")


@pytest.mark.parametrize(("name", "kind"), [("x", "f8"), ("k", "f8"), ("x", str)])
def test_an_enormous_declared_array_is_refused(tmp_path, name, kind):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("k", 10**12)
        file.createVariable(name, kind, ("k",), chunksizes=(100,))
    with pytest.raises(RomgenError, match="declare arrays"):
        read_netcdf(tmp_path / "a.nc", "")


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "a.nc"
    path.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(RomgenError, match="Free some space"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            write_netcdf(DATA, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
