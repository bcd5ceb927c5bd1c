"""A state-space form of a transfer matrix. python-control needs Slycot to find one."""

from typing import Any

import numpy as np
from scipy import linalg

from surrogates import RomgenError
from surrogates._internal import real_number

# A vector is in the span of others if less than this much of its length lies outside it.
_SPAN_TOLERANCE = 1e-11
_IMPROPER = "The transfer function is improper, so it is no ODE. Add a pole."
_CONSTANT = "The transfer function is a constant. Give a dynamic system."


def realisation(numerators: Any, denominators: Any) -> tuple[np.ndarray, ...]:
    """A, B, C and D. Entry [i][j] of each argument is the polynomial from input j to output i."""
    from scipy import signal

    outputs = np.eye(len(numerators))
    inputs = np.eye(len(numerators[0]))
    parts = []
    d = np.zeros((len(outputs), len(inputs)))
    for i, j in np.ndindex(d.shape):
        numerator = numerators[i][j]
        denominator = denominators[i][j]
        if numerator.any():
            numerator = np.trim_zeros(numerator, "f")
        if len(numerator) > len(denominator):
            raise RomgenError(_IMPROPER)
        if len(denominator) == 1 or not numerator.any():
            d[i, j] = numerator[0] / denominator[0]
            continue
        gain = np.abs(numerator).max() / abs(denominator[0])  # SciPy drops tiny coefficients
        a, b, c, direct = signal.tf2ss(numerator / gain, denominator)
        a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
        b = np.outer(b.ravel() / scale, inputs[j])
        c = np.outer(outputs[i], gain * c * scale)
        parts.append((a, b, c))
        d[i, j] = gain * direct.item()
    if not parts:
        raise RomgenError(_CONSTANT)
    blocks, rows, columns = zip(*parts, strict=True)
    a = linalg.block_diag(*blocks)
    b = np.vstack(rows)
    c = np.hstack(columns)
    if len(parts) > 1:  # entries that share poles would repeat them
        a, b, c = _observable_part(*_reachable_part(a, b, c))
    return a, b, c, d


def cascade(zeros: np.ndarray, poles: np.ndarray, gain: float) -> tuple[np.ndarray, ...]:
    """A, B, C and D, as second-order sections in series: one long polynomial loses the poles."""
    from scipy import signal

    if len(zeros) > len(poles):
        raise RomgenError(_IMPROPER)
    if not len(poles) or gain == 0:
        raise RomgenError(_CONSTANT)
    try:
        sections = signal.zpk2sos(zeros, poles, 1.0, pairing="minimal", analog=True)
    except ValueError as error:
        raise RomgenError(
            "The zeros and poles do not describe a real system. Give each with its conjugate."
        ) from error
    series = signal.StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 1.0)
    remaining_gain = real_number(gain, "The gain")
    for numerator, denominator in sections.reshape(-1, 2, 3):
        denominator = np.trim_zeros(denominator, "f")
        # Each section gets a gain near 1 at its own frequency, so that the states are of one size.
        frequency = np.abs(np.roots(denominator)).max() or 1.0
        above, below = (np.polyval(np.abs(side), frequency) for side in (numerator, denominator))
        size = float(above / below)
        series = signal.StateSpace(*realisation([[numerator / size]], [[denominator]])) * series
        remaining_gain *= size
    return series.A, series.B, remaining_gain * series.C, remaining_gain * series.D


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
