"""Build a model, and try its surrogate on two staircases and on random inputs.

The inputs are drawn here, by rules and seeds that no build uses. Each output is scored alone.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

import romgen
from romgen import Model, Surrogate
from scripts._tables import percent, print_row

Ranges = dict[str, tuple[float, float]]

WRONG = 0.05  # no surrogate may pass while an output is further off than this on a staircase
_SAMPLES_PER_LEVEL = 30
_SAMPLES_PER_PERIOD = 20
_SHORTEST_HOLD = 2.5  # over the top of the band: quicker steps count as outside it
_LEAST_SPREAD = 0.003  # of an output's largest: the floor that `output_errors` is measured with
_MOVES = 1e-4  # of its size: an output that varies more is scored, even if it was called constant
_SOLVER_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Drive:
    """Samples of the inputs, which are held or else joined by straight lines."""

    t: np.ndarray
    u: np.ndarray  # (time, input)
    hold: bool = True

    def first(self, count: int) -> "Drive":
        """Its first samples."""
        return Drive(self.t[:count], self.u[:count], self.hold)


@dataclass(frozen=True)
class Problem:
    """A model, what to build it for, and how long each level of its slow staircase lasts."""

    model: Model
    ranges: Ranges
    hold: float
    limits: Ranges | None = None

    def run(self, drive: Drive) -> tuple[Drive, np.ndarray, np.ndarray]:
        """The drive up to where a state passes its limits, and the states and outputs under it."""
        try:
            response = self.model.simulate(
                drive.t, drive.u, hold=drive.hold, tolerance=_SOLVER_TOLERANCE
            )
        except romgen.RomgenError:
            if not self.limits or len(drive.t) < 4:
                raise
            return self.run(drive.first(len(drive.t) * 3 // 4))  # past a limit it may be undefined
        inside = np.ones(len(drive.t), dtype=bool)
        for name, (low, high) in (self.limits or {}).items():
            values = response.state[:, self.model.state_names.index(name)]
            inside &= (low <= values) & (values <= high)
        count = int(np.argmin(np.append(inside, False)))
        return drive.first(count), response.state[:count], response.y[:count]


def steps(levels: np.ndarray, hold: float, samples_per_level: int = _SAMPLES_PER_LEVEL) -> Drive:
    """Each row of `levels`, held for this long."""
    u = np.vstack([np.repeat(levels, samples_per_level, axis=0), levels[-1]])
    return Drive(np.arange(len(u)) * hold / samples_per_level, u)


def staircases(ranges: Ranges, hold: float, seed: int = 2026) -> list[Drive]:
    """The slow one and the fast one: even levels over each input's range, in its own order."""
    random = np.random.default_rng(seed)

    def levels(count: int) -> np.ndarray:
        even = [np.linspace(low, high, count) for low, high in ranges.values()]
        return np.column_stack([random.permutation(values) for values in even])

    return [steps(levels(12), hold), steps(levels(40), hold / 10)]


def random_drives(surrogate: Surrogate, hold: float, count: int) -> Iterable[Drive]:
    """Steps and sums of sines in turn, on time scales from the top of the band to `hold`."""
    random = np.random.default_rng(1859)
    low, high = np.transpose(list(surrogate.input_range.values()))
    nominal = surrogate.nominal_input
    shortest = _SHORTEST_HOLD / surrogate.band[1]
    for k, scale in enumerate(np.geomspace(shortest, max(shortest, hold), count)):
        size = random.uniform(0.1, 1)
        if k % 2:
            levels = random.uniform(low, high, (random.integers(6, 16), len(low)))
            yield steps(nominal + size * (levels - nominal), scale, samples_per_level=15)
            continue
        top = _SHORTEST_HOLD / scale
        shape = (len(low), random.integers(1, 4))
        frequencies = top * random.uniform(0.3, 1, shape)
        weights = random.dirichlet(np.ones(shape[1]), shape[0])
        n_samples = _SAMPLES_PER_PERIOD * random.integers(6, 13)
        t = np.arange(n_samples) * 2 * np.pi / top / _SAMPLES_PER_PERIOD
        angles = t[:, None, None] * frequencies + random.uniform(0, 2 * np.pi, shape)
        wave = (weights * np.sin(angles)).sum(axis=2)
        values = low + (high - low) * (1 + wave) / 2
        yield Drive(t, nominal + size * (values - nominal), hold=False)


