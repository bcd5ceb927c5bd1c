"""ψ, i(ψ) and the region of identified equations, by the solvers that a model's manifold takes.

The equations are a small model whose slow manifold is known: it is z = 0.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from romgen._fit import ChebyshevRegressor
from romgen._identify.assembly.coverage import MARGIN, box_around
from romgen._identify.fitting.manifold_form import slow_chart
from romgen._manifold import (
    Chart,
    FreeDecays,
    ManifoldGraph,
    solve_eigenfunctions,
    solve_fibres,
)
from surrogates._internal import (
    Accuracy,
    ChebyshevExpansion,
    Dynamics,
    IsostableMap,
    Parts,
    Polynomial,
    Region,
    Uncorrected,
    merged_terms,
    run_dynamics,
)

_SEEDS = 600  # for each dimension: points from which ψ is inverted, and at which b is sampled
_DECAYS = 100  # for each dimension
_DECAY_TIMES = 2.5  # time constants of each mode, for which they are followed
_RUNAWAY = 10  # a level of the region
_TOLERANCE = 1e-4  # of the lags' effect on ψ, which is itself of first order


@dataclass(frozen=True)
class _OwnChart(Chart):
    """A chart whose q is the equations' own. They may have bends, so q cannot be rescaled."""

    boxed: Chart  # the same region, in the coordinates that suit it

    def points(self, count: int, seed: int = 0) -> np.ndarray:
        """Points that fill the region."""
        return self.boxed.points(count, seed) @ (self.mixing @ np.linalg.inv(self.boxed.mixing)).T


def in_chebyshev(polynomial: Polynomial, dimension: int) -> Polynomial:
    """A polynomial in plain powers, with those of q rewritten as the runtime's."""
    for axis in range(dimension):
        own = polynomial.powers[:, axis]
        parts = [replace(polynomial, coefficients=polynomial.coefficients * (own < 2))]
        for power in np.unique(own[own > 1]):
            series = chebyshev.poly2cheb(np.eye(power + 1)[power])
            for degree in range(power, 0, -2):
                powers = polynomial.powers[own == power]
                powers[:, axis] = degree
                coefficients = series[degree] * polynomial.coefficients[:, own == power]
                parts.append(Polynomial(polynomial.centre, powers, coefficients))
        polynomial = merged_terms(parts)
    return replace(polynomial, centre=np.zeros(dimension))


def _chart(dynamics: Dynamics, states: np.ndarray, dimension: int) -> Chart:
    """Around the states' q, whatever their lags."""
    n = dynamics.n_states
    boxed = slow_chart(dynamics, states * (np.arange(n) < dimension), dimension, MARGIN)
    to_modal = boxed.modes.real_left[:, :dimension]
    region = Region(boxed.region.normals @ boxed.mixing @ to_modal)
    mixing = np.linalg.inv(to_modal)
    centre = np.zeros(dimension)
    return _OwnChart(boxed.equilibrium, boxed.modes, np.ones(n), mixing, centre, region, boxed)


def _decays(parts: Parts, chart: Chart) -> FreeDecays:
    """From points of the region. The runtime's loop is many times quicker than a model's solver."""
    d = chart.dimension
    lags = (0, parts.dynamics.n_states - d)
    starts = chart.points(_DECAYS * d, seed=2)
    durations = _DECAY_TIMES / -chart.modes.eigenvalues.real
    t, sample_of = np.unique(np.append(0.0, durations), return_inverse=True)
    unforced = np.zeros((len(t) - 1, 2, len(parts.nominal)))  # each piece is a straight line
    loose = Region(parts.region.normals / _RUNAWAY)
    runs = [t] * len(starts), [unforced] * len(starts), np.pad(starts, ((0, 0), lags))
    states, exit_times, _ = run_dynamics(parts.dynamics, loose, *runs, 1e-8, parts.fastest_rate)
    ends = np.stack(states, axis=1)[sample_of[1:], :, :d]
    ends[:, np.isfinite(exit_times)] = np.nan
    ends[~(chart.region.level(ends) < 1)] = np.nan
    return FreeDecays(starts, durations, ends, float(np.isnan(ends[0, :, 0]).mean()))


