"""A polynomial at one point, as the inner loops need it.

`expand` is written in loops, for Numba to compile and for `native` to trace. Its numbers may each
be a vector of lanes. `PointFunction` gives the same values quickly in the interpreter.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from surrogates._bends import bend_value
from surrogates._errors import RomgenError
from surrogates._parts import EDGE_LEVEL
from surrogates._polynomial import Polynomial, Program

Packed = tuple[np.ndarray, ...]
LANES = 8  # runs or points that machine code takes at once: the widest vector register holds eight
MOST_OPERATIONS = 30_000  # longer machine code takes seconds to make, and overflows the cache
_NO_FACES = np.zeros((0, 0))
_CALLS_BEFORE_CODE = 500  # a point function that is called this often is inside some solver


class Native(NamedTuple):
    """Machine code from `native`, as the loops call it."""

    arguments: tuple[Any, ...]  # its addresses, which are zero where there is none, and constants
    lanes: int = 1
    owner: Any = None  # must outlive every call


NO_STEP_CODE = Native((0, 0, np.zeros(0)))
NO_ROW_CODE = Native((0, np.zeros(0)))


def plain_array(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable floats, since Numba would compile again for any other kind."""
    is_plain = array.flags.carray and array.dtype.char == "d"
    return array if is_plain else np.array(array, float, order="C")


def aligned_zeros(count: int) -> np.ndarray:
    """So many, placed so that no vector of them straddles a cache line."""
    room = np.zeros(count + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + count]


def pack_sums(centre: np.ndarray, program: Program, sums: tuple[np.ndarray, ...]) -> Packed:
    """The arrays that `expand` reads, and last the slots, with room for values in lanes."""
    slots = aligned_zeros((program.n_slots + len(sums[0]) - 1) * LANES)
    return (
        plain_array(centre),
        program.degrees,
        program.bent,
        program.bends,
        program.factors,
        *sums,
        slots,
    )


def pack(polynomial: Polynomial) -> Packed:
    """A polynomial for `expand`. Each thread needs its own."""
    return pack_sums(polynomial.centre, polynomial.program, polynomial.sums)


def pack_rates(rates: Polynomial) -> Packed:
    """`pack`, with the sums in the order that one run's machine code needs."""
    return pack_sums(rates.centre, rates.program, rates.padded_sums)


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    """a b + c, which compiled and traced code round once if the processor can."""
    return b.multiply_add(a, c) if hasattr(b, "multiply_add") else a * b + c


def expand(packed: Any, slots: np.ndarray, n_variables: int, out: np.ndarray) -> None:
    """Write the value to `out`. The variables are already in their slots, from 1 on."""
    centre, degrees, bent, bends, factors, starts, columns, values, _ = packed
    slots[0] = 1.0
    filled = 1 + n_variables
    for axis in range(len(centre)):
        x = slots[1 + axis]
        c = centre[axis]
        value = x
        value_before = 0.0
        origin = -c
        origin_before = 1.0
        for _ in range(degrees[axis] - 1):
            rest = multiply_add(2 * origin, x, -value_before)
            value, value_before = multiply_add(2 * (x - c), value, rest), value
            origin, origin_before = -2 * c * origin - origin_before, origin
            slots[filled] = value
            filled += 1
    for k in range(len(bent)):
        slots[filled + k] = bend_value(bends[k], slots[bent[k]])
    products = slots[filled + len(bent) :]
    for k in range(len(factors)):
        products[k] = slots[factors[k, 0]] * slots[factors[k, 1]]
    for row in range(len(starts) - 1):
        weights = values[starts[row] : starts[row + 1]]
        places = columns[starts[row] : starts[row + 1]]
        fours = len(weights) // 4
        first = second = third = fourth = 0.0  # four sums at once keep the processor busy
        for k in range(fours):
            first = multiply_add(weights[4 * k], slots[places[4 * k]], first)
            second = multiply_add(weights[4 * k + 1], slots[places[4 * k + 1]], second)
            third = multiply_add(weights[4 * k + 2], slots[places[4 * k + 2]], third)
            fourth = multiply_add(weights[4 * k + 3], slots[places[4 * k + 3]], fourth)
        for k in range(4 * fours, len(weights)):
            first = multiply_add(weights[k], slots[places[k]], first)
        out[row] = (first + second) + (third + fourth)


def call_native(address: int, constants: Any, a: Any, b: Any, c: Any) -> None:
    """Run a function of `native` on these arrays. `instructions` tells Numba how."""
    raise RuntimeError("Only compiled loops call machine code.")


def as_vectors(numbers: np.ndarray) -> np.ndarray:
    """The same memory, with LANES numbers in each entry. `instructions` tells Numba how."""
    raise RuntimeError("Only compiled loops have vectors.")


def expand_alone(packed: Any, n_variables: int, out: np.ndarray) -> None:
    """`expand` at one point, whose variable i is in the slot 1 + i."""
    expand(packed, packed[-1], n_variables, out)


