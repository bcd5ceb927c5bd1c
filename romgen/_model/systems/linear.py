"""dx/dt = A x + B u and y = C x + D u, from the four matrices or from scipy.signal."""

import sys
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from romgen._model.python.function import numbered
from romgen._model.python.source import FunctionSource
from romgen._model.systems.transfer_function import cascade, realisation
from surrogates import RomgenError
from surrogates._internal import ArgumentError, axis_labels, real_array


def is_linear_system(value: Any) -> bool:
    """Whether this is a system of scipy.signal, or a sequence that should be (A, B, C, D)."""
    signal = sys.modules.get("scipy.signal")
    kinds = () if signal is None else (signal.lti, signal.dlti)
    return isinstance(value, (tuple, list, *kinds))


def linear_source(system: Any, unnamed: str) -> FunctionSource:
    """The states are x1, x2, …, the inputs u or u1, u2, …, and the outputs y or y1, y2, …."""
    a, b, c, d = _checked(system if isinstance(system, tuple | list) else _matrices_of(system))
    states = [f"x{k + 1}" for k in range(a.shape[0])]
    inputs = numbered("u", b.shape[1])
    outputs = numbered("y", c.shape[0])
    return FunctionSource(
        partial(_combination, a, b),
        name=unnamed,
        states=dict.fromkeys(states, 0.0),
        ports=dict.fromkeys(inputs, 0.0),
        inputs=inputs,
        outputs=outputs,
        default_ports=frozenset(inputs),
        observe=partial(_combination, c, d),
        signals=outputs,
    )


def _combination(by_state: sparse.csr_array, by_input: sparse.csr_array, x: Any, u: Any) -> Any:
    return by_state @ x + by_input @ u


def _matrices_of(system: Any) -> tuple[np.ndarray, ...]:
    from scipy import signal

    if isinstance(system, signal.dlti):
        raise RomgenError(
            f"The system is in discrete time (dt={system.dt}), which is not supported. "
            "Give its continuous-time form."
        )
    if isinstance(system, signal.StateSpace):
        return system.A, system.B, system.C, system.D
    if isinstance(system, signal.ZerosPolesGain):
        return cascade(system.zeros, system.poles, system.gain)
    numerators = np.atleast_2d(real_array(system.num, "The numerator"))
    denominator = real_array(system.den, "The denominator")
    return realisation([[row] for row in numerators], [[denominator]] * len(numerators))


def _checked(matrices: Any) -> tuple[sparse.csr_array, ...]:
    """A vector is B's one column or C's one row. D may be the number 0 whatever its shape."""
    if len(matrices) != 4:
        raise ArgumentError(
            f"A sequence of {len(matrices)} items is not a model. Give (A, B, C, D), or for a "
            "transfer function, scipy.signal.TransferFunction(numerator, denominator)."
        )
    _check_labels(matrices)
    a, b, c, d = map(_real_matrix, matrices, "ABCD")
    n = a.shape[0]
    if np.ndim(matrices[1]) == 1 and n > 1:
        b = b.T.tocsr()
    expected = (c.shape[0], b.shape[1])
    if d.shape == (1, 1) and not d.nnz:
        d = sparse.csr_array(expected)
    elif np.ndim(matrices[3]) == 1 and d.shape != expected:
        d = d.T.tocsr()
    if not n or (a.shape[1], b.shape[0], c.shape[1]) != (n, n, n) or d.shape != expected:
        raise ArgumentError(
            f"A, B, C and D have the shapes {a.shape}, {b.shape}, {c.shape} and {d.shape}. Give "
            "(n, n), (n, n_inputs), (n_outputs, n) and (n_outputs, n_inputs), with n at least 1."
        )
    return a, b, c, d


def _real_matrix(matrix: Any, name: str) -> sparse.csr_array:
    if sparse.issparse(matrix):
        real_array(sparse.coo_array(matrix).data, name)
        return sparse.csr_array(matrix, dtype=float, copy=True)
    array = np.atleast_2d(real_array(matrix, name))
    if array.ndim != 2:
        raise ArgumentError(f"{name} has shape {array.shape}. Give a matrix.")
    return sparse.csr_array(array)


def _check_labels(matrices: Any) -> None:
    """The matrices are read by position, so labels must not say otherwise."""
    orders: dict[frozenset[Any], list[Any]] = {}
    for matrix, name in zip(matrices, "ABCD", strict=True):
        for labels in axis_labels(matrix).values():
            order = labels.tolist()
            if orders.setdefault(frozenset(order), order) != order:
                raise ArgumentError(
                    f"{name} has its labels in another order than they have elsewhere in "
                    "(A, B, C, D). Put them in the same order everywhere."
                )
