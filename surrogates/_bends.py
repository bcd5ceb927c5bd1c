"""Bends: smooth corners, for the saturations and switches that powers resolve badly.

    B(v) = r(v) − r(0) − r′(0) v,        r(v) = sqrt((v − knot)² + width²)

A bend is flat at zero, so it leaves the linearisation alone, and it is linear far from its knot.
Bends are numbered as a binary tree on −1 … 1: bend 1 has its knot at 0, and the children 2n and
2n + 1 of bend n have theirs to either side, with half the width.
"""

import math
from typing import Any

N_BENDS = 511  # nine levels. The number N_BENDS + n stands for the derivative of bend n.


def bend_constants(number: int) -> tuple[float, float, float, float, float, float]:
    """(knot, width², a, b, c, d), such that the value is a r + b (v − knot) / r + c v + d."""
    is_derivative, index = divmod(number - 1, N_BENDS)
    n = index + 1
    count = 2 ** (n.bit_length() - 1)  # on this level
    knot = (2 * (n - count) + 1) / count - 1
    squared_width = (0.5 / count) ** 2
    at_zero = math.sqrt(knot**2 + squared_width)
    slope_at_zero = -knot / at_zero
    if is_derivative:
        return knot, squared_width, 0.0, 1.0, 0.0, -slope_at_zero
    return knot, squared_width, 1.0, 0.0, -slope_at_zero, -at_zero


def bend_value(constants: Any, v: Any) -> Any:
    """A bend or its derivative, for a number, an array or a CasADi symbol."""
    offset = v - constants[0]
    r = (offset * offset + constants[1]) ** 0.5
    return constants[2] * r + constants[3] * offset / r + constants[4] * v + constants[5]
