"""The lags: coordinates of the distance from the manifold, by balanced truncation.

    δ = ξ − V q − h(q),        z = L δ,        δ ≈ R z

A direction deserves a lag if the runs move the state along it and the outputs then feel that. What
the outputs feel is Z δ, whose rows are |s| C (s − J)⁻¹ at frequencies s across the band, and at
states across the runs, so that a coupling that is zero at the fixed point counts too. The lags are
the principal components of Z δ in the training runs. Z all but annuls the modes beyond the band.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from romgen._manifold import ManifoldGraph, state_scale
from romgen._numerics import is_resonant, leading_rows, solve_normal
from romgen._runs import Experiment, Run
from surrogates._internal import ChebyshevExpansion, n_terms

MAX_LAGS = 20  # that a table offers
MAX_OWN_LAGS = 16
_DEPENDENT = 1e-5  # a state that the others give this closely is not one more lag
_UNFELT = 1e-12  # a state with no more effect on the outputs than this has none
_SMALLEST_EFFECT = 1e-6  # of a lag on the outputs, rms: less is the solver's noise
_MAX_OUTPUT_ROWS = 16  # combinations of the outputs
_MAX_VIEWS = 100  # rows of Z, after it is compressed
_STATES_VISITED = 8  # besides the fixed point; a large model gets a quarter as many
_LARGE = 400  # states
_SHIFTS_PER_DECADE = 2
_SHIFT_DIRECTION = 0.3 + 1j  # off the imaginary axis, where a frozen Jacobian could be singular
_RESONANT_DIRECTION = 0.05 + 1j
_MAX_NEIGHBOURS = 10  # lightly damped modes, within this factor of the band, that get a shift
_NEIGHBOURHOOD = 2
_SAMPLES = 8000
_SMALL_RUN = 0.1  # a run's weight is one over its size, but levels off here


@dataclass(frozen=True)
class Lags:
    """L and R, for the scaled independent states ξ. No lag passes ±1 in a training run."""

    projection: np.ndarray  # (n_lags, n_states)
    directions: np.ndarray  # (n_lags, n_states)


@dataclass(frozen=True)
class Offsets:
    """δ along one run, as combinations of few rows, so that a large model's δ is never formed."""

    q: np.ndarray  # (time, dimension)
    velocity: np.ndarray  # dq/dt
    weights: np.ndarray  # (time, n_rows): δ = weights @ rows
    weight_rates: np.ndarray
    run_rows: np.ndarray  # the first rows, which are the run's basis
    manifold_rows: np.ndarray  # the others, which all runs share

    def _seen_by(self, functionals: np.ndarray) -> np.ndarray:
        return np.vstack([self.run_rows @ functionals.T, self.manifold_rows @ functionals.T])

    def values(self, functionals: np.ndarray) -> np.ndarray:
        """Linear functions of δ, one a row of `functionals`: (time, n_functionals)."""
        return self.weights @ self._seen_by(functionals)

    def rates(self, functionals: np.ndarray) -> np.ndarray:
        """The time derivatives of `values`."""
        return self.weight_rates @ self._seen_by(functionals)

    def moments(self, factors: np.ndarray) -> np.ndarray:
        """factorsᵀ δ: (n_factors, n_states)."""
        of_run, of_manifold = np.hsplit(factors.T @ self.weights, [len(self.run_rows)])
        return of_run @ self.run_rows + of_manifold @ self.manifold_rows


