"""From chosen equations to a surrogate: its region, its errors on the test runs, its record."""

import json
from dataclasses import dataclass

import numpy as np
import xarray

from romgen._fit.correction.judge import ScoredCorrection
from romgen._fit.correction.problem import Problems
from romgen._fit.data import input_scale, read_runs
from romgen._fit.interpolants import Nodes, isostable_map, state_map_of
from romgen._fit.options import FitOptions
from romgen._fit.scoring import LOST, fastest_rate, simulate_runs
from romgen._numerics import percent
from romgen._runs import TEST
from romgen._support import serial_linear_algebra, short_list
from surrogates import Surrogate
from surrogates._internal import (
    Accuracy,
    Attempt,
    BuildRecord,
    Candidate,
    Dynamics,
    Limit,
    Parts,
    Region,
    Uncorrected,
)

_SMALL_MODEL = 128  # states: the map from a full state is kept up to here, or with many outputs
_SPOILT = 0.4  # of the tolerance: from this error on, a kink that the runs cross is named
_OVERFITTED = 2  # the held-out error over the training error, from which more runs would help
_REGION_TOLERANCE = 1e-4  # of a step: the region has far wider margins
_TEST_TOLERANCE = 1e-6  # of a step, so that the solver has no part in the errors


def candidate_of(nodes: Nodes, dynamics: Dynamics, error: float) -> Candidate:
    table = nodes.table
    offsets = table.nominal_input.values, input_scale(table), nodes.at_fixed_point("y")
    operations = dynamics.operations_around(*offsets)
    return Candidate(dynamics.dimension, dynamics.n_states, operations, error, is_chosen=False)


def _test_accuracy(
    problems: Problems, coordinates: np.ndarray, dynamics: Dynamics, region: Region, rate: float
) -> tuple[Accuracy, list[str]]:
    """Each output's worst NRMSE on the test runs, and caveats on runs that failed."""
    table = problems.table
    outputs = problems.outputs
    runs = read_runs(table, TEST, table.output_basis.values, outputs.floor).seen_in(coordinates)
    simulated = simulate_runs(dynamics, region, runs, rate, _TEST_TOLERANCE)
    each = simulated.errors(dynamics, runs).max(axis=0)
    caveats = []
    if n_lost := int(np.sum(~simulated.kept)):
        caveats.append(
            f"{n_lost} of {len(runs)} test runs left the surrogate's region, and each counts as an "
            "error of 100%."
        )
    if n_escaped := int(table.attrs["n_escaped"]):
        each = np.maximum(each, LOST)
        caveats.append(
            f"In {n_escaped} test run(s) the full model left the basin of its fixed point, which "
            "counts as an error of 100%. Build for a narrower input range."
        )
    # An output that stood still in training is scored after all if a test run moves it.
    moves = outputs.moving | (runs.spreads > outputs.floor).any(axis=0)
    each = np.where(moves, each, 0.0)
    return Accuracy(float(each.max()), each), caveats


