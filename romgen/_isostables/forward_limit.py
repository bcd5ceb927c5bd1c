"""ψ at any state in the basin, as the limit of e^(−λt) ψ(x(t)) along its unforced trajectory.

The trajectory is followed in segments. Once it is within reach of the power series, each segment's
end gives an estimate of ψ, and the change between two estimates measures their error. The gradient
I is the series' gradient at that end, carried back to the start by the adjoint equation.
"""

import functools
from dataclasses import dataclass, fields

import numpy as np

from romgen._isostables.ensemble import Ensemble, isolate_failures
from romgen._isostables.series.inverse import LocalCoordinates, invert_series
from romgen._isostables.series.parameterisation import PowerSeries

_BATCH_STATES = 3000  # trajectories times states in one ensemble, which bounds a step's cost
_ON_MANIFOLD = 1e-3  # relative distance; the series' error in ψ is of second order in it
_PATIENCE = 30  # slowest time constants in which a trajectory must come nearer to the fixed point
_PROGRESS = 0.999  # it counts as nearer only below this share of its least distance so far
_AT_FIXED_POINT = 1e-12  # of the initial distance: following it farther would add only rounding
_MAX_CONVERGENCE = 300  # an error that falls by more in one segment may have done so by chance
_MIN_PHASE = 7.3  # radians in a segment: over a turn, and no multiple of one, so that errors show
_MAX_PHASE = 100  # radians of the fastest oscillation, which limits the steps in a segment


@dataclass(frozen=True)
class IsostableValues:
    """ψ and its gradient by the independent states. They are NaN where they cannot be found."""

    psi: np.ndarray  # (n_points, n_modes)
    gradient: np.ndarray  # (n_points, n_modes, n_states)
    error: np.ndarray  # (n_points, n_modes): an estimate, relative to the size of ψ
    outside: np.ndarray  # (n_points,): not in the basin


