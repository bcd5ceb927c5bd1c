"""A table of format 1, as format 2."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.integrate import cumulative_trapezoid

from romgen._table.format import check_table, load_table, save_table

FORMAT_1 = Path(__file__).parents[1] / "formats" / "table-1.nc"


@pytest.fixture(scope="module")
def migrated():
    return load_table(FORMAT_1)


def test_nothing_is_lost_and_the_result_is_a_whole_table(migrated, tmp_path):
    old = xarray.load_dataset(FORMAT_1)
    assert (old.attrs["format_version"], migrated.attrs["format_version"]) == (1, 2)
    for name in old.variables:
        xarray.testing.assert_equal(migrated[name], old[name])
    xarray.testing.assert_identical(check_table(old), migrated)
    save_table(migrated, tmp_path / "table.nc")
    xarray.testing.assert_identical(load_table(tmp_path / "table.nc"), migrated)


def test_the_static_gain_is_the_model_s(builtin, migrated):
    above, below = (builtin("planar").simulate([0, 500], u).y[-1] for u in (1e-4, -1e-4))
    assert migrated.static_gain.values[:, 0] == pytest.approx((above - below) / 2e-4, abs=1e-3)


def test_the_lags_agree_with_their_rates(migrated):
    """In the runs whose input is smooth for their first half."""
    half = migrated.isel(time=slice(migrated.sizes["time"] // 2))
    integrals = cumulative_trapezoid(half.run_z_rate, half.time, axis=1, initial=0)
    assert half.sizes["lag"] == 1 and np.abs(half.run_z).max() > 0.9
    assert np.abs(integrals - half.run_z.values).max(axis=(1, 2)).min() < 0.01
