"""The isostable coordinates of states near the fixed point, on the slow manifold or close to it."""

from dataclasses import dataclass

import numpy as np

from romgen._equilibrium import Equilibrium, Modes
from romgen._isostables.series.monomials import Monomials
from romgen._isostables.series.parameterisation import (
    MAX_SAMPLED_ORDER,
    PowerSeries,
    Variables,
    equilibrium_tape,
)
from romgen._isostables.series.resonance import remove_terms
from surrogates._internal import n_terms

_ORDERS = {1: 24, 2: 18, 3: 9, 4: 7}  # by dimension: a few hundred monomials at most
_SAMPLED_ORDERS = {1: 6, 2: 6, 3: 4, 4: 4}  # lower, since sampled coefficients are less accurate
_MIN_ORDER = 3  # however dear the model: the last two degrees estimate the error
_MAX_POWER = 60  # of one variable, however far apart the decay rates are
_BEYOND = 6  # how many orders the series goes past the ratio of two decay rates
_SAMPLED_BEYOND = 2  # the same for a sampled right-hand side
_WORK = 4e7  # nodes of the tape, times products of monomials: it limits the order

_MAX_NEWTON_STEPS = 12  # it converges quadratically, so a point that needs more is out of reach
_NEWTON_TOLERANCE = 1e-11  # of a step, relative to the target, and far below what ψ is asked for
_MAX_TAIL = 1e-3  # the series' last terms relative to the target, beyond which it is not trusted
_ROUGH_STEPS = 2  # the linear guess may overshoot, so the first steps allow a tail as large as 1


def local_series(equilibrium: Equilibrium, modes: Modes, spectrum: np.ndarray) -> PowerSeries:
    """A series that is cheap for this model, and long enough to tell its slow modes apart.

    ψ_k is what remains of the state after every monomial that decays more slowly is taken away,
    so the series must hold each of these.
    """
    variables = Variables.of(equilibrium, modes)
    tape = equilibrium_tape(equilibrium)
    ratios = variables.eigenvalues.real / variables.eigenvalues[0].real
    dimension = modes.dimension
    if tape is None:
        order = _SAMPLED_ORDERS[dimension]
        highest = MAX_SAMPLED_ORDER
        beyond = _SAMPLED_BEYOND
    else:
        order = _ORDERS[dimension]
        highest = _MAX_POWER
        beyond = _BEYOND
        while order > _MIN_ORDER and len(tape.kind) * n_terms(2 * dimension, order) > _WORK:
            order -= 1
    # The highest power of each variable that decays about as fast as the fastest slow mode.
    needed = np.minimum((ratios[-1] + beyond) / ratios, highest) if ratios[-1] > 1 else 1
    weights = order / np.maximum(order, needed) * np.ones(dimension)
    return PowerSeries(equilibrium, variables, Monomials(weights, order), tape, spectrum)


@dataclass(frozen=True)
class LocalCoordinates:
    """What the series gives at each point. `z` is NaN where the point lies beyond the series."""

    z: np.ndarray  # (n_points, n_variables)
    gradient: np.ndarray  # (n_points, n_variables, n_values): of z, by the point
    distance: np.ndarray  # (n_points,): from x(z), in the largest entry


@dataclass(frozen=True)
class Projection:
    """The equation L(z)·(target − x(z)) = 0 for z, where x and L are power series.

    It finds the point of the surface x(z) from which the target lies along the null space of L.
    """

    monomials: Monomials
    x: np.ndarray  # (n_values, n_monomials)
    covectors: np.ndarray  # L: (n_variables, n_values, n_monomials)
    term_sizes: np.ndarray  # (n_monomials,): of the coefficients by which convergence is judged

    def solve(
        self, targets: np.ndarray, guess: np.ndarray, tolerance: float = _NEWTON_TOLERANCE
    ) -> LocalCoordinates:
        """Newton's method for each row of targets, for as long as the series converges there."""
        size = np.abs(targets).max(axis=1)
        z = guess.copy()
        gradient = np.zeros((*z.shape, targets.shape[1]), dtype=z.dtype)
        distance = np.full(len(z), np.nan)
        active = np.arange(len(z))
        with np.errstate(all="ignore"):
            for iteration in range(_MAX_NEWTON_STEPS):
                values = self.monomials.values(z[active])
                max_tail = 1 if iteration < _ROUGH_STEPS else _MAX_TAIL
                in_reach = self.monomials.tail(values, self.term_sizes) <= size[active] * max_tail
                active = active[in_reach]
                values = values[in_reach]
                if not active.size:
                    break
                residual = targets[active] - (values @ self.x.T).real
                gradient[active] = self._gradient(values, residual)
                step = np.einsum("pjn,pn->pj", gradient[active], residual)
                z[active] += step
                converged = np.abs(step).max(axis=1) <= tolerance * size[active]
                distance[active[converged]] = np.abs(residual[converged]).max(axis=1)
                active = active[~converged]
        z[np.isnan(distance)] = np.nan
        return LocalCoordinates(z, gradient, distance)

    def _gradient(self, values: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """∂z/∂target = (L ∂x/∂z − ∂L/∂z · residual)⁻¹ L, from the monomials' values at z."""
        slopes = self.monomials.slopes(values)
        covectors = np.tensordot(values, self.covectors, (1, 2))
        tangents = np.tensordot(slopes, self.x, (2, 1)).transpose(0, 2, 1)
        curvature = np.tensordot(residual, self.covectors, (1, 1)) @ slopes.transpose(0, 2, 1)
        matrix = covectors @ tangents - curvature
        invertible = np.abs(np.linalg.det(matrix)) > 0
        matrix[~invertible] = np.nan
        return np.linalg.solve(matrix, covectors)


def invert_series(series: PowerSeries, offsets: np.ndarray) -> LocalCoordinates:
    """z = ψ / unit of each mode, from I(z)·(offset − x(z)) = 0, for rows of scaled offsets.

    The error in z is of second order in the distance from the manifold.
    """
    variables = series.variables
    term_sizes = np.abs(series.x).max(axis=0)
    projection = Projection(series.monomials, series.x, series.gradient, term_sizes)
    local = projection.solve(offsets, guess=offsets @ variables.left.T)
    z = local.z
    gradient = local.gradient
    found = np.isfinite(local.distance)
    if series.terms and found.any():
        z[found], jacobian = _without_resonant_terms(series, z[found])
        gradient[found] = jacobian @ gradient[found]
    return LocalCoordinates(z[:, variables.modes], gradient[:, variables.modes], local.distance)


def _without_resonant_terms(series: PowerSeries, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates that decay exactly exponentially, and their Jacobian by z.

    The slowest variable in a resonant term measures the time, as log|ψ| / Re λ.
    """
    variables = series.variables
    clock = min(np.flatnonzero(term.powers)[0] for term in series.terms)
    modulus = np.abs(z[:, clock]) * variables.unit[clock]
    time = np.log(np.where(modulus > 0, modulus, 1)) / variables.eigenvalues[clock].real
    return remove_terms(series.terms, variables.eigenvalues, z, clock, time)
