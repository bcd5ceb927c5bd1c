"""The sparse polynomials that a surrogate's equations are made of.

The variables are the manifold's coordinates q, then the other states, then the scaled inputs. A
term is a product over the variables, with the power n standing for

    S_n(q) = T_n(q − centre) − T_n(−centre)    for a coordinate q, and
    vⁿ                                         for any other variable v.

T_n are the Chebyshev polynomials, and S_0 = 1. The power −n stands for bend n of either.
So every term but the constant is zero at the fixed point. The compiled loops, CasADi and C all
evaluate the terms by one `Program`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from surrogates._bends import N_BENDS, bend_constants, bend_value
from surrogates._expansion import ChebyshevExpansion, graded_powers, shifted_chebyshev

_POINTS_AT_ONCE = 2048  # bounds the memory of the terms
_OPERATIONS_PER_BEND = 10
_MOST_ALIKE = 4  # values that are summed side by side
_MOST_PADDING = 1.15  # the terms that they then all take, over those that they need


class Program(NamedTuple):
    """Fills numbered slots: 1; the variables; S_2 … S_degree along each axis; bends; products."""

    degrees: np.ndarray  # (dimension,)
    bent: np.ndarray  # (n_bends,): the slot of each bend's variable
    bends: np.ndarray  # (n_bends, 6): its `bend_constants`
    factors: np.ndarray  # (n_products, 2): the slots that each product multiplies
    slots: np.ndarray  # (n_terms,): where each term ends up
    n_slots: int


@functools.lru_cache(maxsize=256)
def _program(dimension: int, shape: tuple[int, int], data: bytes) -> Program:
    """Each term takes one product where it can, of a variable or an S_n with an earlier term."""
    powers = np.frombuffer(data, dtype=np.int64).reshape(shape)
    degrees = np.maximum(powers[:, :dimension].max(axis=0, initial=0), 1)
    # A term is a sorted tuple of its factors' slots.
    first_chebyshev = 1 + shape[1] + np.cumsum(degrees - 1) - (degrees - 1)
    first_bend = 1 + shape[1] + int(np.sum(degrees - 1))
    bends = sorted({(int(v), int(powers[term, v])) for term, v in np.argwhere(powers < 0)})
    bend_slots = {bend: first_bend + k for k, bend in enumerate(bends)}
    first_product = first_bend + len(bends)
    known: dict[tuple[int, ...], int] = {(): 0} | {(k,): k for k in range(first_product)}
    factors: list[tuple[int, int]] = []

    def factor_slots(row: list[int]) -> tuple[int, ...]:
        slots: list[int] = []
        for variable, power in enumerate(row):
            if variable < dimension and power > 1:
                slots.append(int(first_chebyshev[variable]) + power - 2)
            elif power < 0:
                slots.append(bend_slots[variable, power])
            elif power:
                slots += [1 + variable] * power
        return tuple(sorted(slots))

    def slot_of(term: tuple[int, ...]) -> int:
        if term not in known:
            splits = [(term[:k] + term[k + 1 :], term[k]) for k in range(len(term))]
            others, last = next((split for split in splits if split[0] in known), splits[-1])
            factors.append((slot_of(others), last))
            known[term] = first_product + len(factors) - 1
        return known[term]

    terms = [factor_slots(row) for row in powers.tolist()]
    for term in sorted(terms, key=len):
        slot_of(term)
    return Program(
        degrees=degrees,
        bent=np.array([1 + variable for variable, _ in bends], dtype=np.uint32),
        bends=np.array([bend_constants(-power) for _, power in bends]).reshape(-1, 6),
        factors=np.array(factors, dtype=np.uint32).reshape(-1, 2),
        slots=np.array([known[term] for term in terms], dtype=np.uint32),
        n_slots=first_product + len(factors),
    )


def program_for(dimension: int, powers: np.ndarray) -> Program:
    """The program for these terms, (n_terms, n_variables)."""
    return _program(dimension, powers.shape, powers.astype(np.int64).tobytes())


def term_values(centre: np.ndarray, powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The terms at rows of the variables: (n_points, n_terms)."""
    d = len(centre)
    highest = powers.max(axis=0, initial=0)
    chebyshev = shifted_chebyshev(points[:, :d], centre, int(highest[:d].max(initial=0)))[0]
    values = np.ones((len(powers), len(points)))
    for variable in np.flatnonzero(highest):
        if variable < d:
            table = chebyshev[variable]
        else:
            table = np.vander(points[:, variable], highest[variable] + 1, increasing=True).T
        holding = np.flatnonzero(powers[:, variable] > 0)
        values[holding] *= table[powers[holding, variable]]
    for term, variable in np.argwhere(powers < 0):
        values[term] *= bend_value(
            bend_constants(-int(powers[term, variable])), points[:, variable]
        )
    return values.T