def isostables(
    series: PowerSeries, x: np.ndarray, with_gradient: bool = True, tolerance: float = 1e-8
) -> IsostableValues:
    """For rows of independent states, to about this relative tolerance in ψ."""
    equilibrium = series.equilibrium
    variables = series.variables
    unit = variables.unit[variables.modes]
    offsets = (x - equilibrium.x) / equilibrium.scale
    n_points, n_states = x.shape
    psi = np.zeros((n_points, len(unit)), complex)
    error = np.zeros(psi.shape)
    gradient = np.zeros((*psi.shape, n_states if with_gradient else 0), complex)
    outside = np.zeros(n_points, dtype=bool)

    # A batch shares its steps, so states at like distances go together.
    by_distance = np.argsort(np.abs(offsets).max(axis=1))
    batch_size = max(1, _BATCH_STATES // n_states)
    for start in range(0, n_points, batch_size):
        batch = by_distance[start : start + batch_size]
        limit = ForwardLimit(series, offsets[batch], tolerance)
        psi[batch] = limit.z * unit
        error[batch] = limit.error
        outside[batch] = limit.outside
        if with_gradient:
            gradient[batch] = limit.gradient() * unit[:, None] / equilibrium.scale

    real = variables.eigenvalues[variables.modes].imag == 0
    psi[:, real] = psi[:, real].real
    gradient[:, real] = gradient[:, real].real
    not_found = np.isinf(error)
    psi[not_found] = np.nan
    gradient[not_found] = np.nan
    return IsostableValues(psi, gradient, error, outside)


@dataclass(frozen=True)
class _Segment:
    """A stretch of time, and where the trajectories that were still followed began it."""

    duration: float
    points: np.ndarray  # their rows among the given states
    starts: np.ndarray


@dataclass
class _Trajectories:
    """The trajectories that are still followed, one a row. Distances are from the fixed point."""

    points: np.ndarray  # their rows among the given states
    offsets: np.ndarray  # where they are now
    estimate: np.ndarray  # the latest estimate of z at their starts
    change: np.ndarray  # how far that differed from the one before, relative to the size of z
    min_size: np.ndarray  # stands in for the size of a z that happens to be near zero
    initial_distance: np.ndarray
    least_distance: np.ndarray
    least_distance_time: np.ndarray

    @property
    def distance(self) -> np.ndarray:
        """The largest scaled offset of each; NaN if the integration failed."""
        return np.abs(self.offsets).max(axis=1)

    def note_progress(self, time: float) -> None:
        """Record which have come nearer than ever before."""
        distance = self.distance
        nearer = distance < _PROGRESS * self.least_distance
        self.least_distance[nearer] = distance[nearer]
        self.least_distance_time[nearer] = time

    def select(self, rows: np.ndarray) -> "_Trajectories":
        """Only these rows."""
        return _Trajectories(*(getattr(self, field.name)[rows] for field in fields(self)))


class ForwardLimit:
    """z = ψ / unit for rows of scaled offsets, with its `error` and which are `outside` the basin.

    The estimate for a faster mode amplifies rounding as time goes on, so each mode keeps its best.
    """

    def __init__(self, series: PowerSeries, offsets: np.ndarray, tolerance: float) -> None:
        equilibrium = series.equilibrium
        variables = series.variables
        self._series = series
        self._eigenvalues = variables.eigenvalues[variables.modes]
        self._decay_rates = -self._eigenvalues.real
        self._ensemble = Ensemble(equilibrium, np.abs(self._eigenvalues).max())
        self._tolerance = tolerance
        self._rtol = tolerance / 100
        # How much z can change with each scaled state, and so with the rounding of x₀.
        self._sensitivity = np.abs(variables.left[variables.modes])
        magnitudes = np.abs(equilibrium.x) / equilibrium.scale
        self._rounding = 1e-15 * self._sensitivity @ magnitudes + np.finfo(float).tiny

        shape = (len(offsets), len(self._eigenvalues))
        self.z = np.zeros(shape, complex)
        self.error = np.full(shape, np.inf)
        self.outside = np.zeros(len(offsets), dtype=bool)
        self._segments: list[_Segment] = []
        # For each best estimate: how many segments led to it, and the series' gradient there.
        self._n_segments = np.zeros(shape, int)
        self._end_gradient = np.zeros((*shape, offsets.shape[1]), complex)
        with np.errstate(all="ignore"):
            self._follow(self._start(offsets))
        self.error[self.outside] = np.inf
        self._n_segments[self.outside] = 0

    def _start(self, offsets: np.ndarray) -> _Trajectories:
        distance = np.abs(offsets).max(axis=1)
        sizes = np.abs(offsets) + 1e-3 * distance[:, None]
        return _Trajectories(
            points=np.arange(len(offsets)),
            offsets=offsets,
            estimate=invert_series(self._series, offsets).z,
            change=np.zeros_like(self.error),
            min_size=sizes @ self._sensitivity.T + 1e8 * self._rounding,
            initial_distance=distance,
            least_distance=distance.copy(),
            least_distance_time=np.zeros(len(offsets)),
        )

    def _follow(self, active: _Trajectories) -> None:
        """Add segments until each trajectory has converged, or is known not to."""
        time = 0.0
        while active.points.size:
            duration = self._duration(time)
            self._segments.append(_Segment(duration, active.points, active.offsets))
            active.offsets = self._ensemble.flow_map(active.offsets, duration, self._rtol)
            time += duration
            local = invert_series(self._series, active.offsets)
            converged = self._update_estimates(active, local, time, duration)

            active.note_progress(time)
            distance = active.distance
            near = _ON_MANIFOLD * np.minimum(active.initial_distance, 1) + _AT_FIXED_POINT
            stalled = time - active.least_distance_time > _PATIENCE / self._decay_rates[0]
            arrived = distance < _AT_FIXED_POINT * active.initial_distance
            done = converged & (local.distance <= near)
            done |= (stalled | arrived) & (distance <= near)
            outside = np.isnan(distance) | (stalled & ~done)
            self.outside[active.points] = outside
            active = active.select(~(done | outside))

    def _duration(self, time: float) -> float:
        """A segment spans over a turn, or a time constant. Later ones are longer."""
        shortest = 1 / self._decay_rates.max()
        longest = 1 / self._decay_rates.min()
        frequencies = self._eigenvalues.imag[self._eigenvalues.imag > 0]
        if frequencies.size:
            shortest = min(shortest, _MIN_PHASE / frequencies.min())
            longest = min(longest, _MAX_PHASE / frequencies.max())
        return max(shortest, min(time / 4, longest))

    def _update_estimates(
        self, active: _Trajectories, local: LocalCoordinates, time: float, duration: float
    ) -> np.ndarray:
        """Keep each new estimate that is the best so far. Return which points can gain no more."""
        growth = np.exp(-self._eigenvalues * time)
        z = local.z * growth
        size = np.maximum(np.abs(z), active.min_size)
        # A segment shorter than a time constant shows only that share of the error.
        share = np.minimum(1, self._decay_rates * duration)
        change = np.abs(z - active.estimate) / size / share
        error = np.maximum(change, active.change / _MAX_CONVERGENCE)
        active.estimate = z
        active.change = change

        row, mode = np.nonzero(error < self.error[active.points])
        improved = active.points[row], mode
        self.z[improved] = z[row, mode]
        self.error[improved] = error[row, mode]
        self._end_gradient[improved] = local.gradient[row, mode]
        self._n_segments[improved] = len(self._segments)

        integration_error = self._rtol * np.abs(active.offsets) @ self._sensitivity.T
        noise = (integration_error + self._rounding) * np.abs(growth) / size
        best = self.error[active.points]
        improvable = best > np.maximum(self._tolerance, noise)
        return ~improvable.any(axis=1) & np.isfinite(best[:, 0])

    def gradient(self) -> np.ndarray:
        """∂z/∂offset: each estimate's gradient, carried to the start by the adjoint equation."""
        gradient = np.zeros_like(self._end_gradient)
        for count in range(self._n_segments.max(), 0, -1):
            segment = self._segments[count - 1]
            ends_here = self._n_segments == count
            gradient[ends_here] = self._end_gradient[ends_here]
            needed = self._n_segments[segment.points].max(axis=1) >= count
            needed &= np.isfinite(gradient[segment.points]).all(axis=(1, 2))
            if needed.any():
                points = segment.points[needed]
                starts = segment.starts[needed]
                gradient[points] = self._pull_back(gradient[points], starts, segment.duration)
        return gradient

    def _pull_back(self, at_end: np.ndarray, starts: np.ndarray, duration: float) -> np.ndarray:
        """The complex gradients at a segment's start, from those at its end."""
        n_modes = len(self._eigenvalues)
        paired = self._eigenvalues.imag > 0
        rows = np.concatenate([starts[:, None], at_end.real, at_end.imag[:, paired]], axis=1)
        parts = isolate_failures(functools.partial(self._adjoint, duration), rows)[:, 1:]
        at_start = parts[:, :n_modes].astype(complex)
        at_start[:, paired] += 1j * parts[:, n_modes:]
        return at_start * np.exp(-self._eigenvalues * duration)[:, None]

    def _adjoint(self, duration: float, rows: np.ndarray) -> np.ndarray:
        """Each row is a start, then real gradients at the end. Those are carried to the start."""
        _, path = self._ensemble.forward(rows[:, 0], duration, 10 * self._rtol, dense=True)
        gradients = self._ensemble.adjoint(path, rows[:, 1:], duration, self._tolerance)
        return np.concatenate([rows[:, :1], gradients], axis=1)