class Distance:
    """The distance from the manifold, or in dimension 0 from the fixed point, in scaled states."""

    def __init__(
        self, experiment: Experiment, graph: ManifoldGraph | None, runs: list[Run]
    ) -> None:
        equilibrium = experiment.system.equilibrium
        n = len(equilibrium.x)
        self._manifold: ChebyshevExpansion | None = None  # V q + h(q), as weights of `_rows`
        if graph is None:
            self.scale = state_scale(equilibrium, np.max([run.excursion[:n] for run in runs], 0))
            self.left = self._rows = np.zeros((0, n))
            return
        chart = graph.chart
        self.scale = chart.scale
        self.left = chart.left
        coefficients = graph.h.coefficients.copy()
        coefficients[:, 1 : n_terms(chart.dimension, 1)] += chart.right
        columns, weights = np.linalg.qr(coefficients)
        self._rows = columns.T
        self._manifold = replace(graph.h, coefficients=weights)

    def along(self, run: Run) -> Offsets:
        """δ in a run."""
        q = run.states(self.left / self.scale)
        velocity = run.rates_of(self.left / self.scale)
        weights = run.x
        rates = run.rates
        if self._manifold is not None:
            on_manifold, slopes = self._manifold.with_slopes(q)
            weights = np.hstack([weights, -on_manifold])
            rates = np.hstack([rates, -np.einsum("tka,ta->tk", slopes, velocity)])
        run_rows = run.state_basis[:, : len(self.scale)] / self.scale
        return Offsets(q, velocity, weights, rates, run_rows, self._rows)


def _compressed(rows: np.ndarray, most: int) -> np.ndarray:
    """Fewer rows with nearly the same Gram matrix."""
    directions = leading_rows(rows, most, 1e-8)
    return np.linalg.norm(rows @ directions.T, axis=0)[:, None] * directions


def _output_weights(experiment: Experiment, runs: list[Run]) -> np.ndarray:
    """Rows that combine the outputs, each in units of its largest offset."""
    peaks = [np.abs(run.y[::4] @ run.output_basis).max(axis=0) for run in runs]
    sizes = np.max(peaks, axis=0)
    weights = np.divide(1, sizes, out=0 * sizes, where=sizes > experiment.output_noise)
    if len(sizes) <= _MAX_OUTPUT_ROWS:
        return np.diag(weights)
    stacked = np.vstack([np.linalg.qr(run.y, mode="r") @ run.output_basis for run in runs[::3]])
    return leading_rows(stacked * weights, _MAX_OUTPUT_ROWS, 1e-6) * weights


def _beside_resonances(experiment: Experiment) -> np.ndarray:
    """Shifts at the lightly damped modes near the band, which those across it cannot tell apart."""
    eigenvalues = experiment.response.spectrum.eigenvalues
    frequencies = eigenvalues.imag[is_resonant(eigenvalues) & (eigenvalues.imag > 0)]
    distances = np.abs(np.log(frequencies / np.clip(frequencies, *experiment.envelope.band)))
    nearest = np.argsort(distances, kind="stable")[:_MAX_NEIGHBOURS]
    near = frequencies[nearest[distances[nearest] < np.log(_NEIGHBOURHOOD)]]
    return _RESONANT_DIRECTION * near if len(near) > 1 else np.zeros(0)


def _views(experiment: Experiment, runs: list[Run], scale: np.ndarray) -> np.ndarray:
    """Z. An integrator's rate counts as an output."""
    system = experiment.system
    n = system.n_dynamic
    output_weights = _output_weights(experiment, runs)
    speeds = np.max(
        [np.abs(run.rates @ run.state_basis[:, n:]).max(axis=0) for run in runs], axis=0
    )
    top = experiment.envelope.band[1]
    bottom = max(experiment.envelope.band[0], experiment.response.slow_rate / 2)
    bottom = min(bottom, top / 2)
    count = 2 + int(_SHIFTS_PER_DECADE * np.log10(top / bottom))
    shifts = np.append(
        _SHIFT_DIRECTION * np.geomspace(bottom, top, count), _beside_resonances(experiment)
    )

    points = [(system.x, system.u)]
    count = _STATES_VISITED if n <= _LARGE else _STATES_VISITED // 4
    for run in runs[:count]:  # the first runs push hardest
        farthest = np.argmax(np.linalg.norm(run.x @ (run.state_basis[:, :n] / scale), axis=1))
        points.append(
            (system.x + run.x[farthest] @ run.state_basis, system.u + run.inputs[farthest])
        )

    mass = system.equations.mass[:n, :n]
    views = np.zeros((0, n))
    for x, u in points:
        jacobian = sparse.csr_array(system.equations.forces.jacobian(x, u))
        by_state = system.equations.output_jacobians(x, u)[0][:, :n]
        rates = jacobian[n:, :n].toarray() / (speeds[:, None] + 1e-300)
        seen = np.vstack([output_weights @ by_state, rates])
        if not (np.isfinite(seen).all() and np.isfinite(jacobian.data).all()):
            continue
        blocks = [views]
        for s in shifts:
            factors = splu(sparse.csc_array(s * mass - jacobian[:n, :n]))
            rows = abs(s) * factors.solve(seen.T.astype(complex), trans="T").T @ mass * scale
            blocks += [rows.real, rows.imag]
        views = _compressed(np.vstack(blocks), _MAX_VIEWS)
    return views / np.sqrt(len(points) * len(shifts))