@dataclass(frozen=True)
class Fitted:
    """Equations that are chosen but not yet tested, so that one fit may be chosen among several."""

    table: xarray.Dataset
    options: FitOptions
    nodes: Nodes
    problems: Problems
    chosen: ScoredCorrection
    dynamics: Dynamics
    candidates: tuple[Candidate, ...]
    notices: tuple[str, ...]

    @property
    def summary(self) -> Candidate:
        """The chosen equations' size, and their error on the validation runs."""
        return candidate_of(self.nodes, self.dynamics, self.chosen.worst)._replace(is_chosen=True)

    @property
    def lacks_runs(self) -> bool:
        """Whether it misses the accuracy, and does far worse on held-out runs than in training."""
        chosen = self.chosen
        if chosen.error <= self.options.accuracy:
            return False
        dynamics = chosen.equations.dynamics
        runs = chosen.problem.training
        simulated = simulate_runs(
            dynamics, chosen.problem.region, runs, chosen.rate, _TEST_TOLERANCE
        )
        return bool(
            chosen.score > _OVERFITTED * simulated.errors(dynamics, runs).max(axis=1).mean()
        )

    def _uncorrected(self, region: Region, rate: float) -> Uncorrected | None:
        table = self.table
        plain = self.problems.plain
        if not plain.dimension:
            return None
        region = region.of_first(plain.dimension)
        coordinates = self.chosen.problem.coordinates[:, : plain.dimension]
        return Uncorrected(
            decay_rates=table.eigenvalue_re.values,
            frequencies=table.eigenvalue_im.values,
            isostables=isostable_map(self.nodes, self.problems.lag_map(self.chosen.problem)),
            dynamics=plain,
            accuracy=_test_accuracy(self.problems, coordinates, plain, region, rate)[0],
        )

    def _region(self, rate: float) -> Region:
        """Around the lags as the surrogate itself moves them, in training and validation."""
        problem = self.chosen.problem
        states = []
        for runs in (problem.training, problem.validation):
            simulated = simulate_runs(self.dynamics, problem.region, runs, rate, _REGION_TOLERANCE)
            states.append(simulated.points[simulated.kept[runs.run_of], : self.dynamics.n_states])
        states.append(problem.training.states @ problem.coordinates)
        return self.problems.region(np.vstack(states))

    def _fastest_rate(self) -> float:
        """Of the corrected and the plain equations. Pure integrators go at the band's pace."""
        runs = self.chosen.problem.training
        plain = self.problems.plain
        rates = [self.chosen.rate]
        if plain.dimension:
            rates.append(
                fastest_rate(plain, np.hstack([runs.states[:, : plain.dimension], runs.w]))
            )
        return max(*rates, runs.top / 1000)

    def _accuracy_caveats(self, accuracy: Accuracy, constant: np.ndarray) -> list[str]:
        names = list(map(str, self.table.output.values))
        caveats = []
        if constant.any():
            listed = short_list([names[k] for k in np.flatnonzero(constant)])
            caveats.append(
                f"These outputs are constant under the inputs, and not scored: {listed}."
            )
        if accuracy.each is not None and accuracy.worst > self.options.tolerance:
            worst = percent(accuracy.worst, unlike=self.options.tolerance)
            caveats.append(
                f"The expected error, {worst} in "
                f"{names[np.argmax(accuracy.each)]}, is above the tolerance of "
                f"{percent(self.options.tolerance)}. `validate` says what would help."
            )
        is_spoilt = accuracy.worst > max(_SPOILT * self.options.tolerance, self.options.accuracy)
        kink = str(self.table.attrs.get("kink", ""))
        if kink and (is_spoilt or self.table.attrs.get("narrowed_because")):
            caveats.append(kink)
        return caveats

    def _restrictions(self) -> tuple[str, ...]:
        options = self.options
        held_back = {
            "lags": options.lags is not None,
            "estimator": options.estimator is not None,
            "max_states": self.dynamics.n_states == options.max_states,
            "accuracy": self.chosen.error <= options.accuracy,
            "time_limit": any("time limit" in notice for notice in self.notices),
        }
        of_table = json.loads(self.table.attrs["restrictions"])
        return (*of_table, *(name for name, applies in held_back.items() if applies))

    @serial_linear_algebra()
    def tested(
        self, others: tuple[Candidate, ...] = (), attempts: tuple[Attempt, ...] | None = None
    ) -> tuple[Surrogate, list[str]]:
        """The surrogate with its errors on the test runs, and the caveats that the fit adds.

        `others` are the candidates of fits that lost to this one.
        """
        table = self.table
        outputs = self.problems.outputs
        rate = self._fastest_rate()
        region = self._region(rate)
        coordinates = self.chosen.problem.coordinates
        accuracy, caveats = _test_accuracy(self.problems, coordinates, self.dynamics, region, rate)
        constant = ~outputs.moving & (accuracy.each == 0)
        caveats = [*self.notices, *caveats, *self._accuracy_caveats(accuracy, constant)]
        keeps_map = self.options.state_map
        if keeps_map is None:
            keeps_map = table.sizes["state"] <= max(_SMALL_MODEL, 4 * table.sizes["output"])
        lag_map = self.problems.lag_map(self.chosen.problem)
        if attempts is None:
            attempts = tuple(Attempt(*row) for row in json.loads(table.attrs["attempts"]))
        record = BuildRecord(
            model_states=table.sizes["state"],
            model_operations=int(table.attrs["model_operations"]),
            shortfalls=tuple(json.loads(table.attrs["shortfalls"])),
            constant_outputs=constant.astype(np.int64),
            restrictions=self._restrictions(),
            attempts=attempts,
            candidates=(*others, *self.candidates, self.summary),
            limits=tuple(Limit(*row) for row in json.loads(table.attrs["limits"])),
        )
        parts = Parts(
            name=str(table.attrs["name"]),
            input_names=tuple(map(str, table.input.values)),
            output_names=tuple(map(str, table.output.values)),
            notices=(*json.loads(table.attrs["notices"]), *caveats),
            nominal=table.nominal_input.values,
            input_range=table.input_range.values,
            band=table.band.values,
            rest_output=self.nodes.at_fixed_point("y"),
            fastest_rate=rate,
            accuracy=accuracy,
            region=region,
            dynamics=self.dynamics,
            plain=self._uncorrected(region, rate),
            state_map=state_map_of(self.nodes, lag_map) if keeps_map else None,
            record=record,
            units=str(table.attrs["units"]),
        )
        return Surrogate(parts), caveats
