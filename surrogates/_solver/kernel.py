"""A polynomial at one point, as the inner loops need it.

Numba compiles these functions where it is installed. Without it they run as they stand, except
that `expand` then works on whole arrays, where the compiler is given loops.
"""

from typing import Any

import numpy as np

from surrogates._bends import bend_value
from surrogates._polynomial import Polynomial, Program

Packed = tuple[np.ndarray, ...]


def pack_sums(centre: np.ndarray, program: Program, sums: tuple[np.ndarray, ...]) -> Packed:
    """The arrays that `expand` reads, and last the slots that it writes in."""
    return (
        centre,
        program.degrees,
        program.bent,
        program.bends,
        program.factors,
        *sums,
        np.ones(program.n_slots),
    )


def pack(polynomial: Polynomial) -> Packed:
    """A polynomial for `expand`. Each thread needs its own."""
    return pack_sums(polynomial.centre, polynomial.program, polynomial.sums)


def fill_chebyshev(centre: np.ndarray, degrees: np.ndarray, slots: np.ndarray, first: int) -> int:
    """Write S_2 … S_degree along each axis from the slot `first` on, and return the next slot."""
    for axis in range(len(centre)):
        x = float(slots[1 + axis])
        c = float(centre[axis])
        value = x
        value_before = 0.0
        origin = -c
        origin_before = 1.0
        for _ in range(degrees[axis] - 1):
            value, value_before = 2 * (x - c) * value + (2 * x * origin - value_before), value
            origin, origin_before = -2 * c * origin - origin_before, origin
            slots[first] = value
            first += 1
    return first


def fill_bends(bent: np.ndarray, bends: np.ndarray, slots: np.ndarray, first: int) -> int:
    """Write the bends from the slot `first` on, and return the next slot."""
    for k in range(len(bent)):
        slots[first + k] = bend_value(bends[k], slots[bent[k]])
    return first + len(bent)


def expand(packed: Any, n_variables: int, out: np.ndarray) -> None:
    """Write the value to `out`. The variables are already in their slots, from 1 on."""
    centre, degrees, bent, bends, factors, starts, columns, values, slots = packed
    first = fill_chebyshev(centre, degrees, slots, 1 + n_variables)
    first = fill_bends(bent, bends, slots, first)
    filled = slots[:first].tolist()
    for left, right in factors.tolist():
        filled.append(filled[left] * filled[right])
    products = np.append(values * np.array(filled)[columns], 0.0)
    out[:] = np.add.reduceat(products, starts[:-1].astype(int)) * (starts[1:] > starts[:-1])


def expand_in_loops(packed: Any, n_variables: int, out: np.ndarray) -> None:
    """`expand`, for the compiler."""
    centre, degrees, bent, bends, factors, starts, columns, values, slots = packed
    after_chebyshev = fill_chebyshev(centre, degrees, slots, 1 + n_variables)
    products = slots[fill_bends(bent, bends, slots, after_chebyshev) :]
    for k in range(len(factors)):
        products[k] = slots[factors[k, 0]] * slots[factors[k, 1]]
    for row in range(len(starts) - 1):
        weights = values[starts[row] : starts[row + 1]]
        places = columns[starts[row] : starts[row + 1]]
        fours = len(weights) // 4
        first = second = third = fourth = 0.0  # four sums at once keep the processor busy
        for k in range(fours):
            first += weights[4 * k] * slots[places[4 * k]]
            second += weights[4 * k + 1] * slots[places[4 * k + 1]]
            third += weights[4 * k + 2] * slots[places[4 * k + 2]]
            fourth += weights[4 * k + 3] * slots[places[4 * k + 3]]
        for k in range(4 * fours, len(weights)):
            first += weights[k] * slots[places[k]]
        out[row] = (first + second) + (third + fourth)


def expand_rows(packed: Any, points: np.ndarray, out: np.ndarray) -> None:
    """`expand` at every row of the variables."""
    slots = packed[-1]
    for row in range(len(points)):
        for variable in range(points.shape[1]):
            slots[1 + variable] = points[row, variable]
        expand(packed, points.shape[1], out[row])
