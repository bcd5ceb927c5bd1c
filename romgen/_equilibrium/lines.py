"""Lines of equilibria, which may be curved and may have a few dimensions.

On a line the Jacobian has a zero eigenvalue, with left vector w. The section w · x = constant
crosses the line, and the equations restricted to it have a regular root, with the eigenvalues that
decay. What remains there is the drift w · F. The line is real if the drift is only rounding error,
both at that root and on the neighbouring sections. That test needs no accurate derivatives.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from romgen._equilibrium import errors as refuse
from romgen._equilibrium.independent_states import IndependentStates
from romgen._equilibrium.root import Line, Root, newton
from romgen._numerics import InverseIteration, NullSpace
from romgen._ode import Equations
from surrogates import RomgenError

_MAX_DIRECTIONS = 4  # the dimension of the largest slow manifold
_ROUNDING = 1e-13  # of the terms in a drift: as for a conservation law, a slower leak is lost
_PROBE_STEP = 1e-2  # of the states' sizes: the distance to the neighbouring sections
_INPUT_STEPS = (0.1, -0.1, 1e-3, 1e-6)  # relative; the small ones serve if Newton's method fails
_MAX_BALANCING_STEPS = 12
_JORDAN_SHIFT = 1e-6  # of the fastest rate: its square is still above rounding error
_ZERO_TRACE = 1e-9  # of its terms: above the error of finite differences
_NILPOTENT = 1e-4  # a matrix whose square is this small, for its size, has no other eigenvalues


@dataclass(frozen=True)
class LineFinder:
    """Looks for lines among the independent `states`. `size` and `positive` cover all states."""

    equations: Equations
    u: np.ndarray
    states: IndependentStates
    size: np.ndarray
    positive: np.ndarray

    def root_from(self, x: np.ndarray, near: np.ndarray) -> Root | None:
        """The point of a line on the section through x, with first directions from `near`."""
        for dimension in self._likely_dimensions(near):
            with contextlib.suppress(np.linalg.LinAlgError):
                root = self._on_section(x, self._null_space(near, dimension))
                if root is not None and self._is_balanced(root):
                    root = self._on_section(x, self._null_space(root.full, dimension))
                    if root is not None and self._is_on_line(root):
                        return root
        return None

    def is_driven(self, root: Root) -> bool:
        """Whether a change of some input makes the state drift along the line."""
        assert root.line is not None
        changes = np.diag(np.where(self.u == 0, 1, self.u))
        for change in changes:
            for step in _INPUT_STEPS:
                changed = replace(self, u=self.u + step * change)
                moved = changed._on_section(root.full, root.line.null_space)
                if moved is not None and not changed._is_balanced(moved):
                    return True
        return False

    def drift_refusal(
        self, x: np.ndarray, names: Sequence[str], input_names: Sequence[str]
    ) -> RomgenError | None:
        """A refusal if the state drifts near x along what, under other inputs, is a line."""
        inputs = np.arange(len(self.u))
        choices = [*inputs[:, None], inputs] if len(inputs) > 1 else [inputs]
        for dimension in sorted({1, *self._likely_dimensions(x)}):
            for chosen in choices:
                with contextlib.suppress(np.linalg.LinAlgError):
                    root = self._balanced_by(chosen, x, self._null_space(x, dimension))
                    if root is not None and (root.u != self.u).any():
                        values = {input_names[k]: float(root.u[k]) for k in chosen.tolist()}
                        return refuse.drift(names[self._drifting_state(root)], values)
        return None

    def jordan_refusal(self, x: np.ndarray, names: Sequence[str]) -> RomgenError | None:
        """A refusal if zero is a defective eigenvalue at x.

        Rounding scatters the eigenvalues of a Jordan block widely, but leaves their sum at zero.
        """
        independent = self.states.independent
        size = self.size[independent, None]
        jacobian = self._jacobian(x)
        for dimension in range(2, min(_MAX_DIRECTIONS + 1, len(independent)) + 1):
            with contextlib.suppress(np.linalg.LinAlgError):
                null = InverseIteration(jacobian, size[:, 0], _JORDAN_SHIFT).null_space(dimension)
                basis = null.right.T * size[null.pivots].T
                speeds = np.abs(jacobian @ basis / size).max(axis=1)
                speed_terms = (abs(jacobian) @ np.abs(basis) / size).max()
                acceleration = np.abs(jacobian @ (jacobian @ basis) / size).max()
                trace = np.trace(null.left @ (jacobian @ null.right.T))
                trace_terms = np.trace(np.abs(null.left) @ (abs(jacobian) @ np.abs(null.right.T)))
                is_nonzero = speeds.max() > _NILPOTENT * speed_terms
                is_nilpotent = acceleration < _NILPOTENT * speeds.max() ** 2
                if is_nonzero and is_nilpotent and abs(trace) <= _ZERO_TRACE * trace_terms:
                    return refuse.jordan_block(names[independent[int(np.argmax(speeds))]])
        return None

    def _jacobian(self, x: np.ndarray) -> sparse.csc_array:
        return self.states.jacobian(self.equations.jacobian(x, self.u))

    def _iteration(self, x: np.ndarray) -> InverseIteration:
        return InverseIteration(self._jacobian(x), self.size[self.states.independent])

    def _likely_dimensions(self, x: np.ndarray) -> Iterator[int]:
        """How many directions a line near x may have. In a small model all may be neutral."""
        with contextlib.suppress(np.linalg.LinAlgError):
            yield from self._iteration(x).likely_dimensions(_MAX_DIRECTIONS)
        if len(self.states.independent) <= _MAX_DIRECTIONS:
            yield len(self.states.independent)

    def _null_space(self, x: np.ndarray, dimension: int) -> NullSpace:
        return self._iteration(x).null_space(dimension)

    def _on_section(self, x: np.ndarray, null: NullSpace) -> Root | None:
        """The root of the equations restricted to the section through the full state x."""
        states = self.states
        totals = null.left @ x[states.independent]
        section = IndependentStates(
            independent=states.independent[null.free],
            offset=states.offset + states.link_matrix[:, null.pivots] @ totals,
            link_matrix=states.link_matrix @ null.link_matrix,
            laws=states.laws,
        )
        root = newton(self.equations, self.u, section, x, self.positive)
        return root and replace(root, line=Line(states, null))

    def _is_balanced(self, root: Root) -> bool:
        """Whether the drift at a section's root is only rounding error."""
        assert root.line is not None
        x = root.full
        terms = abs(self.equations.jacobian(x, self.u)) @ np.abs(x)
        terms += np.abs(self.equations.input_jacobian(x[None], self.u)[0]) @ np.abs(self.u)
        terms = np.abs(root.line.null_space.left) @ terms[self.states.independent]
        return bool((np.abs(root.drifts(x[None])[0]) <= _ROUNDING * terms).all())

    def _is_on_line(self, root: Root) -> bool:
        """Whether a section's root is a regular equilibrium, as are those on the sections nearby.

        One side is enough where the equations are undefined on the other.
        """
        assert root.line is not None
        if not self._is_balanced(root) or root.degenerate:
            return False
        null = root.line.null_space
        directions = null.right @ self.states.link_matrix.T
        directions /= np.abs(directions / self.size).max(axis=1, keepdims=True)
        weights = np.random.default_rng(0).uniform(0.5, 1, null.dimension)
        mixed = [weights @ directions] if null.dimension > 1 else []
        for direction in [*directions, *mixed]:
            points = [root.full + side * _PROBE_STEP * direction for side in (1, -1)]
            points = [x for x in points if np.isfinite(self.equations.rhs_at(x, self.u)).all()]
            unsigned = replace(self, positive=np.zeros_like(self.positive))
            neighbours = [unsigned._on_section(x, null) for x in points]
            if not points or not all(each and self._is_balanced(each) for each in neighbours):
                return False
        return True

    def _balanced_by(self, chosen: np.ndarray, x: np.ndarray, null: NullSpace) -> Root | None:
        """A point on a stable line near x, under the values of the chosen inputs that give one."""
        u = self.u.copy()
        independent = self.states.independent
        for _ in range(_MAX_BALANCING_STEPS):
            finder = replace(self, u=u.copy())
            root = finder._on_section(x, null)
            if root is None:
                return None
            x = root.full
            null = finder._null_space(x, null.dimension)
            by_input = self.equations.input_jacobian(x[None], u)[0][independent][:, chosen]
            drift = null.left @ self.equations.rhs_at(x, u)[independent]
            slopes = null.left @ by_input
            if not (np.isfinite(slopes).all() and slopes.any()):
                return None
            u[chosen] -= np.linalg.lstsq(slopes, drift)[0]
        return self._with_fewest_digits(chosen, x, u)

    def _with_fewest_digits(self, chosen: np.ndarray, x: np.ndarray, u: np.ndarray) -> Root | None:
        """A point on a stable line, under the roundest values of u[chosen] that give one."""

        def root_under(values: list[float]) -> Root | None:
            inputs = u.copy()
            inputs[chosen] = values
            return replace(self, u=inputs).root_from(x, near=x)

        root = root_under([0.0] * len(chosen))
        if root is None and root_under(u[chosen].tolist()):
            roundings = ([float(f"{v:.{digits}g}") for v in u[chosen]] for digits in range(1, 18))
            root = next(filter(None, map(root_under, roundings)))
        return root if root and root.damping > 0 else None

    def _drifting_state(self, root: Root) -> int:
        """The state that the nominal input moves fastest along the line, for its size."""
        assert root.line is not None
        drift = replace(root, u=self.u).drifts(root.full[None])[0]
        velocity = self.states.link_matrix @ (drift @ root.line.null_space.right)
        return int(np.argmax(np.abs(velocity / self.size)))