def misfits(y: np.ndarray, full: np.ndarray) -> np.ndarray:
    """Each output's rms error."""
    return np.sqrt(np.mean((y - full) ** 2, axis=0))


def surrogate_outputs(surrogate: Surrogate, drive: Drive) -> np.ndarray:
    """Its outputs, which are infinite if the run leaves its region."""
    try:
        return surrogate.simulate(drive.t, drive.u, hold=drive.hold).y
    except romgen.OutOfRangeError:
        return np.full((len(drive.t), len(surrogate.output_names)), np.inf)


@dataclass(frozen=True)
class Reference:
    """The full model's response to a staircase, in the outputs that are scored."""

    drive: Drive
    names: list[str]
    y: np.ndarray

    def worst_error(self, y: np.ndarray, names: Sequence[str]) -> float:
        """The worst output's NRMSE, for a response whose columns have these names."""
        columns = [names.index(name) for name in self.names]
        errors = misfits(y[1:, columns], self.y[1:]) / self.y[1:].std(axis=0)
        return float(errors.max())


def _reference(problem: Problem, surrogate: Surrogate, drive: Drive) -> Reference:
    drive, _, y = problem.run(drive)
    outputs = problem.model.output_names
    moves = y.std(axis=0) > _MOVES * np.abs(y).max(axis=0)
    scored = surrogate.output_errors
    names = [
        name for name in surrogate.output_names if name in scored or moves[outputs.index(name)]
    ]
    return Reference(drive, names, y[:, [outputs.index(name) for name in names]])


def _coverage(problem: Problem, surrogate: Surrogate, count: int) -> list[bool]:
    """For each random input, whether every output is below twice its entry in `output_errors`."""
    expected = surrogate.output_errors
    in_model = [problem.model.output_names.index(name) for name in expected]
    in_surrogate = [surrogate.output_names.index(name) for name in expected]
    errors = []
    spreads = []
    for drawn in random_drives(surrogate, problem.hold, count):
        try:
            drive, _, y = problem.run(drawn)
        except romgen.RomgenError:
            continue  # with no reference there is nothing to count
        full = y[1:, in_model]
        errors.append(misfits(surrogate_outputs(surrogate, drive)[1:, in_surrogate], full))
        spreads.append(full.std(axis=0))
    if not errors:
        return []
    floored = np.maximum(spreads, _LEAST_SPREAD * np.max(spreads, axis=0))
    allowed = 2 * np.array(list(expected.values())) * floored
    return [bool(row.all()) for row in np.array(errors) < allowed]


@dataclass(frozen=True)
class Trial:
    """One build, and how its surrogate did."""

    problem: Problem
    surrogate: Surrogate
    seconds: float
    passed: bool
    references: list[Reference]  # for the slow staircase and the fast one
    covered: list[bool]  # for each random input

    @property
    def errors(self) -> list[float]:
        """The worst output's NRMSE on each staircase."""
        names = self.surrogate.output_names
        return [
            reference.worst_error(surrogate_outputs(self.surrogate, reference.drive), names)
            for reference in self.references
        ]

    @property
    def linear_errors(self) -> list[float]:
        """The same for the linearisation."""
        linear = romgen.linearize(self.problem.model)
        errors = []
        for reference in self.references:
            drive = reference.drive
            y = linear.simulate(drive.t, drive.u, linear.initial_state, hold=True, tolerance=1e-6).y
            errors.append(reference.worst_error(y, linear.output_names))
        return errors

    @property
    def is_narrowed(self) -> bool:
        """Whether the surrogate covers less than the range that was asked for."""
        covered = list(self.surrogate.input_range.values())
        asked = [self.problem.ranges[name] for name in self.surrogate.input_names]
        return not np.allclose(covered, asked, rtol=1e-9, atol=0)

    @property
    def verdict(self) -> str:
        """Whether it passed validation, and what it lacks."""
        words = ["passed" if self.passed else "failed"]
        if self.is_narrowed:
            words.append("narrowed")
        if len(self.surrogate.output_names) < len(self.problem.model.output_names):
            words.append("output dropped")
        return ", ".join(words)


