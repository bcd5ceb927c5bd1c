"""An FMU's equations, with the sparsity and the derivatives that it offers, if they are right."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from romgen._model.fmu.checks import Start, changed_input
from romgen._model.fmu.function import FmuFunction
from romgen._model.fmu.variables import Block, Scalar
from romgen._ode import NumericEquations, column_groups, difference

_TEST_STEP = 1e-3  # relative; long enough that the noise of the FMU's iterations stays small
_TEST_TOLERANCE = 1e-4  # relative; above the error of a finite difference with that step
_ROUNDING = 1e-13  # of a finite difference, relative to the function's value


class FmuEquations(NumericEquations):
    """Finite differences on the declared `pattern`, or without one on the pattern that is found.

    The outputs are the entries `rows` of (x, u, the function's signals).
    """

    def __init__(
        self,
        function: FmuFunction,
        x: np.ndarray,
        rows: Sequence[int],
        pattern: sparse.csc_array | None,
    ) -> None:
        u = function.nominal_input
        n_signals = len(function.signals.positions)
        selection = sparse.eye_array(len(x) + len(u) + n_signals, format="csr")[list(rows)].tocsc()
        observe = function.observe if n_signals else None
        super().__init__(function.rhs, x, u, selection, np.zeros(len(rows)), observe=observe)
        self._fmu_function = function
        self._output_rows = list(rows)
        self._declared_pattern = pattern

    def rhs_at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._fmu_function.rhs(x, np.asarray(u, dtype=float))

    @cached_property
    def pattern(self) -> sparse.csc_array:
        return super().pattern if self._declared_pattern is None else self._declared_pattern


class DirectionalEquations(FmuEquations):
    """Derivatives from the FMU itself.

    FMI offers them only of dx/dt and the declared outputs, and only by the states and the
    continuous inputs. Any others are still finite differences.
    """

    def __init__(
        self,
        function: FmuFunction,
        x: np.ndarray,
        rows: Sequence[int],
        pattern: sparse.csc_array | None,
    ) -> None:
        super().__init__(function, x, rows, pattern)
        self._is_exact = True
        description = function.fmu.description
        self._state_block = Block([description.scalars[name] for name in description.states])
        self._rate_block = Block(description.derivatives)
        self._inputs_are_continuous = len(function.continuous.columns) == self.n_inputs
        declared = {description.scalars[name].variable for name in description.names("output")}
        self._signals_are_outputs = declared.issuperset(function.signals.variables)

    @cached_property
    def _seeding(self) -> tuple[np.ndarray, np.ndarray]:
        """A seed for each group of columns that share no row, and the group of each entry."""
        groups = column_groups(self.pattern)
        seeds = groups == np.arange(groups.max() + 1)[:, None]
        return seeds, np.repeat(groups, np.diff(self.pattern.indptr))

    def jacobian_entries(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        seeds, entry_groups = self._seeding
        slopes = self._slopes(self._rate_block, self._state_block, seeds, x, u)
        return slopes[:, entry_groups, self.pattern.indices]

    def input_jacobian(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if not self._inputs_are_continuous:
            return super().input_jacobian(x, u)
        inputs = self._fmu_function.continuous.block
        return self._slopes(self._rate_block, inputs, np.eye(self.n_inputs), x, u).swapaxes(1, 2)

    def output_jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        function = self._fmu_function
        signals = function.signals
        if not (signals.size and self._signals_are_outputs and self._inputs_are_continuous):
            return super().output_jacobians(x, u)
        n = self.n_states
        by_state = function.slopes(signals, self._state_block, np.eye(n), x, u)
        by_input = function.slopes(signals, function.continuous.block, np.eye(len(u)), x, u)
        of_signals = sparse.csr_array(np.vstack([by_state, by_input]).T)
        of_all = sparse.vstack([sparse.eye_array(n + len(u)), of_signals], format="csr")
        of_outputs = of_all[self._output_rows]
        return sparse.csc_array(of_outputs[:, :n]), of_outputs[:, n:].toarray()

    def _slopes(
        self, unknowns: Block, knowns: Block, seeds: np.ndarray, x: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """(n_points, n_seeds, n_unknowns)."""
        points = zip(x, self._inputs(x, u).astype(float), strict=True)
        slopes = [self._fmu_function.slopes(unknowns, knowns, seeds, *point) for point in points]
        return np.reshape(slopes, (len(x), len(seeds), len(unknowns.positions)))


def output_rows(
    outputs: Sequence[Scalar], states: Sequence[Scalar], inputs: Sequence[Scalar]
) -> tuple[list[int], list[Scalar]]:
    """Where each output is in (x, u, signals), and the signals: those that are neither x nor u."""
    known = list(dict.fromkeys([*states, *inputs, *outputs]))
    position = {scalar: k for k, scalar in enumerate(known)}
    return [position[scalar] for scalar in outputs], known[len(states) + len(inputs) :]


def fmu_equations(
    function: FmuFunction, start: Start, rows: Sequence[int]
) -> tuple[NumericEquations, list[str]]:
    """The equations, and notices of what the FMU does not offer, or gets wrong."""
    description = function.fmu.description
    notices = []

    def made(kind: type[FmuEquations], pattern: sparse.csc_array | None) -> NumericEquations:
        return kind(function, start.x, rows, pattern).for_states_of(start.size)

    u = function.nominal_input
    pattern = description.pattern
    if pattern is not None and not _slopes_agree(made(FmuEquations, pattern), start, u, False):
        pattern = None
        notices.append(
            "The FMU's declared dependencies disagree with its equations, and are not used."
        )
    cause = "the FMU offers no directional derivatives"
    if description.has_directional_derivatives:
        exact = made(DirectionalEquations, pattern)
        if _slopes_agree(exact, start, u, in_full=len(function.continuous.columns) == len(u)):
            return exact, notices
        cause = "the FMU's directional derivatives fail, or disagree with its equations"
    notices.append(f"Derivatives are taken by finite differences, because {cause}.")
    return made(FmuEquations, pattern), notices


def _slopes_agree(equations: NumericEquations, start: Start, u: np.ndarray, in_full: bool) -> bool:
    """Whether ∂F/∂x, or `in_full` ∂(F, G)/∂(x, u), predicts the change along a random direction.

    A row fails only if it does so wherever it is defined, since one point may lie across a kink.
    """
    random = np.random.default_rng(0)
    n = equations.n_states
    size = np.append(start.size, np.where(u == 0, 1, u) if in_full else np.zeros(len(u)))

    def values(point: np.ndarray) -> np.ndarray:
        rates = equations.rhs_at(point[:n], point[n:])
        if not in_full:
            return rates
        return np.append(rates, equations.output(point[None, :n], point[n:]))

    defined = []
    agrees = []
    moved = changed_input(u) if in_full else u
    for x in start.points()[1:]:
        point = np.append(x, moved)
        step = _TEST_STEP * size * random.uniform(0.5, 1, len(size))
        matrix = _jacobian(equations, x, moved, in_full)
        expected = difference(values, point, step)
        allowed = _TEST_TOLERANCE * (abs(matrix) @ np.abs(step)) + _ROUNDING * np.abs(values(point))
        defined.append(np.isfinite(expected))
        agrees.append(np.abs(matrix @ step - expected) <= allowed)
    return bool((np.any(agrees, axis=0) | ~np.any(defined, axis=0)).all())


def _jacobian(
    equations: NumericEquations, x: np.ndarray, u: np.ndarray, in_full: bool
) -> sparse.csr_array:
    """∂(F, G)/∂(x, u) `in_full`, and otherwise ∂F/∂x with zeros for ∂F/∂u."""
    f_x = equations.jacobian(x, u)
    if not in_full:
        return sparse.hstack([f_x, sparse.csc_array((len(x), len(u)))], format="csr")
    f_u = sparse.csc_array(equations.input_jacobian(x[None], u)[0])
    g_x, g_u = equations.output_jacobians(x, u)
    return sparse.block_array([[f_x, f_u], [g_x, sparse.csc_array(g_u)]], format="csr")