def _differentiation(centre: float | None, degree: int) -> np.ndarray:
    """Row n writes the derivative of S_n in the S_k; or, with no centre, that of vⁿ in the vᵏ."""
    if centre is None:
        return np.diag(np.arange(1.0, degree + 1), -1)
    n, k = np.indices((degree + 1, degree + 1))
    matrix = np.where((k < n) & ((n - k) % 2 == 1), np.where(k, 2.0, 1.0) * n, 0)
    matrix[:, 0] = matrix @ np.polynomial.chebyshev.chebvander(-centre, degree)[0]
    return matrix


@dataclass(frozen=True)
class Polynomial:
    """A vector function: coefficients @ terms. Most coefficients may be zero."""

    centre: np.ndarray  # (dimension,)
    powers: np.ndarray  # (n_terms, n_variables)
    coefficients: np.ndarray  # (n_values, n_terms)

    @classmethod
    def of_expansion(
        cls, expansion: ChebyshevExpansion, factor: Sequence[int] | np.ndarray
    ) -> "Polynomial":
        """An expansion in q, times the other variables to the powers in `factor`."""
        of_q = graded_powers(len(expansion.centre), expansion.degree)
        others = np.tile(np.array(factor, dtype=np.int64), (len(of_q), 1))
        return cls(expansion.centre, np.hstack([of_q, others]), expansion.coefficients)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The value at rows of the variables: (n_points, n_values)."""
        values = np.empty((len(points), len(self)))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            values[rows] = term_values(self.centre, self.powers, points[rows]) @ self.coefficients.T
        return values

    def rows(self, which: Any) -> "Polynomial":
        """Some of the values, with only the terms that they use."""
        coefficients = self.coefficients[which]
        used = coefficients.any(axis=0)
        return Polynomial(self.centre, self.powers[used], coefficients[:, used].copy(order="C"))

    def with_variables(self, position: int, count: int) -> "Polynomial":
        """The same function, with `count` more variables before the one at `position`."""
        return replace(self, powers=np.insert(self.powers, [position] * count, 0, axis=1))

    def _lowering(self, variable: int) -> np.ndarray:
        """Row j writes the derivative of term j's factor in this variable, by its lower powers."""
        column = self.powers[:, variable]
        centre = self.centre[variable] if variable < len(self.centre) else None
        return _differentiation(centre, int(column.max(initial=0)))[np.maximum(column, 0)]

    @functools.cached_property
    def gradient(self) -> list["Polynomial"]:
        """The derivative by each variable. With bends, it cannot be differentiated again."""
        derivatives = []
        for variable in range(self.powers.shape[1]):
            table = self._lowering(variable)
            terms, lowered = np.nonzero(table)
            factors = table[terms, lowered]
            bent = np.flatnonzero(self.powers[:, variable] < 0)
            terms = np.append(terms, bent)
            powers = self.powers[terms]
            powers[:, variable] = np.append(lowered, self.powers[bent, variable] - N_BENDS)
            powers, places = _distinct_rows(powers)
            transfer = np.zeros((len(table), len(powers)))
            transfer[terms, places] = np.append(factors, np.ones(len(bent)))
            derivatives.append(Polynomial(self.centre, powers, self.coefficients @ transfer))
        return derivatives

    def jacobian(self, points: np.ndarray, variables: slice = slice(None)) -> np.ndarray:
        """The derivatives by these variables: (n_points, n_values, n_variables)."""
        return np.stack([slope(points) for slope in self.gradient[variables]], axis=-1)

    def slopes_at_zero(self) -> np.ndarray:
        """The Jacobian at the fixed point, where only a term in one variable has a slope."""
        slopes = np.zeros(self.powers.shape)
        alone = np.count_nonzero(self.powers, axis=1) == 1
        for variable in range(self.powers.shape[1]):
            slopes[alone, variable] = self._lowering(variable)[alone, 0]
        return self.coefficients @ slopes

    def dependence(self) -> np.ndarray:
        """Whether each value has a term in each variable: (n_values, n_variables)."""
        return (self.coefficients != 0) @ (self.powers != 0)

    @functools.cached_property
    def is_dense(self) -> bool:
        """Whether most of the coefficients are nonzero."""
        return bool(2 * np.count_nonzero(self.coefficients) > self.coefficients.size)

    @functools.cached_property
    def program(self) -> Program:
        """How to evaluate the terms."""
        return program_for(len(self.centre), self.powers)

    @functools.cached_property
    def sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`compressed_rows` of the coefficients, with each term's slot for its column."""
        starts, terms, values = compressed_rows(self.coefficients)
        return starts, self.program.slots[terms], values

    @functools.cached_property
    def alike(self) -> list[slice]:
        """Runs of values that have nearly the same terms, and so can be summed side by side."""
        used = self.coefficients != 0
        runs = [slice(0, 1)] if len(self) else []
        for row in range(1, len(self)):
            joined = used[runs[-1].start : row + 1]
            padded = len(joined) * np.count_nonzero(joined.any(axis=0))
            if len(joined) <= _MOST_ALIKE and padded <= _MOST_PADDING * np.count_nonzero(joined):
                runs[-1] = slice(runs[-1].start, row + 1)
            else:
                runs.append(slice(row, row + 1))
        return runs

    @functools.cached_property
    def padded_sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`sums`, with zeros that give the values which are `alike` the same terms."""
        used = self.coefficients != 0
        for rows in self.alike:
            used[rows] = used[rows].any(axis=0)
        starts, terms, _ = compressed_rows(used)
        return starts, self.program.slots[terms], self.coefficients[used].astype(float)

    @functools.cached_property
    def operations(self) -> int:
        """The instructions in one evaluation, as CasADi counts them: a constant's load is one."""
        program = self.program
        starts, slots, values = self.sums
        # About a centre of zero, the recurrence has fewer constants.
        per_degree = np.where(self.centre == 0, 3, 5)
        recurrences = np.where(program.degrees > 1, per_degree * program.degrees - 3, 0).sum()
        variables = self.powers.any(axis=0).sum()
        is_scaled = np.abs(values) != 1
        constants = len(np.unique(values[is_scaled]))
        multiplications = len(program.factors) + np.sum(is_scaled & (slots > 0))
        additions = len(values) - np.count_nonzero(np.diff(starts))
        functions = recurrences + _OPERATIONS_PER_BEND * len(program.bent)
        return int(variables + constants + functions + multiplications + additions + len(self))


