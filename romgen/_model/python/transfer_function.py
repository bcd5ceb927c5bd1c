"""A state-space form of a transfer matrix. python-control needs Slycot to find one."""

from typing import Any

import numpy as np
from scipy import linalg

from surrogates import RomgenError

# A vector is in the span of others if less than this much of its length lies outside it.
_SPAN_TOLERANCE = 1e-11


def realisation(transfer: Any) -> tuple[np.ndarray, ...]:
    """A, B, C and D of a python-control `TransferFunction`."""
    from scipy import signal

    outputs = np.eye(transfer.noutputs)
    inputs = np.eye(transfer.ninputs)
    parts = []
    d = np.zeros((len(outputs), len(inputs)))
    for i, j in np.ndindex(d.shape):
        numerator = transfer.num[i][j]
        denominator = transfer.den[i][j]
        if len(numerator) > len(denominator):
            raise RomgenError("The transfer function is improper, so it is no ODE. Add a pole.")
        if len(denominator) == 1 or not numerator.any():
            d[i, j] = numerator[0] / denominator[0]
            continue
        a, b, c, direct = signal.tf2ss(numerator, denominator)
        a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
        b = np.outer(b.ravel() / scale, inputs[j])
        c = np.outer(outputs[i], c * scale)
        parts.append((a, b, c))
        d[i, j] = direct.item()
    if not parts:
        raise RomgenError("The transfer function is a constant. Give a dynamic system.")
    blocks, rows, columns = zip(*parts, strict=True)
    a = linalg.block_diag(*blocks)
    b = np.vstack(rows)
    c = np.hstack(columns)
    if len(parts) > 1:  # entries that share poles would repeat them
        a, b, c = _observable_part(*_reachable_part(a, b, c))
    return a, b, c, d


def _reachable_part(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
    """The system on the span of B, AB, A²B, …"""
    basis = np.zeros((len(a), 0))
    waiting = list(b.T)
    while waiting and basis.shape[1] < len(a):
        vector = waiting.pop(0)
        new = vector
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            new = new - basis @ (basis.T @ new)
        if np.linalg.norm(new) > _SPAN_TOLERANCE * np.linalg.norm(vector):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            waiting.append(a @ basis[:, -1])
    if basis.shape[1] == len(a):
        return a, b, c
    return basis.T @ a @ basis, basis.T @ b, c @ basis


def _observable_part(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
    """The dual of the reachable part of the dual system."""
    dual_a, dual_b, dual_c = _reachable_part(a.T, c.T, b.T)
    return dual_a.T, dual_c.T, dual_b.T