def run_trial(problem: Problem, n_random: int, workers: int, **options: Any) -> Trial:
    """Build with these options and validate. A narrowed surrogate is tried in its own range."""
    began = time.perf_counter()
    surrogate = romgen.build(
        problem.model, problem.ranges, limits=problem.limits, workers=workers, **options
    )
    seconds = time.perf_counter() - began
    report = romgen.validate(surrogate, problem.model, sweeps=False, workers=workers)
    drives = staircases(surrogate.input_range, problem.hold)
    references = [_reference(problem, surrogate, drive) for drive in drives]
    covered = _coverage(problem, surrogate, n_random)
    return Trial(problem, surrogate, seconds, report.passed, references, covered)


@dataclass(frozen=True)
class Row:
    """A model's line of a table, with what the summary needs. A refusal has only its cells."""

    name: str
    cells: list[str]
    passed: bool = False
    error: float = np.inf  # the worst on any staircase
    seconds: float = np.nan
    covered: Sequence[bool] = ()


def pair(errors: Sequence[float]) -> str:
    """The errors on the slow staircase and the fast one, as one cell."""
    return " / ".join(map(percent, errors))


def row_of(name: str, trial: Trial, sizes: list[str], more: list[str], error: float = 0) -> Row:
    """The columns that both tables have, between `sizes` and `more`, which has this `error`."""
    errors = trial.errors
    worst = max(*errors, error)
    is_wrong = trial.passed and worst > WRONG
    cells = [
        *sizes,
        f"{trial.seconds:.0f}",
        f"**{trial.verdict}, wrongly**" if is_wrong else trial.verdict,
        percent(trial.surrogate.expected_error),
        f"{sum(trial.covered)} of {len(trial.covered)}",
        pair(errors),
        pair(trial.linear_errors),
        *more,
    ]
    return Row(name, cells, trial.passed, worst, trial.seconds, trial.covered)


SHARED_TITLES = ("Seconds", "Verdict", "Expected", "Covered", "Surrogate", "Linearisation")


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options of both scripts."""
    parser.add_argument("--workers", type=int, default=1, help="processes for each build")
    parser.add_argument("--jobs", type=int, default=1, help="models to build side by side")
    parser.add_argument("--random", type=int, default=20, help="random inputs for each model")


def _row_or_refusal(measure: Callable[[str], Row], name: str) -> Row:
    with warnings.catch_warnings(action="ignore", category=romgen.RomgenWarning):
        try:
            return measure(name)
        except romgen.RomgenError as error:
            cause = " ".join(str(error).split()).split(". ")[0]
            return Row(name, ["refused: " + cause.replace("|", r"\|")])


def print_rows(measure: Callable[[str], Row], names: list[str], jobs: int, goal: float) -> None:
    """Print each model's row as it comes in, and then the summary."""
    tasks = (joblib.delayed(_row_or_refusal)(measure, name) for name in names)
    rows = []
    for row in joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)(tasks):
        print_row(row.name, *row.cells)
        rows.append(row)
    n_passed = sum(row.passed for row in rows)
    n_good = sum(row.error <= goal for row in rows)
    print(f"\nOf {len(rows)}, {n_passed} pass, and {n_good} are within {goal:.0%} throughout.")
    wrong = [row.name for row in rows if row.passed and row.error > WRONG]
    print(f"Passed with an output over {WRONG:.0%} off: {', '.join(wrong) or 'none'}.")
    if covered := [is_covered for row in rows for is_covered in row.covered]:
        print(
            f"Every output is below twice its expected error under {sum(covered)} of "
            f"{len(covered)} random inputs ({np.mean(covered):.1%})."
        )
    if seconds := [row.seconds for row in rows if np.isfinite(row.seconds)]:
        print(
            f"The median build takes {np.median(seconds):.0f} s, the longest {max(seconds):.0f} s."
        )
