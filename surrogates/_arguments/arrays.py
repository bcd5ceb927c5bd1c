"""A user's numbers as arrays, matched by name where they carry names.

pandas, xarray and the libraries of units are recognised by their attributes, and never imported.
"""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from surrogates._errors import ArgumentError, warn_caller

# Values of these types carry no mask, unit or label, so a long list of them needs no inspection.
_PLAIN_TYPES = frozenset({float, int, bool, complex, np.float64, np.complex128})
_MAX_NAMES_QUOTED = 12  # in a message


def quoted_names(names: Sequence[Any]) -> str:
    """The first dozen names, for a message."""
    shown = ", ".join(map(repr, names[:_MAX_NAMES_QUOTED]))
    return shown + ", …" if len(names) > _MAX_NAMES_QUOTED else shown


def _unit_of(value: Any) -> str:
    """The unit of a pint, astropy or unyt quantity, even inside pandas or xarray; else empty."""
    holders = [value, getattr(value, "dtype", None)]
    if hasattr(value, "dims"):
        holders.append(getattr(value, "data", None))
    for holder in holders:
        for attribute in ("units", "unit"):
            unit = getattr(holder, attribute, None)
            if type(unit).__name__.endswith("Unit") and str(unit) != "dimensionless":
                return str(unit)
    return ""


def _require_plain_numbers(value: Any, what: str) -> None:
    """Refuse, at any depth, what NumPy would turn into numbers that mean something else."""
    if type(value) in _PLAIN_TYPES:
        return
    if isinstance(value, list | tuple):
        for entry in value:
            _require_plain_numbers(entry, what)
        return
    if type(value) is not np.ndarray and (unit := _unit_of(value)):
        raise ArgumentError(
            f"{what} has the unit {unit}, but the model's units are not known. Convert it to the "
            "model's unit and give the bare numbers, with .m_as(unit) or .to_value(unit)."
        )
    array = np.asanyarray(value)
    kind = array.dtype.kind
    if kind == "V" or isinstance(value, Mapping):
        raise ArgumentError(f"{what} has named fields. Give an array of real numbers.")
    is_missing = value is None or type(value).__name__ in ("NAType", "NaTType")
    if is_missing or np.ma.is_masked(array):
        raise ArgumentError(
            f"{what} has missing or masked entries. Fill them in or leave them out, as for NaN."
        )
    if kind == "M" or isinstance(value, datetime.date | datetime.time):
        raise ArgumentError(
            f"{what} holds dates. Give numbers in the model's unit of time: "
            "for seconds, (t - t[0]) / np.timedelta64(1, 's')."
        )
    if kind == "m" or isinstance(value, datetime.timedelta):
        raise ArgumentError(
            f"{what} holds durations, but the model's unit of time is not known. "
            "Divide by that unit: for seconds, t / np.timedelta64(1, 's')."
        )
    if kind in "SUT":
        raise ArgumentError(f"{what} must be real numbers, not text. Convert it with float().")
    if kind == "O":
        entries = [entry for entry in array.flat if entry is not value]
        _require_plain_numbers(entries, what)


def is_all_finite(array: np.ndarray) -> bool:
    """`np.isfinite(array).all()`, at a third of its cost for a small array."""
    return np.count_nonzero(np.isfinite(array)) == array.size


def _is_float_array(value: Any) -> bool:
    """Whether it is a bare array of floats, real or complex: it has no mask, unit or label."""
    return type(value) is np.ndarray and value.dtype.char in "dD"


def _finite_array(value: Any, what: str, dtype: type) -> np.ndarray:
    try:
        if not _is_float_array(value):
            _require_plain_numbers(value, what)
        array = np.asarray(value)
        if dtype is float and array.dtype.kind == "c":
            raise TypeError("it is complex")
        array = array.astype(dtype, copy=False)
    except ArgumentError:
        raise
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        wanted = "real numbers" if dtype is float else "numbers"
        raise ArgumentError(f"{what} must be {wanted}: {str(error).rstrip('.')}.") from None
    if not is_all_finite(array):
        raise ArgumentError(f"{what} holds NaN or infinity. Give finite numbers.")
    return array


def real_array(value: Any, what: str) -> np.ndarray:
    """`value` as finite floats, or a refusal that calls it `what`.

    Masked entries, dates, durations, text and quantities with units are refused.
    """
    return _finite_array(value, what, float)