def _sample_weights(experiment: Experiment, runs: list[Run]) -> list[np.ndarray]:
    """Each run counts alike, whatever its size and its time scale."""
    envelope = experiment.envelope
    widths = [np.minimum(np.diff(run.t, prepend=0), 0.25 / envelope.band[1]) for run in runs]
    sizes = np.array([np.sqrt(np.mean((run.inputs / envelope.scale) ** 2)) for run in runs])
    factors = sizes.max() / (sizes + _SMALL_RUN * sizes.max())
    pairs = zip(widths, factors, strict=True)
    return [width / width.sum() * factor**2 / len(runs) for width, factor in pairs]


def _normalised(rows: np.ndarray, offsets: list[Offsets], weights: list[np.ndarray]) -> Lags:
    """The lags along these rows, scaled to a peak of one, with R by least squares."""
    values = [each.values(rows) for each in offsets]
    peaks = np.max([np.abs(z).max(axis=0) for z in values], axis=0)
    gram = np.zeros((len(rows), len(rows)))
    moments = np.zeros(rows.shape)
    for each, z, weight in zip(offsets, values, weights, strict=True):
        weighted = weight[:, None] * z / peaks
        gram += weighted.T @ (z / peaks)
        moments += each.moments(weighted)
    return Lags(rows / peaks[:, None], solve_normal(gram, moments))


def _own_rows(distance: Distance, offsets: list[Offsets], views: np.ndarray) -> np.ndarray:
    """Rows that pick the states that move and are felt, less one for each coordinate q."""
    n = len(distance.scale)
    needed = np.flatnonzero(np.abs(views).max(axis=0, initial=0) > _UNFELT)
    if len(needed) - len(distance.left) > MAX_OWN_LAGS:
        return np.zeros((0, n))
    rows = np.eye(n)[needed]
    values = np.concatenate([each.values(rows)[::3] for each in offsets])
    peaks = np.abs(values).max(axis=0)
    weights = distance.left[:, needed] * peaks
    implied = linalg.qr(weights, mode="r", pivoting=True)[1][: len(weights)] if weights.size else []
    is_own = peaks > _SMALLEST_EFFECT
    is_own[implied] = False
    # The inputs may leave a sum of states as it is. One of those then follows from the others.
    triangle, order = linalg.qr(values[:, is_own] / peaks[is_own], mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return rows[is_own][np.sort(order[sizes > _DEPENDENT * sizes.max(initial=0)])]


def find_lags(
    experiment: Experiment, distance: Distance, runs: list[Run], offsets: list[Offsets]
) -> tuple[Lags, Lags]:
    """The balanced lags, most important first; and the model's own states, if they are few.

    The second are no reduction, but the model's equations are sparsest in them.
    """
    n = len(distance.scale)
    room = n - len(distance.left)
    if not room:
        return (Lags(np.zeros((0, n)), np.zeros((0, n))),) * 2
    views = _views(experiment, runs, distance.scale)
    weights = _sample_weights(experiment, runs)
    felt = np.concatenate([each.values(views) for each in offsets])
    stride = 1 + len(felt) // _SAMPLES
    weighted = (felt * np.sqrt(stride * np.concatenate(weights))[:, None])[::stride]
    components = leading_rows(weighted, min(room, MAX_LAGS), 1e-9)
    effects = np.linalg.norm(weighted @ components.T, axis=0)
    balanced = components[effects > _SMALLEST_EFFECT] @ views
    own = _own_rows(distance, offsets, views)
    return _normalised(balanced, offsets, weights), _normalised(own, offsets, weights)
