import collections
import datetime
import fractions

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from surrogates import RomgenError, RomgenWarning
from surrogates._internal import labelled_array, real_array

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["heat", "cool"]
ROWS = [[1, 4], [2, 5], [3, 6]]
FRAME = pd.DataFrame({"cool": [4, 5, 6], "heat": [1, 2, 3]})
CUBE = xr.DataArray(FRAME, dims=["time", "signal"])


class Unit:
    def __str__(self):
        return "minute"


class Quantity(np.ndarray):
    unit = Unit()


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (np.ma.masked, "masked"),
        (None, "missing"),
        (pd.Series([1, None], dtype="Int64"), "NaN"),
        (pd.DataFrame({"a": [1.0, 2], "b": pd.array([True, None])}), "missing"),
        (np.array(["2020-01-01"], "M8[D]"), "dates"),
        (pd.date_range("2020", periods=2, tz="UTC"), "dates"),
        (datetime.date(2020, 1, 1), "dates"),
        (pd.to_timedelta([1, 2], "s"), "durations"),
        (xr.DataArray(np.array([1], "m8[s]")), "durations"),
        (datetime.timedelta(1), "durations"),
        ([1.0, np.timedelta64(1, "s")], "durations"),
        ("1.5", "text"),
        (pd.Series(["1", "2"]), "text"),
        (np.ones(2).view(Quantity), "unit minute"),
        ([[1, 2], [3]], "real numbers"),
        (np.array([1j], dtype=object), "real numbers"),
        (10**400, "real numbers"),
        ({1, 2}, "real numbers"),
        ({"a": 1}, "named fields"),
    ],
)
def test_what_is_not_plain_numbers_is_refused(value, message, nested):
    with pytest.raises(RomgenError, match=message):
        real_array([[value]] if nested else value, "v")


@pytest.mark.parametrize(
    "value",
    [
        np.ma.array([1, 2]),
        pd.Series([1, 2], dtype="Int64"),
        pd.Series([1, 2], index=["unit", "units"]),
        xr.DataArray([1, 2], attrs={"units": "s"}),
        [fractions.Fraction(1), np.float32(2)],
        range(1, 3),
    ],
)
def test_plain_numbers_are_read_from_any_container(value):
    array = real_array(value, "v")
    assert type(array) is np.ndarray and array.dtype == float and array.tolist() == [1, 2]


@pytest.mark.parametrize(
    "value",
    [
        FRAME,
        FRAME.T,
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.to_records(index=False),
        FRAME.to_xarray(),
        list(FRAME.itertuples(index=False)),
        [row for _, row in FRAME.iterrows()],
        pd.concat({"u": FRAME}, axis=1),
        CUBE,
        CUBE.T,
        CUBE.assign_coords(signal=[b"cool", b"heat"]),
        CUBE.assign_coords(signal=[0, 1], label=("signal", ["cool", "heat"])),
        pd.DataFrame(ROWS),
    ],
)
def test_labels_are_matched_by_name(value):
    assert labelled_array(value, NAMES, "u").tolist() == ROWS


def test_fields_are_broadcast_by_their_dimensions():
    assert labelled_array({"cool": 0, "heat": [1, 2]}, NAMES, "u").tolist() == [[1, 0], [2, 0]]
    heat = xr.DataArray([[1, 2], [3, 4]], dims=["run", "time"])
    both = labelled_array(xr.Dataset({"cool": heat.T, "heat": heat}), NAMES, "u")
    assert (both[..., 0] == both[..., 1]).all()


def test_one_column_for_one_signal_may_have_any_name():
    assert labelled_array(FRAME[["cool"]], ["u"], "u").tolist() == [[4], [5], [6]]


@pytest.mark.parametrize("labels", [["a", "b"], ["heat", "b"]])
def test_other_labels_are_read_by_position_with_a_warning(labels):
    with pytest.warns(RomgenWarning, match="by position") as caught:
        assert labelled_array(pd.DataFrame(ROWS, columns=labels), NAMES, "u").tolist() == ROWS
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (FRAME[["heat"]], "lacks 'cool'"),
        (FRAME.rename(columns={"cool": "b"}), "lacks 'cool'"),
        (FRAME.assign(fan=1), "also has 'fan'"),
        (FRAME[["heat", "cool", "heat"]], "twice"),
        ({"a": 1, "b": 2}, "lacks 'heat', 'cool'"),
        ({"heat": [1, 2], "cool": [1]}, "same shape"),
        (collections.namedtuple("Inputs", ["cool", "fan"])(1, 2), "lacks 'heat'"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(value, message):
    with pytest.raises(RomgenError, match=message):
        labelled_array(value, NAMES, "u")
