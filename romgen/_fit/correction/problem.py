"""What is to be fitted: the table's runs and its manifold, for any number of lags."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray
from scipy import linalg

from romgen._fit.correction.terms import Layout
from romgen._fit.data import SMALL_RUN, Outputs, RunSet, input_scale, read_runs
from romgen._fit.scoring import fastest_rate
from romgen._runs import TRAIN, VALIDATION
from romgen._table import BALANCED, INTEGRATOR, OWN
from surrogates._internal import Dynamics, LagMap, Polynomial, Region, merged_terms, stacked_values

# The region reaches this many times as far along a lag as any run went, and this much more, in
# units of the lag's largest value. Lags are polynomials of low degree, which extrapolate well.
_LAG_REACH = 1.4
_LAG_ROOM = 0.3
_INTEGRATOR_REACH = 1.03  # a nonlinear integrator's runs end at its limits, and so does the region

_FITTING_SLACK = 3.0  # while equations are fitted, their lags may stray this many times as far
_WIDE_SPREAD = 15  # of the lags' rates, from which it is worth trying to separate them
_SAMPLES = 4000
# Along a line of equilibria each run sees few operating points. Between them, higher powers of
# balanced lags run away.
_LAG_DEGREE_ON_LINE = 2


@dataclass(frozen=True)
class Problem:
    """The fit with one number of lags. Outputs are the fitted ones, scaled."""

    layout: Layout
    known: Polynomial  # the manifold's flow and outputs, its linear gain, and linear integrators
    region: Region  # a loose one, which stops only a run that runs away
    training: RunSet
    validation: RunSet
    coordinates: np.ndarray  # (the table's states, n_states): from those to the surrogate's
    rates: np.ndarray  # (n_states,): about how fast each state forgets
    static_gain: np.ndarray | None  # (output, input), if there is a steady state for every input

    @cached_property
    def _recorded(self) -> np.ndarray:
        return np.hstack([self.training.states @ self.coordinates, self.training.w])

    def fastest_rate(self, dynamics: Dynamics) -> float:
        """That of these equations, at the states that the training runs recorded."""
        return fastest_rate(dynamics, self._recorded)


def _own_rates(jacobian: np.ndarray) -> np.ndarray:
    """How fast each state moves by itself, or in a pair with another: sqrt(Σ_j |A_ij A_ji|)."""
    return np.sqrt(np.abs(jacobian * jacobian.T).sum(axis=1))


class Problems:
    """The table, read once for all numbers of lags."""

    def __init__(self, table: xarray.Dataset, plain: Dynamics, outputs: Outputs) -> None:
        self.table = table
        self.plain = plain
        self.outputs = outputs
        self.dimension = table.sizes["axis"]
        self.n_integrators = table.sizes["integrator"]
        self.n_balanced = int(np.sum(table.lag_kind.values == BALANCED))
        self.n_own = int(np.sum(table.lag_kind.values == OWN))
        self._scale = outputs.scale[outputs.fitted]

    @cached_property
    def _runs(self) -> tuple[RunSet, RunSet]:
        basis = self.table.output_basis.values[:, self.outputs.fitted] / self._scale
        floor = self.outputs.floor[self.outputs.fitted] / self._scale
        training = read_runs(self.table, TRAIN, basis, floor)
        return training, read_runs(self.table, VALIDATION, basis, floor)

    def _of_kind(self, kind: int) -> np.ndarray:
        """The columns that pick the table's lags of one kind from its states."""
        kinds = self.table.lag_kind.values
        return np.eye(self.dimension + len(kinds))[
            :, self.dimension + np.flatnonzero(kinds == kind)
        ]

    def _lag_jacobian(self, lags: np.ndarray) -> np.ndarray:
        """The lags' linear dynamics, by regression on the training runs."""
        runs = self._runs[0]
        rows, shares = runs.thinned(runs.sample_shares, _SAMPLES)
        weights = (np.sqrt(shares) / (runs.sizes[runs.run_of[rows]] + SMALL_RUN) ** 2)[:, None]
        states = runs.states[rows]
        regressors = np.hstack([states @ lags, states[:, : self.dimension], runs.w[rows]])
        solution = np.linalg.lstsq(weights * regressors, weights * (runs.rates[rows] @ lags))[0]
        return solution[: lags.shape[1]].T

    def _separated(self, lags: np.ndarray) -> np.ndarray:
        """The same span of lags, turned so that no slow one is driven by a faster one.

        Otherwise a slow rate would be the small difference of large ones, which no sparse
        regression gets right. The turn is to the real Schur form, fastest first.
        """
        runs = self._runs[0]
        lags = lags / np.sqrt(runs.sample_shares @ (runs.states @ lags) ** 2)
        jacobian = self._lag_jacobian(lags)
        turn = np.eye(len(jacobian))
        moduli = np.sort(np.abs(np.linalg.eigvals(jacobian)))
        for cut in (moduli[1:] + moduli[:-1]) / 2:
            with contextlib.suppress(linalg.LinAlgError):
                jacobian, step, _ = linalg.schur(
                    jacobian, sort=lambda re, im, c=cut: math.hypot(re, im) > c
                )
                turn = turn @ step
        lags = lags @ turn
        return lags / np.abs(runs.states @ lags).max(axis=0)

    def lag_map(self, problem: Problem) -> LagMap | None:
        """How the problem's lags and integrators go with the full state, if the table knows."""
        if not self.table.attrs["has_states"]:
            return None
        mixing = problem.coordinates[self.dimension :, self.dimension :]
        projection = mixing.T @ self.table.lag_projection.values
        return LagMap(projection, np.linalg.pinv(mixing) @ self.table.lag_directions.values)

    def _widened(self, polynomial: Polynomial, n_states: int) -> Polynomial:
        """A polynomial in (q, w), as one in all the variables."""
        return polynomial.with_variables(self.dimension, n_states - self.dimension)

    def manifold_outputs(self, n_states: int) -> Polynomial:
        """The known terms of every output, in its own units."""
        table = self.table
        first = n_states - self.n_integrators
        powers = np.eye(self.n_integrators, n_states + table.sizes["input"], first, dtype=int)
        integrals = Polynomial(table.centre.values, powers, table.integrator_output.values)
        return merged_terms([self._widened(self.plain.readout, n_states), integrals])

    def _known(self, layout: Layout) -> Polynomial:
        n = layout.n_states
        flow = self._widened(self.plain.rates, n)
        is_forced = flow.powers[:, n:].any(axis=1)
        keep = ~is_forced | (flow.powers.sum(axis=1) == 1)
        outputs = self.manifold_outputs(n)
        scaled = outputs.coefficients[self.outputs.fitted] / self._scale[:, None]
        integrators = np.eye(self.n_integrators, layout.n_variables, layout.n_dynamic, dtype=int)
        return stacked_values(
            [
                Polynomial(layout.centre, flow.powers[keep], flow.coefficients[:, keep]),
                Polynomial(layout.centre, integrators[:0], np.zeros((layout.n_lags, 0))),
                Polynomial(layout.centre, integrators, self.table.integrator_rate.values),
                Polynomial(layout.centre, outputs.powers, scaled),
            ]
        )

    def region(self, states: np.ndarray, slack: float = 1.0) -> Region:
        """The manifold's region, times a box around these lags, times the integrators' bounds."""
        d = self.dimension
        n = states.shape[1]
        extremes = np.column_stack([states.min(axis=0), states.max(axis=0)])
        room = np.maximum(np.abs(extremes).max(axis=1, keepdims=True), 1e-6) * [-1, 1]
        bounds = slack * (_LAG_REACH * extremes + _LAG_ROOM * room)
        integrators = slice(n - self.n_integrators, None)
        reached = slack * (_INTEGRATOR_REACH * extremes + room / 100)[integrators]
        linear = self.table.integrator_linear.values[:, None] != 0
        limits = self.table.integrator_bounds.values * (1 if slack == 1 else np.inf)
        bounds[integrators] = np.where(linear, limits, reached)
        eye = np.eye(n)
        box = np.vstack([eye[d:] / bounds[d:, [0]], eye[d:] / bounds[d:, [1]]])
        on_manifold = np.pad(self.table.normals.values, ((0, 0), (0, n - d)))
        return Region(np.vstack([on_manifold, box[box.any(axis=1)]]))

    def balanced(self, n_lags: int) -> list[Problem]:
        """The problem for the first balanced lags: as they are, and turned if their rates differ.

        As they are, each lag matters less than the one before, and most terms hold only the first.
        """
        lags = self._of_kind(BALANCED)[:, :n_lags]
        moduli = np.abs(np.linalg.eigvals(self._lag_jacobian(lags)))
        if n_lags < 2 or moduli.max() < _WIDE_SPREAD * moduli.min():
            return [self._problem(lags)]
        return [self._problem(lags), self._problem(self._separated(lags))]

    def own(self) -> Problem:
        """The problem whose lags are the model's own states."""
        return self._problem(self._of_kind(OWN), has_own_states=True)

    def _problem(self, lags: np.ndarray, has_own_states: bool = False) -> Problem:
        table = self.table
        fitted = self.outputs.fitted
        is_on_line = not table.eigenvalue_re.values.all()
        layout = Layout(
            centre=table.centre.values,
            n_lags=lags.shape[1],
            has_own_states=has_own_states,
            linear_integrators=table.integrator_linear.values.astype(bool),
            n_inputs=table.sizes["input"],
            accumulating_outputs=table.output_accumulates.values[fitted].astype(bool),
            lag_degree=_LAG_DEGREE_ON_LINE if is_on_line and not has_own_states else np.inf,
        )
        coordinates = np.hstack(
            [np.eye(len(lags), self.dimension), lags, self._of_kind(INTEGRATOR)]
        )
        gain = table.static_gain.values[fitted] * input_scale(table) / self._scale[:, None]
        rates = _own_rates(self._lag_jacobian(lags))
        slow = np.abs(table.eigenvalue_re.values + 1j * table.eigenvalue_im.values).max(initial=0)
        return Problem(
            layout,
            self._known(layout),
            self.region(self._runs[0].states @ coordinates, _FITTING_SLACK),
            self._runs[0].seen_in(coordinates),
            self._runs[1].seen_in(coordinates),
            coordinates,
            rates=np.concatenate([[slow] * self.dimension, rates, [0.0] * self.n_integrators]),
            static_gain=None if is_on_line else gain,
        )
