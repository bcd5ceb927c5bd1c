"""The matrices of a mechanical model: read from what the user gives, and the mass inverted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from romgen._support import short_list
from surrogates import RomgenError
from surrogates._internal import ArgumentError, axis_labels, labelled_array, real_array

# These two apply to the inverse of the mass matrix once that is scaled to a unit diagonal.
_SINGULAR_ABOVE = 1e13  # an entry this large leaves about three correct digits
_NEGLIGIBLE_BELOW = 1e-17  # an entry this small is lost in rounding beside the diagonal
_COLUMNS_AT_ONCE = 256  # of the inverse, which is dense until its negligible entries are dropped


def read_matrices(
    given: Mapping[str, Any], load: Any, inputs: Sequence[str] | None, has_force: bool
) -> tuple[dict[str, sparse.csr_array], np.ndarray]:
    """The square matrices in `given`, and the load (n, n_inputs), in one order of the rows."""
    arrays = {what: _numbers(value, what) for what, value in given.items()}
    labels = {what: axis_labels(value) for what, value in given.items()}
    arrays["load"], labels["load"] = _read_load(load, inputs)
    sized = [arrays[what] for what in ("stiffness", "mass", "damping", "load") if arrays[what].ndim]
    n = sized[0].shape[0] if sized else 1

    if _are_in_different_orders(labels):
        if has_force:
            raise _unknown_order("force")
        arrays = _in_one_order(arrays, labels)

    matrices = {what: _square(arrays[what], what, n) for what in given}
    loads = arrays["load"].reshape(-1, 1) if arrays["load"].ndim < 2 else arrays["load"]
    if loads.ndim != 2 or len(loads) != n:
        raise ArgumentError(f"load has shape {loads.shape}. Give {n} rows, and a column an input.")
    return matrices, loads


def _numbers(value: Any, what: str) -> Any:
    """A dense or a sparse array of finite floats."""
    if not sparse.issparse(value):
        return real_array(value, what)
    entries = sparse.coo_array(value)
    return sparse.coo_array((real_array(entries.data, what), entries.coords), entries.shape)


def _read_load(load: Any, inputs: Sequence[str] | None) -> tuple[np.ndarray, dict[int, Any]]:
    """The load with its columns in the order of `inputs`, and the labels of its rows."""
    if sparse.issparse(load):
        return real_array(load.toarray(), "load"), {}
    labels = axis_labels(load)
    for axis in (1, 0):
        if inputs and np.ndim(load) == 2 and set(inputs).intersection(labels.get(axis, ())):
            rows = {0: labels[1 - axis]} if 1 - axis in labels else {}
            return labelled_array(load, inputs, "load"), rows
    return real_array(load, "load"), {0: labels[0]} if 0 in labels else {}


def _are_in_different_orders(labels: Mapping[str, Mapping[int, np.ndarray]]) -> bool:
    """Whether two axes have the same labels in different orders."""
    first_orders: dict[frozenset[Any], list[Any]] = {}
    differ = False
    for what, axes in labels.items():
        for names in axes.values():
            order = names.tolist()
            members = frozenset(order)
            for others in first_orders.keys() - {members}:
                if any(isinstance(name, str) for name in others & members):
                    raise ArgumentError(
                        f"The labels of {what} do not match those of the other matrices, in "
                        f"{short_list(sorted(map(str, others ^ members)))}. Label them all alike."
                    )
            differ |= first_orders.setdefault(members, order) != order
    return differ


def _in_one_order(
    arrays: Mapping[str, Any], labels: Mapping[str, Mapping[int, np.ndarray]]
) -> dict[str, Any]:
    """The arrays in the order of the first labelled axis. Every axis must have its labels."""
    first = next(axes[min(axes)] for axes in labels.values() if axes).tolist()
    ordered = {}
    for what, array in arrays.items():
        n_axes = min(array.ndim, 1) if what == "load" else array.ndim
        for axis in range(n_axes):
            names = labels[what][axis].tolist() if axis in labels[what] else []
            position = {name: k for k, name in enumerate(names)}
            if position.keys() != set(first) or len(position) != len(names):
                raise _unknown_order(what)
            array = np.take(array, [position[name] for name in first], axis)
        ordered[what] = array
    return ordered


def _unknown_order(what: str) -> ArgumentError:
    return ArgumentError(
        f"The matrices have their labels in different orders, so the order of {what} is not known. "
        "Put them all in one order."
    )


def _square(array: Any, what: str, n: int) -> sparse.csr_array:
    """An n by n matrix, from one, from its diagonal or from a multiple of the identity."""
    if not sparse.issparse(array) and array.ndim < 2 and array.size and n:
        array = sparse.diags_array(array if array.ndim else np.full(n, array))
    if array.shape != (n, n) or not n:
        raise ArgumentError(
            f"{what} has shape {array.shape}. Give square matrices of one size for the mass, the "
            "damping and the stiffness."
        )
    return sparse.csr_array(array)


def inverse_mass(mass: sparse.csr_array) -> sparse.csr_array:
    """M⁻¹ less its entries below rounding error, so that a banded M has a banded inverse."""
    refusal = RomgenError(
        "The mass matrix is singular, or has a diagonal entry that is not positive. Give every "
        "degree of freedom some mass, or condense the massless ones out."
    )
    diagonal = mass.diagonal()
    n = len(diagonal)
    if (diagonal <= 0).any():
        raise refusal
    if mass.count_nonzero() == n:
        return sparse.diags_array(1 / diagonal, format="csr")
    scaling = sparse.diags_array(diagonal**-0.5)
    try:
        factors = splu(sparse.csc_array(scaling @ mass @ scaling))
    except RuntimeError:
        raise refusal from None
    blocks = []
    for first in range(0, n, _COLUMNS_AT_ONCE):
        unit_columns = np.eye(n, min(_COLUMNS_AT_ONCE, n - first), -first)
        block = factors.solve(unit_columns)
        if not np.abs(block).max() < _SINGULAR_ABOVE:
            raise refusal
        blocks.append(sparse.csc_array(np.where(np.abs(block) > _NEGLIGIBLE_BELOW, block, 0)))
    return sparse.csr_array(scaling @ sparse.hstack(blocks) @ scaling)