def expand_in_lanes(packed: Any, n_variables: int, n_values: int) -> int:
    """`expand` at LANES points, with variable i of a lane in the slot (1 + i) LANES + lane.

    It returns the slot from which the values are laid out likewise.
    """
    slots = as_vectors(packed[-1])
    first = len(slots) - n_values
    expand(packed, slots, n_variables, slots[first:])
    return first * LANES


def expand_rows(
    packed: Any, native: Any, points: np.ndarray, more: np.ndarray, out: np.ndarray
) -> None:
    """`expand` at every row of [points, more]: in lanes, by machine code if there is some."""
    address, constants = native
    slots = packed[-1]
    n = points.shape[1]
    n_variables = n + more.shape[1]
    for first in range(0, len(points), LANES):
        count = min(LANES, len(points) - first)
        if address and count == LANES:
            call_native(address, constants, points[first], more[first], out[first])
            continue
        for lane in range(count):
            for i in range(n_variables):
                value = points[first + lane, i] if i < n else more[first + lane, i - n]
                slots[(1 + i) * LANES + lane] = value
        values = slots[expand_in_lanes(packed, n_variables, out.shape[1]) :]
        for lane in range(count):
            row = out[first + lane]
            for j in range(len(row)):
                row[j] = values[np.uint32(j * LANES + lane)]


def chebyshev_origins(centre: float, degree: int) -> list[float]:
    """2 T_n(−centre) for n from 1 to degree − 1: the constants in the recurrence of S_n."""
    origins = [2.0, -2 * centre]
    while len(origins) < degree:
        origins.append(-2 * centre * origins[-1] - origins[-2])
    return origins[1:degree]


class PointFunction:
    """A polynomial as a function of a list of floats, in four calls to NumPy."""

    def __init__(self, polynomial: Polynomial) -> None:
        program = polynomial.program
        axes = zip(polynomial.centre.tolist(), program.degrees.tolist(), strict=True)
        self._axes = [(c, chebyshev_origins(c, degree)) for c, degree in axes]
        self._bends = list(zip(program.bent.tolist(), program.bends.tolist(), strict=True))
        self._coefficients = polynomial.coefficients
        leaves = [[slot] for slot in range(program.n_slots - len(program.factors))]
        for left, right in program.factors.tolist():
            leaves.append(leaves[left] + leaves[right])
        terms = [leaves[slot] for slot in program.slots.tolist()]
        # Each column lists the slots that a term multiplies. Slot 0 holds one.
        self._factors = np.zeros((max(map(len, terms), default=1), len(terms)), dtype=np.intp)
        for column, term in zip(self._factors.T, terms, strict=True):
            column[: len(term)] = term

    def __call__(self, variables: list[float]) -> np.ndarray:
        slots = [1.0, *variables]
        for x, (c, origins) in zip(variables, self._axes, strict=False):
            twice = 2 * (x - c)
            value = x
            before = 0.0
            for origin in origins:
                value, before = twice * value + (x * origin - before), value
                slots.append(value)
        for slot, constants in self._bends:
            slots.append(bend_value(constants, slots[slot]))
        factors = np.fromiter(slots, float, len(slots))[self._factors]
        return self._coefficients.dot(np.multiply.reduce(factors))


def is_within(normals: np.ndarray, variables: list[float]) -> bool:
    """Whether the first variables lie within the edge of the region with these normals."""
    n_faces, n_states = normals.shape
    return not n_faces or max(normals.dot(variables[:n_states]).tolist()) <= EDGE_LEVEL


class QuickeningFunction:
    """A `PointFunction` that changes to machine code once it is in demand.

    That needs LLVM, which comes with Numba. The two agree to rounding error. Call `at`, which gives
    None if the first variables lie beyond the edge of the region with these normals.
    """

    def __init__(self, polynomial: Polynomial, normals: np.ndarray = _NO_FACES) -> None:
        self._polynomial = polynomial
        self._normals = normals
        self._function = PointFunction(polynomial)
        self._calls = 0
        self.at: Callable[[list[float]], Any] = self._counted

    def __reduce__(self) -> tuple[Any, ...]:
        return QuickeningFunction, (self._polynomial, self._normals)

    def _interpreted(self, variables: list[float]) -> np.ndarray | None:
        return self._function(variables) if is_within(self._normals, variables) else None

    def _counted(self, variables: list[float]) -> np.ndarray | None:
        self._calls += 1
        if self._calls > _CALLS_BEFORE_CODE:
            from surrogates._solver.machine.native import point_code

            self.at = self._interpreted
            if self._polynomial.operations <= MOST_OPERATIONS:
                with contextlib.suppress(RomgenError):  # LLVM is not installed
                    self.at = point_code(self._polynomial, self._normals)
        return self._interpreted(variables)