def compressed_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nonzero entries, row by row: where each row starts, their columns, their values."""
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.uint32)
    return starts, columns, matrix[rows, columns].astype(float)


def _distinct_rows(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order of first appearance, and where each row is among them."""
    places: dict[bytes, int] = {}
    rows = np.ascontiguousarray(powers, dtype=np.int64)
    where = np.array([places.setdefault(row.tobytes(), len(places)) for row in rows], dtype=int)
    distinct = np.zeros((len(places), rows.shape[1]), dtype=np.int64)
    distinct[where] = rows
    return distinct, where


def merged_terms(polynomials: Sequence[Polynomial]) -> Polynomial:
    """The sum of polynomials in the same variables, with each term once and none that is unused."""
    powers, places = _distinct_rows(np.vstack([part.powers for part in polynomials]))
    coefficients = np.zeros((len(powers), len(polynomials[0])))
    np.add.at(coefficients, places, np.hstack([part.coefficients for part in polynomials]).T)
    return Polynomial(polynomials[0].centre, powers, coefficients.T).rows(slice(None))


def stacked_values(polynomials: Sequence[Polynomial]) -> Polynomial:
    """The values of polynomials in the same variables, one after another."""
    ends = np.cumsum([len(part) for part in polynomials])
    padded = [
        replace(
            part,
            coefficients=np.pad(part.coefficients, ((end - len(part), ends[-1] - end), (0, 0))),
        )
        for part, end in zip(polynomials, ends, strict=True)
    ]
    return merged_terms(padded)
