"""The matrices of a mechanical model: read from what the user gives, and checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from romgen._model.python.matrix_files import is_path, read_matrix
from romgen._support import short_list
from surrogates import RomgenError
from surrogates._internal import ArgumentError, axis_labels, labelled_array, real_array

_SINGULAR_BELOW = 1e-13  # a pivot of M, scaled to a unit diagonal, that leaves three correct digits


def read_matrices(
    given: Mapping[str, Any], load: Any, inputs: Sequence[str] | None, has_force: bool
) -> tuple[dict[str, sparse.csr_array], np.ndarray]:
    """The square matrices in `given`, and the load (n, n_inputs), in one order of the rows."""
    given = {what: read_matrix(v, what) if is_path(v) else v for what, v in given.items()}
    if is_path(load):
        load = read_matrix(load, "load")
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


def check_mass(mass: sparse.csr_array) -> None:
    """Refuse a mass matrix that is singular."""
    refusal = RomgenError(
        "The mass matrix is singular, or has a diagonal entry that is not positive. Give every "
        "degree of freedom some mass, or condense the massless ones out."
    )
    diagonal = mass.diagonal()
    if (diagonal <= 0).any():
        raise refusal
    scaling = sparse.diags_array(diagonal**-0.5)
    try:
        pivots = splu(sparse.csc_array(scaling @ mass @ scaling)).U.diagonal()
    except RuntimeError:
        raise refusal from None
    if not np.abs(pivots).min() > _SINGULAR_BELOW:
        raise refusal
