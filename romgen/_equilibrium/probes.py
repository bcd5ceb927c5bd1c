"""The equations at scattered points, which show what holds for every state and input."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from romgen._ode import Equations, NumericEquations, column_groups

_JITTER = 2e-15  # a relative change of a few roundings, which shows how much a sum cancels
_SECANT = 1.7  # the factor on a state for a secant: a long step, and no simple ratio
_MAX_TERM = 1e150  # the product of two larger terms could overflow
_MIN_TERM = 1e-150  # and that of two smaller ones underflow
# (decades of scatter, decades of common shift) around a point
_SCATTERS = (
    (0.1, 0),
    (0.5, 0),
    (0.5, 0),
    (1, 1),
    (1, -2),
    (2, 0),
    (3, 0),
    (1, 4),
    (3, -6),
    (1, -12),
)


@dataclass(frozen=True)
class Columns:
    """Columns that a conservation law annihilates, and the size of the terms behind each entry."""

    values: sparse.csc_array
    terms: sparse.csc_array

    def part(self, rows: np.ndarray) -> "Columns":
        """These rows, without the columns that are empty in them."""
        values = self.values[rows].tocsc()
        terms = self.terms[rows].tocsc()
        used = np.flatnonzero(np.diff(values.indptr))
        return Columns(values[:, used], terms[:, used])


@dataclass(frozen=True)
class Samples:
    """Changes of F with one state at a time, and values of F with its changes by input."""

    pattern: sparse.csc_array
    slopes: np.ndarray  # (n_points, n_entries of the pattern); zero where undefined
    slope_terms: np.ndarray
    rates: Columns

    def columns(self, slopes: np.ndarray) -> sparse.csc_array:
        """The matrices with these entries, side by side."""
        layout = self.pattern.indices, self.pattern.indptr
        blocks = [sparse.csc_array((row, *layout), shape=self.pattern.shape) for row in slopes]
        matrix = sparse.hstack(blocks, format="csc")
        matrix.eliminate_zeros()
        return matrix

    @property
    def dependence(self) -> sparse.csc_array:
        """Ones where a rate was seen to depend on a state."""
        return self.columns(np.sign(np.abs(self.slopes).max(axis=0, keepdims=True)))


def sizes_of(x: np.ndarray) -> np.ndarray:
    """x, with a middling size of the others in place of each zero."""
    known = np.abs(x[x != 0])
    return np.where(x != 0, x, np.exp(np.median(np.log(known))) if known.size else 1.0)


def scattered(centres: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """States around each centre, over many decades and with its signs, and inputs for them."""
    random = np.random.default_rng(0)
    width, shift = np.array(_SCATTERS, dtype=float).T[:, :, None]  # two columns
    shape = (len(_SCATTERS), centres.shape[1])
    x = [sizes_of(x) * 10 ** (shift + width * random.uniform(-1, 1, shape)) for x in centres]
    change = random.uniform(0.1, 0.6, (len(centres) * len(_SCATTERS), len(u)))
    change[1::3] *= -1
    change[:1] = 0  # the first point has the nominal input
    return np.concatenate(x), u + change * np.where(u == 0, 1, u)


def _with_terms(values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A value, and the size of the terms in it as its response to rounding shows them."""
    noise = np.max([np.abs(other - values[0]) for other in values[1:]], axis=0)
    return values[0], np.abs(values[0]) + noise / _JITTER


@np.errstate(all="ignore")
def sample(equations: Equations, x: np.ndarray, u: np.ndarray) -> Samples:
    """The equations at the rows of x and u."""
    pattern = equations.pattern
    random = np.random.default_rng(1)
    n = equations.n_states
    rows = pattern.indices
    columns = np.repeat(np.arange(n), np.diff(pattern.indptr))
    jitters = [1.0, *(1 + _JITTER * random.uniform(-1, 1, (3, *x.shape)))]

    def rhs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _with_terms([equations.rhs(points * jitter, u) for jitter in jitters])

    here, here_terms = rhs(x)
    rates = [here]
    rate_terms = [here_terms]
    if isinstance(equations, NumericEquations):  # secants obey a law exactly; differences do not
        colours = column_groups(pattern)
        slopes = np.zeros((len(x), pattern.nnz))
        terms = np.zeros_like(slopes)
        for colour in range(colours.max() + 1):
            there, there_terms = rhs(x * np.where(colours == colour, _SECANT, 1))
            own = colours[columns] == colour
            slopes[:, own] = (there - here)[:, rows[own]]
            terms[:, own] = (there_terms + here_terms)[:, rows[own]]
    else:
        slopes, terms = _with_terms([equations.jacobian_entries(x * j, u) for j in jitters])
        by_input, input_terms = _with_terms([equations.input_jacobian(x * j, u) for j in jitters])
        rates.append(by_input.transpose(0, 2, 1).reshape(-1, n))
        rate_terms.append(input_terms.transpose(0, 2, 1).reshape(-1, n))
    # A column with an undefined entry says nothing, and nor does one that is about to underflow.
    for point, (values, sizes) in enumerate(zip(slopes, terms, strict=True)):
        bad = ~(sizes < _MAX_TERM) | ((values != 0) & (sizes < _MIN_TERM))
        unusable = np.isin(columns, columns[bad])
        slopes[point, unusable] = 0
        terms[point, unusable] = 0
    values = np.concatenate(rates)
    sizes = np.concatenate(rate_terms)
    usable = ((sizes < _MAX_TERM) & ((values == 0) | (sizes > _MIN_TERM))).all(axis=1)
    dense = Columns(sparse.csc_array(values[usable].T), sparse.csc_array(sizes[usable].T))
    return Samples(pattern, slopes, terms * slopes.any(axis=0), dense)
