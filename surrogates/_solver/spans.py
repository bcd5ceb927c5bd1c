"""Several pieces of an input as one cubic, so that a step can span many samples.

The cubic is the least-squares fit. The rest, r, then has no area and no moment up to the third, so
it has hardly any effect by the end of the span: a pulse may be smeared, but it is never missed.
In between, with R₁ and R₂ its first and second integrals, it moves the state by about

    B R₁ + A B R₂,        A = ∂rates/∂state,  B = ∂rates/∂w,

and by B ∫r² where the rates are not linear in the input. Lags that are fast beside the span
follow r itself. A span is taken only if that error is within the tolerance at every knot.
"""

from typing import Any

import numpy as np

Span = tuple[Any, Any]  # the first knot and the last
Cubic = tuple[float, float, float, float]
ONE = np.uint64(1)  # unsigned indices save Numba a test for negative ones
_LAG_GAIN = 2.0  # how far a unit of the scaled input moves a fast lag: states are of order one


def piece_from(pieces: np.ndarray, k: int, i: int, is_line: bool) -> tuple[float, ...]:
    """The four coefficients of input i in piece k."""
    if is_line:
        return pieces[k, 0, i], pieces[k, 1, i], 0.0, 0.0
    return pieces[k, 0, i], pieces[k, 1, i], pieces[k, 2, i], pieces[k, 3, i]


def nearest_cubic(
    knots: np.ndarray, pieces: np.ndarray, span: Span, i: int, is_line: bool
) -> Cubic:
    """The one that is nearest to input i over these pieces, less the input's first value."""
    per_time = 1 / (knots[span[1]] - knots[span[0]])
    area = first = second = third = 0.0
    k = span[0]
    while k < span[1]:
        p0, p1, p2, p3 = piece_from(pieces, k, i, is_line)
        p0 -= pieces[span[0], 0, i]
        a = (knots[k] - knots[span[0]]) * per_time
        d = (knots[k + ONE] - knots[k]) * per_time
        # The piece's moments about its own start, and then about the span's.
        m0 = d * (p0 + 1 / 2 * p1 + 1 / 3 * p2 + 1 / 4 * p3)
        m1 = d * d * (1 / 2 * p0 + 1 / 3 * p1 + 1 / 4 * p2 + 1 / 5 * p3)
        m2 = d * d * d * (1 / 3 * p0 + 1 / 4 * p1 + 1 / 5 * p2 + 1 / 6 * p3)
        m3 = d * d * d * d * (1 / 4 * p0 + 1 / 5 * p1 + 1 / 6 * p2 + 1 / 7 * p3)
        area += m0
        first += a * m0 + m1
        second += a * (a * m0 + 2 * m1) + m2
        third += a * (a * (a * m0 + 3 * m1) + 3 * m2) + m3
        k += ONE
    return (  # by the inverse of the Hilbert matrix
        16 * area - 120 * first + 240 * second - 140 * third,
        -120 * area + 1200 * first - 2700 * second + 1680 * third,
        240 * area - 2700 * first + 6480 * second - 4200 * third,
        -140 * area + 1680 * first - 4200 * second + 2800 * third,
    )


def misfit_sizes(
    knots: np.ndarray,
    pieces: np.ndarray,
    span: Span,
    i: int,
    is_line: bool,
    cubic: Cubic,
    radians: float,
) -> tuple[float, float]:
    """With the span as the unit of time: max(|R₁| + radians |R₂|) + ∫r², and max |r|."""
    per_time = 1 / (knots[span[1]] - knots[span[0]])
    c0, c1, c2, c3 = cubic
    once = twice = integrals = squares = largest = 0.0
    fitted = c0
    k = span[0]
    while True:
        p0, p1, p2, p3 = piece_from(pieces, k, i, is_line)
        p0 -= pieces[span[0], 0, i]
        s = (knots[k + ONE] - knots[span[0]]) * per_time
        d = (knots[k + ONE] - knots[k]) * per_time
        r = abs(p0 - fitted)
        fitted = c0 + s * (c1 + s * (c2 + s * c3))
        r = max(r, abs(p0 + p1 + p2 + p3 - fitted))
        if p2 or p3:  # a curved piece may stray between its ends
            middle = s - d / 2
            there = c0 + middle * (c1 + middle * (c2 + middle * c3))
            r = max(r, abs(p0 + p1 / 2 + p2 / 4 + p3 / 8 - there))
        squares += d * r * r
        largest = max(largest, r)
        k += ONE
        if k == span[1]:  # where both integrals are zero
            return integrals + squares, largest

        twice += d * (once + d * (1 / 2 * p0 + 1 / 6 * p1 + 1 / 12 * p2 + 1 / 20 * p3))
        once += d * (p0 + 1 / 2 * p1 + 1 / 3 * p2 + 1 / 4 * p3)
        r1 = once - s * (c0 + s * (1 / 2 * c1 + s * (1 / 3 * c2 + s * (1 / 4 * c3))))
        r2 = twice - s * s * (1 / 2 * c0 + s * (1 / 6 * c1 + s * (1 / 12 * c2 + s * (1 / 20 * c3))))
        integrals = max(integrals, abs(r1) + radians * abs(r2))


def merge_input(
    knots: np.ndarray,
    pieces: np.ndarray,
    span: Span,
    i: int,
    is_line: bool,
    radians: float,
    out: np.ndarray,
) -> tuple[float, float]:
    """Write the cubic for input i, and return its `misfit_sizes`."""
    cubic = nearest_cubic(knots, pieces, span, i, is_line)
    out[0, i] = cubic[0] + pieces[span[0], 0, i]
    out[1, i], out[2, i], out[3, i] = cubic[1:]
    return misfit_sizes(knots, pieces, span, i, is_line, cubic, radians)


def merge_pieces(
    knots: np.ndarray,
    pieces: np.ndarray,
    span: Span,
    gains: np.ndarray,
    rate: float,
    cubic: np.ndarray,
) -> float:
    """Write one cubic for these pieces, and return the error that it causes in the state.

    `gains` bounds each column of B, and `rate` bounds A. It is infinite for an implicit step.
    """
    width = knots[span[1]] - knots[span[0]]
    radians = max(rate * width, 1.0) if rate < np.inf else 0.0
    error = 0.0
    for i in range(pieces.shape[2]):
        if pieces.shape[1] == 2:  # compiled apart, which spares half of the work
            integrals, largest = merge_input(knots, pieces, span, i, True, radians, cubic)
        else:
            integrals, largest = merge_input(knots, pieces, span, i, False, radians, cubic)
        error += gains[i] * width * integrals if rate < np.inf else _LAG_GAIN * largest
    return error