def _expansion(q: np.ndarray, values: np.ndarray) -> ChebyshevExpansion:
    """Of values whose first row is at the fixed point, where the expansion is exact."""
    regressor = ChebyshevRegressor(_TOLERANCE, domain=(-1, 1), vanishing=1)
    regressor.fit(q, values - values[0])
    coefficients = regressor.coefficients_.copy()
    coefficients[:, 0] = values[0]
    return ChebyshevExpansion(np.zeros(q.shape[1]), regressor.degree_, coefficients)


def _on_manifold(polynomial: Polynomial, n_states: int, is_forced: bool) -> Polynomial:
    """The terms in q alone and, if forced, those that are linear in one input."""
    d = len(polynomial.centre)
    of_input = polynomial.powers[:, n_states:]
    kept = ~polynomial.powers[:, d:n_states].any(axis=1) & (of_input >= 0).all(axis=1)
    kept &= of_input.sum(axis=1) <= is_forced
    powers = np.delete(polynomial.powers[kept], slice(d, n_states), axis=1)
    return Polynomial(polynomial.centre, powers, polynomial.coefficients[:, kept])


def _plain_dynamics(dynamics: Dynamics, q: np.ndarray, shifts: np.ndarray) -> Dynamics:
    """dq/dt = f(q) + b(q) w, where b includes what the input does through the lags."""
    d = dynamics.dimension
    n = dynamics.n_states
    m = dynamics.rates.powers.shape[1] - n
    rates = [_on_manifold(dynamics.rates.rows(slice(d)), n, is_forced=True)]
    if n > d:
        gains = dynamics.input_jacobian(np.pad(q, ((0, 0), (0, n - d))), np.zeros((len(q), m)))
        through_lags = shifts @ gains[:, d:]
        rates += [
            Polynomial.of_expansion(_expansion(q, through_lags[:, :, k]), factor)
            for k, factor in enumerate(np.eye(m, dtype=int))
        ]
    readout = _on_manifold(dynamics.readout, n, is_forced=False)
    return Dynamics(merged_terms(rates), merged_terms([readout]))


def _in_output_units(psi: ChebyshevExpansion, chart: Chart, parts: Parts) -> ChebyshevExpansion:
    """Near the fixed point, each ψ is then the mode's part of the first output that it moves."""
    shapes = parts.dynamics.readout.slopes_at_zero()[:, : chart.n_states] @ chart.modes.right.T
    factors = [next(iter(shape[shape != 0]), 1.0) for shape in shapes.T]
    real, imaginary = np.split(psi.coefficients, 2)
    scaled = np.array(factors)[:, None] * (real + 1j * imaginary)
    return replace(psi, coefficients=np.vstack([scaled.real, scaled.imag]))


def with_manifold(parts: Parts, states: np.ndarray, dimension: int) -> Parts:
    """Parts of dimension 0, whose first states span an invariant manifold, with that manifold.

    The uncorrected model's accuracy is left for the caller to measure.
    """
    d = dimension
    n = states.shape[1]
    chart = _chart(parts.dynamics, states, d)
    flat = ChebyshevExpansion(chart.centre, 1, np.zeros((n, d + 1)))
    graph = ManifoldGraph(chart, flat)
    eigenfunctions = solve_eigenfunctions(graph, _decays(parts, chart))
    q = np.vstack([np.zeros(d), chart.points(_SEEDS * d)])
    shifts = solve_fibres(graph).projection(q)[:, :, d:]
    shift = _expansion(q, shifts.reshape(len(q), -1)) if n > d else None
    psi = _in_output_units(eigenfunctions.parts, chart, parts)
    dynamics = Dynamics(
        *(in_chebyshev(part, d) for part in (parts.dynamics.rates, parts.dynamics.readout))
    )
    plain = Uncorrected(
        decay_rates=chart.modes.eigenvalues.real,
        frequencies=chart.modes.eigenvalues.imag,
        isostables=IsostableMap(psi, q, float(eigenfunctions.error), shift),
        dynamics=_plain_dynamics(dynamics, q, shifts),
        accuracy=Accuracy(np.nan),
    )
    faces = np.pad(chart.region.normals, ((0, 0), (0, n - d)))
    region = Region(np.vstack([faces, box_around(states, d).normals]))
    return replace(parts, dynamics=dynamics, plain=plain, region=region)