def complex_array(value: Any, what: str) -> np.ndarray:
    """As `real_array`, for numbers that may be complex."""
    return _finite_array(value, what, complex)


def real_number(value: Any, what: str) -> float:
    """As `real_array`, for one number."""
    array = real_array(value, what)
    if array.size != 1:
        raise ArgumentError(f"{what} has shape {array.shape}. Give one number.")
    return array.item()


def as_rows(array: np.ndarray, width: int, what: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """An array of shape (..., width) as rows, and its leading shape. A width of 1 is implied."""
    if width == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (width,):
        raise ArgumentError(f"{what} has shape {array.shape}. Give it the shape (..., {width}).")
    shape = array.shape[:-1]
    return array.reshape(math.prod(shape), width), shape


def paired_rows(
    points: np.ndarray, width: int, what: str, u: np.ndarray, n_inputs: int
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """`as_rows` for points and for inputs, with their leading axes broadcast together."""
    rows, point_shape = as_rows(points, width, what)
    inputs, input_shape = as_rows(u, n_inputs, "u")
    if point_shape == input_shape:
        return rows, inputs, point_shape
    try:
        point_rows, input_rows = np.broadcast_arrays(
            np.arange(len(rows)).reshape(point_shape), np.arange(len(inputs)).reshape(input_shape)
        )
    except ValueError:
        raise ArgumentError(
            f"{what} has points in the shape {point_shape}, and u in the shape {input_shape}. "
            "Give one input, or one for each point."
        ) from None
    return rows[point_rows.ravel()], inputs[input_rows.ravel()], point_rows.shape


def check_flag(value: Any, what: str) -> bool:
    """`value` as a bool. Text is refused, since "False" would count as true."""
    is_numpy_flag = isinstance(value, np.generic) and value.dtype.kind in "biu"
    if not (value is None or isinstance(value, int) or is_numpy_flag):
        raise ArgumentError(f"{what} is {value!r}. Give True or False.")
    return bool(value)


def check_text(value: Any, what: str) -> str:
    """`value`, which must be a string."""
    if not isinstance(value, str):
        raise ArgumentError(f"{what} is {value!r}. Give a string.")
    return str(value)


def text_tuple(value: Any, what: str) -> tuple[str, ...]:
    """The strings of a collection, or one string alone."""
    if isinstance(value, str):
        return (str(value),)
    if not np.iterable(value):
        raise ArgumentError(f"{what} is {value!r}. Give a list of strings.")
    return tuple(check_text(entry, f"An entry of {what}") for entry in value)


def named_fields(value: Any) -> dict[Any, Any] | None:
    """The entries of a mapping, an xarray Dataset or a structured array; None for other values."""
    if hasattr(value, "data_vars"):
        # Every variable gets the Dataset's dimensions, in one order.
        return {name: value[name].broadcast_like(value) for name in value.data_vars}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    return None


def axis_labels(value: Any) -> dict[int, np.ndarray]:
    """The labels along each axis that has some, in a table, Series, DataArray or named tuple."""
    if hasattr(value, "dims") and hasattr(value, "coords"):
        labels = {}
        for name, coordinate in value.coords.items():
            if coordinate.ndim == 1:
                axis = value.dims.index(coordinate.dims[0])
                # A coordinate of names outranks the numbers of the same dimension.
                is_text = coordinate.dtype.kind in "OSUT"
                if is_text or (name in value.dims and axis not in labels):
                    labels[axis] = np.asarray(coordinate)
        return labels
    if hasattr(value, "iloc"):
        return {axis: np.asarray(index) for axis, index in enumerate(value.axes)}
    if hasattr(value, "columns"):  # a table without an index, such as those of Polars and Arrow
        return {1: np.array(getattr(value, "column_names", value.columns), dtype=object)}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {0: np.array(value._fields)}
    return {}


def _label_text(label: Any, names: Sequence[str]) -> Any:
    """A label as a string where it is text. Of several levels, the one that is a name counts."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, tuple):
        return next((level for level in label if level in names), str(label))
    return label


def _text_labels(value: Any, names: Sequence[str]) -> dict[int, list[Any]]:
    """The labels of the axes that are labelled with text, last axis first."""
    texts = {}
    for axis, labels in sorted(axis_labels(value).items(), reverse=True):
        if labels.dtype.kind in "OSUT":
            text = [_label_text(label, names) for label in labels.tolist()]
            if any(isinstance(label, str) for label in text):
                texts[axis] = text
    return texts


def named_axis(value: Any, names: Sequence[str]) -> int | None:
    """The axis whose labels include any of the names, if there is one."""
    for axis, labels in _text_labels(value, names).items():
        if not set(labels).isdisjoint(names):
            return axis
    return None


def _label_positions(labels: list[Any], names: Sequence[str], what: str) -> list[int]:
    """Where each name is among the labels, which must be those names and no others."""
    position = {label: k for k, label in enumerate(labels)}
    if missing := [name for name in names if name not in position]:
        raise ArgumentError(
            f"{what} has the labels {quoted_names(labels)}, and lacks {quoted_names(missing)}. "
            f"Label it with {quoted_names(names)}, or give a plain array in that order."
        )
    known = set(names)
    if unknown := [label for label in labels if label not in known]:
        raise ArgumentError(
            f"{what} also has {quoted_names(unknown)}, which would have no effect. "
            f"Select {quoted_names(names)} alone."
        )
    if len(labels) > len(names):
        raise ArgumentError(f"{what} has a label twice. Give each of {quoted_names(names)} once.")
    return [position[name] for name in names]


def _stacked_fields(fields: dict[Any, Any], names: Sequence[str], what: str) -> np.ndarray:
    _label_positions(list(fields), names, what)
    columns = [real_array(fields[name], f"{what}[{name!r}]") for name in names]
    shapes = {column.shape for column in columns if column.ndim}
    if len(shapes) > 1:
        raise ArgumentError(
            f"The entries of {what} have the shapes {sorted(shapes)}. "
            "Give each the same shape, or one number."
        )
    return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.zeros(0)


def _holds_labelled(entries: Sequence[Any]) -> bool:
    """Whether a list, or a list within it, has an entry that may carry labels."""
    for entry in entries:
        if type(entry) in (list, tuple):
            if _holds_labelled(entry):
                return True
        elif type(entry) not in _PLAIN_TYPES and (named_fields(entry) or axis_labels(entry)):
            return True
    return False


def _is_only_renamed(labels: list[Any], names: Sequence[str]) -> bool:
    """Whether there is one label for each name, and none that is a name is out of its place."""
    if len(labels) != len(names):
        return False
    known = set(names)
    pairs = zip(labels, names, strict=True)
    return all(label == name or label not in known for label, name in pairs)


def labelled_array(value: Any, names: Sequence[str] | None, what: str) -> np.ndarray:
    """As `real_array`, with the last axis in the order of `names` where `value` has labels.

    Labels are the keys of a mapping, the variables of a Dataset, the fields of a structured array
    or a named tuple, and text along any axis of a DataFrame, Series or DataArray. Missing and
    unknown names are refused. An array whose labels are other words, one for each name, is read by
    position, with a warning unless there is just one. `names` is None where they are not known.
    """
    if _is_float_array(value) or type(value) in _PLAIN_TYPES:
        return real_array(value, what)
    if type(value) in (list, tuple) and _holds_labelled(value):
        return real_array([labelled_array(entry, names, what) for entry in value], what)
    fields = named_fields(value)
    if fields is not None and names is not None:
        return _stacked_fields(fields, names, what)

    array = real_array(value, what)
    texts = _text_labels(value, names or ())
    if names is None:
        if array.ndim - 1 in texts and array.shape[-1] > 1:
            warn_caller(
                f"{what} is read by position, since the names that go with it are not known. "
                "Put it in the model's order, and give it as a plain array."
            )
        return array

    axis = named_axis(value, names)
    if axis is not None:
        labels = texts[axis]
        is_last = axis == array.ndim - 1
        if labels == list(names) or not (is_last and _is_only_renamed(labels, names)):
            return np.moveaxis(array, axis, -1)[..., _label_positions(labels, names, what)]
    for labels in texts.values():
        if len(labels) == len(names) > 1:
            warn_caller(
                f"{what} has the labels {quoted_names(labels)}, and is read by position as "
                f"{quoted_names(names)}. Label it with those names, or give a plain array."
            )
            break
    return array
