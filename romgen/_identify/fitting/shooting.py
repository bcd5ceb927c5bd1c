"""A simulation of every segment from its own initial state, and its derivatives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romgen._fit import LinearisedSegments, SparseEquations
from romgen._identify.fitting.equations import PEAK, LinearModel, rescaled
from romgen._identify.samples import Samples
from romgen._measurements import white_noise
from surrogates._internal import Region, evaluate_rows, run_dynamics, stacked_values

_RUNAWAY = 50  # a state this large has run away
_FASTEST_POLE = 4 * math.pi  # over the sampling interval: a faster one is a feedthrough
_RELEASE_STEPS = (200, 20_000)
_TOLERANCE = 1e-6  # of a solver's step
_PATIENCE = 20  # steps for each sample, after which a segment counts as having run away


class Work:
    """A count that bounds the search without reading a clock. The unit is about a nanosecond."""

    def __init__(self) -> None:
        self.done = 0.0

    def simulating(self, equations: SparseEquations, samples: Samples, evaluations: int) -> None:
        """Count one simulation."""
        each_evaluation = 2 * equations.n_terms + 10 * equations.layout.n_states
        self.done += 6e5 + 3e4 * len(samples.firsts) + evaluations * each_evaluation

    def differentiating(self, equations: SparseEquations, samples: Samples, count: int) -> None:
        """Count the derivatives by this many weights, and the products of them."""
        n = equations.layout.n_states
        each_weight = n**2 / 2 + (10 + equations.n_terms / 10) * samples.y.shape[1]
        self.done += 1e6 + len(samples) * (100 * n**2 + count * each_weight)


@dataclass(frozen=True, eq=False)
class Shot:
    """Equations, and a state for the start of each stretch of some samples."""

    equations: SparseEquations
    samples: Samples
    starts: np.ndarray  # (stretch, state)
    work: Work
    is_held_stable: bool = True

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues at the fixed point, slowest first."""
        poles = np.linalg.eigvals(LinearModel.of(self.equations).a).astype(complex)
        return poles[np.lexsort((-poles.imag, -poles.real))]

    @cached_property
    def states(self) -> np.ndarray | None:
        """At every sample. None if a pole is unstable or far too fast, or a segment runs away."""
        samples = self.samples
        fastest = np.abs(self.poles).max()
        is_unstable = self.is_held_stable and self.poles[0].real >= 0
        if is_unstable or fastest * samples.interval > _FASTEST_POLE:
            return None
        dynamics = self.equations.dynamics
        eye = np.eye(dynamics.n_states)
        region = Region(np.vstack([eye, -eye]) / _RUNAWAY)
        rate = max(fastest, 0.1 / samples.interval)
        times = [samples.t[span] for span in samples.spans]
        pieces = [samples.pieces[span][1:] for span in samples.spans]
        states, exit_times, evaluations = run_dynamics(
            dynamics, region, times, pieces, self.starts, _TOLERANCE, rate, _PATIENCE
        )
        self.work.simulating(self.equations, samples, evaluations)
        return np.concatenate(states) if np.isinf(exit_times).all() else None

    @cached_property
    def points(self) -> np.ndarray:
        """The variables at every sample."""
        assert self.states is not None
        return np.hstack([self.states, self.samples.w])

    @cached_property
    def residuals(self) -> np.ndarray:
        """Measured less simulated: (sample, output)."""
        return self.samples.y - evaluate_rows(self.equations.dynamics.readout, self.points)

    @cached_property
    def errors(self) -> np.ndarray:
        """Each output's NRMSE, which is infinite after a runaway."""
        if self.states is None:
            return np.full(self.samples.y.shape[1], np.inf)
        return np.sqrt(np.mean(self.residuals**2, axis=0))

    @property
    def error(self) -> float:
        """The mean over the outputs."""
        return float(self.errors.mean())

    @cached_property
    def noise(self) -> np.ndarray:
        """The white part of each output's residuals."""
        return white_noise([self.residuals[span] for span in self.samples.spans])

    def on(self, samples: Samples) -> "Shot":
        """On the same samples, cut in another way."""
        assert self.states is not None
        return replace(self, samples=samples, starts=self.states[samples.firsts])

    def released(self, start: np.ndarray, duration: float) -> np.ndarray | None:
        """The last tenth of a free decay from this state. None if it runs away."""
        count = int(np.clip(duration * np.abs(self.poles).max(), *_RELEASE_STEPS))
        pieces = np.zeros((count, *self.samples.pieces.shape[1:]))
        rows = np.arange(count)
        rest = Samples.unbroken(rows * duration / count, pieces, pieces[:, 0], pieces[:, 0], rows)
        states = replace(self, samples=rest, starts=start[None]).states
        return None if states is None else states[-count // 10 :]

    def normalised(self) -> "Shot":
        """With each state that has no bend scaled to its usual size."""
        assert self.states is not None
        peaks = np.abs(self.states).max(axis=0)
        is_free = ~(self.equations.powers[:, : len(peaks)] < 0).any(axis=0) & (peaks > 0)
        factors = np.divide(PEAK, peaks, out=np.ones_like(peaks), where=is_free)
        shot = replace(
            self, equations=rescaled(self.equations, factors), starts=self.starts * factors
        )
        vars(shot)["states"] = self.states * factors
        return shot

    @cached_property
    def _nodes(self) -> np.ndarray:
        """The variables at the start, the middle and the end of the step to each sample."""
        assert self.states is not None
        samples = self.samples
        n = self.states.shape[1]
        nodes = np.empty((len(samples), 3, self.points.shape[1]))
        nodes[:, 0, :n] = np.roll(self.states, 1, axis=0)
        nodes[:, 2, :n] = self.states
        for node in range(3):
            nodes[:, node, n:] = samples.pieces[:, 0] + node / 2 * samples.pieces[:, 1]
        rates = self.equations.dynamics.rates
        bend = evaluate_rows(rates, nodes[:, 0]) - evaluate_rows(rates, nodes[:, 2])
        nodes[:, 1, :n] = (nodes[:, 0, :n] + self.states) / 2 + samples.widths[:, None] * bend / 8
        return nodes.reshape(3 * len(samples), -1)

    @cached_property
    def _linearised(self) -> tuple[LinearisedSegments, np.ndarray]:
        """The variational equation, and ∂y/∂state at the samples: (sample, output, state)."""
        n = self.equations.layout.n_states
        n_rows = self.equations.layout.n_rows
        slopes = stacked_values(self.equations.polynomial.gradient[:n])
        by_row = np.arange(n * n_rows).reshape(n, n_rows).T
        jacobians = evaluate_rows(slopes.rows(by_row[:n].ravel()), self._nodes)
        of_outputs = evaluate_rows(slopes.rows(by_row[n:].ravel()), self.points)
        samples = self.samples
        segments = LinearisedSegments(
            samples.widths, jacobians.reshape(-1, 3, n, n), samples.firsts
        )
        return segments, of_outputs.reshape(len(samples), -1, n)

    def by_initial_state(self) -> np.ndarray:
        """∂y/∂(the state that the sample's segment began in): (sample, output, state)."""
        segments, slopes = self._linearised
        return slopes @ segments.by_initial_state()

    def by_weights(self, powers: np.ndarray, active: np.ndarray) -> np.ndarray:
        """∂y/∂(the weights of these terms, in the order of `active`): (sample, output, weight)."""
        layout = self.equations.layout
        n = layout.n_states
        segments, slopes = self._linearised
        result = np.zeros((*self.samples.y.shape, np.count_nonzero(active)))
        self.work.differentiating(self.equations, self.samples, result.shape[2])
        rows, terms = np.nonzero(active[:n])
        if len(rows):
            used, columns = np.unique(terms, return_inverse=True)
            states = segments.forward(layout.features(powers[used], self._nodes), columns, rows)
            np.matmul(slopes, states, out=result[:, :, : len(rows)])
        done = len(rows)
        for output, own in enumerate(active[n:]):
            count = int(own.sum())
            if count:
                result[:, output, done : done + count] = layout.features(powers[own], self.points)
            done += count
        return result
