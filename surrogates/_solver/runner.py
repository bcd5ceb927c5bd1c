"""One surrogate's equations, set up for many runs."""

import functools
from typing import Any

import numpy as np

from surrogates._arguments.signals import Signal
from surrogates._parts import Parts
from surrogates._solver.kernel import MOST_OPERATIONS, NO_ROW_CODE, NO_STEP_CODE, Native
from surrogates._solver.stepping import (
    evaluate_rows,
    integrate,
    is_matrix_product,
    lanes_for,
    limits_for,
    loops_for,
)
from surrogates._solver.tolerance import Tolerance, default_tolerance

_STEPS_PER_RADIAN = 4  # of the input or an oscillation, for a guess at a run's cost
# Making machine code takes some tens of milliseconds, and more for long equations. A surrogate that
# has taken this many steps, and one for each of its operations, will probably repay that.
_STEPS_BEFORE_CODE = 1000
_IMPLICIT_HANDICAP = 2  # an implicit step has no machine code, so it must be this much longer
_GAIN_POINTS = 64
_GAIN_DIFFERENCE = 1e-4


class Runner:
    """Get one with `parts.helper(Runner)`. Several threads may use it at once."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._dynamics = dynamics = parts.dynamics
        self.default_tolerance = default_tolerance(parts)
        limits = limits_for(parts.fastest_rate, dynamics.n_states)
        self._limits = limits._replace(
            worthwhile=_IMPLICIT_HANDICAP * limits.worthwhile, may_span=True
        )
        self._frequency = float(max(parts.band[1], np.abs(parts.eigenvalues.imag).max(initial=0)))
        self._steps_to_code: float = _STEPS_BEFORE_CODE + dynamics.rates.operations
        self._scaling = np.column_stack([parts.nominal, parts.input_scale]).tolist()
        self._code: dict[Any, Native] = {}

    @functools.cached_property
    def _gains(self) -> np.ndarray:
        """The largest |∂rates/∂w| for each input, at some points of the region."""
        rates = self._dynamics.rates
        points = self._parts.spread_points(_GAIN_POINTS)
        moves = _GAIN_DIFFERENCE * np.eye(points.shape[1])[len(rates) :]
        before = evaluate_rows(rates, points)
        changes = [evaluate_rows(rates, points + move) - before for move in moves]
        largest = [np.linalg.norm(change, axis=1).max() for change in changes]
        return np.array(largest, dtype=float) / _GAIN_DIFFERENCE

    def step_code(self, knots: np.ndarray, n_runs: int) -> Native:
        """The machine code for runs over these knots, if by now it is worth making."""
        for_dynamics = _STEPS_PER_RADIAN * self._frequency * float(knots[-1] - knots[0])
        self._steps_to_code -= n_runs * (len(knots) + for_dynamics)
        if not loops_for(n_runs * max(len(knots), for_dynamics)):
            return NO_STEP_CODE
        rates = self._dynamics.rates
        if self._steps_to_code > 0 or rates.operations > MOST_OPERATIONS:
            return NO_STEP_CODE
        lanes = lanes_for(n_runs)
        if lanes not in self._code:
            from surrogates._solver.machine.native import step_code

            self._code.setdefault(lanes, step_code(rates, self._parts.region.normals, lanes))
        return self._code[lanes]

    def output_code(self) -> Native:
        """The machine code for the outputs, once there is some for the steps."""
        readout = self._dynamics.readout
        if not self._code or not loops_for(0):
            return NO_ROW_CODE
        if "outputs" not in self._code:
            from surrogates._solver.machine.native import row_code

            is_short = readout.operations <= MOST_OPERATIONS and not is_matrix_product(readout)
            code = row_code(readout, self._dynamics.n_states) if is_short else NO_ROW_CODE
            self._code.setdefault("outputs", code)
        return self._code["outputs"]

    def run(
        self, signal: Signal, tolerance: Tolerance, level: float, native: Native, states: np.ndarray
    ) -> np.ndarray:
        """Fill states[:, 1:], until a run passes this level of the region: each run's OUTCOME.

        The signal has a first axis of runs, or is that of the only run.
        """
        parts = self._parts
        pieces = signal.pieces.reshape(len(states), *signal.pieces.shape[-3:]).copy()
        for k, (nominal, scale) in enumerate(self._scaling):  # NumPy is slow over a short last axis
            pieces[:, :, 0, k] -= nominal
            pieces[..., k] /= scale
        limits = self._limits if level == 1 else self._limits._replace(level=float(level))
        given = tolerance, limits, self._gains, signal.knots, pieces, states, native
        return integrate(self._dynamics.rates, parts.region.normals, *given)

    def outputs(
        self, states: np.ndarray, u: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """y at rows of the state and of the input's actual value."""
        w = self._parts.scaled_input(u)
        y = evaluate_rows(self._dynamics.readout, states, w, self.output_code(), out)
        y += self._parts.rest_output
        return y
