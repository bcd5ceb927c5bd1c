"""The table's runs, end to end in flat arrays, with scaled inputs and outputs."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray
from scipy import linalg

from romgen._numerics import least_spread, time_shares
from romgen._runs import FEW_COLUMNS, TRAIN

_OUTPUT_RANK = 1e-5  # outputs of a field that the others give this closely are not fitted
_CLOSED = 1e-9  # relative: a gap between a run's ends that is only rounding error
RESOLVED_STEP = 0.25  # over the top of the band: a shorter interval holds only part of a sample

SMALL_RUN = 0.1  # a run's weight is one over its size, as in the NRMSE, but levels off here


@dataclass(frozen=True)
class Outputs:
    """The outputs that are fitted. Of a field they are a few, from which the others follow."""

    moving: np.ndarray  # (n_outputs,): whether each moves beyond the solver's noise
    fitted: np.ndarray  # (n_fitted,): their positions
    scale: np.ndarray  # (n_outputs,): the largest spread in a training run
    floor: np.ndarray  # (n_outputs,): the least spread that an error is divided by
    expansion: np.ndarray  # (n_fitted, n_outputs): from the scaled fitted outputs to them all


@dataclass(frozen=True)
class RunSet:
    """Runs of the full model. Samples are rows, and an input is sampled just before any jump."""

    times: list[np.ndarray]  # for each run
    pieces: list[np.ndarray]  # for each run, (n_times - 1, 4, n_inputs): the scaled input
    states: np.ndarray  # (sample, state): q, every lag that the table offers, then integrators
    rates: np.ndarray  # (sample, state)
    components: np.ndarray  # (sample, component)
    basis: np.ndarray  # (component, output): the outputs' offsets are components @ basis
    floor: np.ndarray  # (output,)
    top: float  # of the band
    coordinates: np.ndarray | None = None  # from `states` to a surrogate's, if they are not its own

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each run."""
        ends = np.cumsum([len(t) for t in self.times])
        return [slice(end - len(t), end) for end, t in zip(ends, self.times, strict=True)]

    @cached_property
    def run_of(self) -> np.ndarray:
        """The run that each row is in."""
        return np.repeat(np.arange(len(self)), [len(t) for t in self.times])

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """Which runs are periodic orbits: those that end where they began, off the fixed point."""
        first = self.states[[span.start for span in self.spans]]
        last = self.states[[span.stop - 1 for span in self.spans]]
        return np.linalg.norm(last - first, axis=1) < _CLOSED * np.linalg.norm(first, axis=1)

    @property
    def orbit_samples(self) -> np.ndarray:
        """The number of samples in each periodic orbit."""
        return np.array([len(t) for t in self.times], dtype=float)[self.is_periodic]

    def seen_in(self, coordinates: np.ndarray) -> "RunSet":
        """The same runs, for a surrogate whose states are `states @ coordinates`."""
        runs = copy.copy(self)  # which keeps what is cached
        object.__setattr__(runs, "coordinates", coordinates)
        return runs

    def own_states(self, rows: list[int] | slice) -> np.ndarray:
        """The recorded states in the surrogate's coordinates."""
        states = self.states[rows]
        return states if self.coordinates is None else states @ self.coordinates

    @cached_property
    def w(self) -> np.ndarray:
        """The scaled input: (sample, input)."""
        return np.concatenate([np.pad(p.sum(axis=1), ((1, 0), (0, 0))) for p in self.pieces])

    @cached_property
    def y(self) -> np.ndarray:
        """The outputs' offsets: (sample, output)."""
        return self.components @ self.basis

    @cached_property
    def time_shares(self) -> np.ndarray:
        """The part of its run's duration that each row stands for."""
        return np.concatenate([time_shares(t) for t in self.times])

    @cached_property
    def sample_shares(self) -> np.ndarray:
        """Like `time_shares`, but a fast transient in a slow run counts for each of its samples."""
        return np.concatenate([time_shares(t, RESOLVED_STEP / self.top) for t in self.times])

    @cached_property
    def intervals(self) -> np.ndarray:
        """The time from each row's predecessor, which shows its time scale."""
        return np.concatenate([np.diff(t, prepend=t[0]) for t in self.times])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rms input of each run, relative to the largest."""
        sizes = np.sqrt(np.bincount(self.run_of, self.time_shares * (self.w**2).sum(axis=1)))
        return sizes / sizes.max()

    @cached_property
    def spreads(self) -> np.ndarray:
        """Each output's rms about its mean, the denominator of its NRMSE: (run, output)."""
        spreads = np.zeros((len(self), self.basis.shape[1]))
        for run, span in enumerate(self.spans):
            shares = self.time_shares[span]
            centred = self.components[span] - shares @ self.components[span]
            triangle = np.linalg.qr(np.sqrt(shares)[:, None] * centred, mode="r")
            spreads[run] = np.linalg.norm(triangle @ self.basis, axis=0)
        return np.maximum(spreads, self.floor)

    def thinned(self, shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About `count` random rows, and the shares under which they stand for all the rows."""
        chance = np.minimum(1, count * shares / shares.sum())
        rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        return rows, shares[rows] / chance[rows]


def input_scale(table: xarray.Dataset) -> np.ndarray:
    """Each input's largest offset from its nominal value."""
    return np.abs(table.input_range.values - table.nominal_input.values[:, None]).max(axis=1)


def read_runs(table: xarray.Dataset, role: int, basis: np.ndarray, floor: np.ndarray) -> RunSet:
    """The runs that have this role, with the outputs that `basis` gives."""
    runs = np.flatnonzero(table.run_role.values == role)
    lengths = table.run_length.values[runs]

    def each(name: str, shorter: int = 0) -> list[np.ndarray]:
        values = table[name].values
        return [values[run, : length - shorter] for run, length in zip(runs, lengths, strict=True)]

    def joined(*names: str) -> np.ndarray:
        return np.hstack([np.concatenate(each(name)) for name in names])

    return RunSet(
        times=each("run_time"),
        pieces=[pieces / input_scale(table) for pieces in each("run_u", shorter=1)],
        states=joined("run_q", "run_z"),
        rates=joined("run_velocity", "run_z_rate"),
        components=joined("run_y"),
        basis=basis,
        floor=floor,
        top=float(table.band.values[1]),
    )


def choose_outputs(table: xarray.Dataset) -> Outputs:
    """The outputs to fit and their sizes, from the training runs alone."""
    basis = table.output_basis.values
    noise = table.output_noise.values
    training = read_runs(table, TRAIN, basis, np.zeros(len(noise)))
    largest = training.spreads.max(axis=0)
    moving = largest > noise
    scale = np.where(moving, largest, 1.0)
    floor = least_spread(scale, noise)
    fitted = np.flatnonzero(moving)
    expansion = np.eye(len(scale))[fitted] if len(scale) <= FEW_COLUMNS else None
    if expansion is None:
        columns = np.linalg.qr(training.components, mode="r") @ (basis * moving / scale)
        triangle, pivots = linalg.qr(columns, mode="r", pivoting=True)
        sizes = np.abs(np.diag(triangle))
        fitted = np.sort(pivots[: np.sum(sizes > _OUTPUT_RANK * sizes[0])])
        expansion = np.linalg.lstsq(columns[:, fitted], columns)[0]
    return Outputs(moving, fitted, scale, floor, expansion * scale)
