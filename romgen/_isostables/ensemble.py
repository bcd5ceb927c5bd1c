"""The unforced flow of many states at once, and the adjoint equation back along it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, OdeSolution, OdeSolver, Radau

from romgen._equilibrium import Equilibrium

_STIFF = 150  # the fastest rate over that of the slow modes, above which implicit steps are cheaper
_IMPLICIT_SLACK = 300  # Radau's error estimate is two orders below the order of its steps
_LOOSEST_RTOL = 1e-4  # that slack never loosens a tolerance beyond this
_MAX_STEPS = 20_000  # in one run: a trajectory that needs more is taken to diverge
_OVERFLOW = 1e100  # a larger state has diverged, and its products would soon overflow
_ROUNDING = 30 * np.finfo(float).eps  # of x₀: an offset cannot be resolved more finely
_MIN_ATOL = np.finfo(float).tiny ** 0.5  # keeps the error norm finite for a vector of zeros
_POWER_STEPS = 8  # of the power method for the fastest rate, which need only be rough
_CACHED_JACOBIANS = 8  # an implicit step comes back to its three times, and to no earlier ones


@dataclass(frozen=True)
class Path:
    """Rows of states at any time of a run."""

    solution: OdeSolution
    shape: tuple[int, ...]

    def __call__(self, t: float) -> np.ndarray:
        return self.solution(t).reshape(self.shape)


class FlowError(Exception):
    """A trajectory grows without bound, or leaves the domain of the equations."""

    def __init__(self, rates: np.ndarray) -> None:
        """`rates` holds a row of derivatives for each trajectory; the largest is the suspect."""
        super().__init__()
        largest = np.abs(rates).reshape(len(rates), -1).max(axis=1)
        self.suspect = int(largest.argmax())


def isolate_failures(advance: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    """advance(states), with NaN for the rows that make it fail."""
    try:
        return advance(states)
    except FlowError as error:
        if len(states) == 1:
            return np.full_like(states, np.nan)
        suspect = np.arange(len(states)) == error.suspect
    result = np.empty_like(states)
    result[suspect] = isolate_failures(advance, states[suspect])
    # Once the likeliest row is cleared, halving finds the culprit in few runs.
    parts = 2 if np.isfinite(result[suspect]).all() and len(states) > 2 else 1
    for rows in np.array_split(np.flatnonzero(~suspect), parts):
        result[rows] = isolate_failures(advance, states[rows])
    return result


class Ensemble:
    """An integrator for many trajectories, which share their steps and so one vectorised call.

    States are rows of offsets (x − x₀) / scale. `rate` is the largest modulus of a slow eigenvalue.
    """

    def __init__(self, equilibrium: Equilibrium, rate: float) -> None:
        self._equilibrium = equilibrium
        self._rate = rate
        pattern = equilibrium.equations.pattern
        self._rows = pattern.indices
        self._columns = np.repeat(np.arange(len(equilibrium.x)), np.diff(pattern.indptr))
        self._scaling = equilibrium.scale[self._columns] / equilibrium.scale[self._rows]
        entries = (np.ones(pattern.nnz), np.arange(pattern.nnz), pattern.indptr)
        self._column_sums = sparse.csr_array(entries, shape=(len(equilibrium.x), pattern.nnz))

    def field(self, offsets: np.ndarray) -> np.ndarray:
        """F, scaled."""
        equilibrium = self._equilibrium
        x = equilibrium.x + equilibrium.scale * offsets
        return equilibrium.equations.rhs(x, equilibrium.u) / equilibrium.scale

    def entries(self, offsets: np.ndarray) -> np.ndarray:
        """The entries of J, scaled: (n_points, n_entries)."""
        equilibrium = self._equilibrium
        x = equilibrium.x + equilibrium.scale * offsets
        return equilibrium.equations.jacobian_entries(x, equilibrium.u) * self._scaling

    def transposed(self, entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Jᵀ v for vectors of shape (n_points, n_vectors, n_states)."""
        products = entries[:, None] * vectors[..., self._rows]
        sums = self._column_sums @ products.reshape(-1, len(self._rows)).T
        return sums.T.reshape(vectors.shape)

    def matrix(self, entries: np.ndarray) -> sparse.csc_array:
        """The block-diagonal matrix with one row of entries in each block."""
        size = len(self._equilibrium.x)
        blocks = size * np.arange(len(entries))[:, None]
        places = ((self._rows + blocks).ravel(), (self._columns + blocks).ravel())
        values = np.nan_to_num(entries, posinf=0, neginf=0).ravel()
        total = size * len(entries)
        return sparse.csc_array((values, places), shape=(total, total))

    def fastest(self, offsets: np.ndarray) -> np.ndarray:
        """A bound on the spectral radius of J at each point, which hardly depends on the scales."""
        sizes = np.abs(self.entries(offsets))
        vector = np.ones((len(offsets), 1, offsets.shape[1]))
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                vector = self.transposed(sizes, vector) / self._rate
        growth = vector.max(axis=(1, 2)) ** (1 / _POWER_STEPS)
        return self._rate * np.maximum(growth, 1)

    def is_stiff(self, offsets: np.ndarray) -> bool:
        """Whether implicit steps are the cheaper ones here."""
        return not self.fastest(offsets).max() < _STIFF * self._rate

    def forward(
        self,
        offsets: np.ndarray,
        duration: float,
        rtol: float,
        dense: bool = False,
        max_steps: int = _MAX_STEPS,
    ) -> tuple[np.ndarray, Path]:
        """The states after `duration`, and if `dense`, the states at any time until then."""
        shape = offsets.shape
        equilibrium = self._equilibrium
        floor = _ROUNDING * np.abs(equilibrium.x) / equilibrium.scale + _MIN_ATOL
        end, path = self.solve(
            lambda t, y: self.field(y.reshape(shape)).ravel(),
            lambda t, y: self.matrix(self.entries(y.reshape(shape))),
            offsets,
            (0, duration),
            rtol,
            floor,
            stiff=self.is_stiff(offsets),
            dense=dense,
            max_steps=max_steps,
        )
        return end, Path(path, shape)

    def flow_map(
        self, offsets: np.ndarray, duration: float, rtol: float, max_steps: int = _MAX_STEPS
    ) -> np.ndarray:
        """The states after `duration`; NaN for each that does not get there in `max_steps`."""

        def advance(starts: np.ndarray) -> np.ndarray:
            return self.forward(starts, duration, rtol, max_steps=max_steps)[0]

        usable = np.isfinite(offsets).all(axis=1)
        usable[usable] = np.isfinite(self.field(offsets[usable])).all(axis=1)
        end = np.full_like(offsets, np.nan)
        if usable.any():
            end[usable] = isolate_failures(advance, offsets[usable])
        return end

    def adjoint(
        self, path: Path, gradients: np.ndarray, duration: float, rtol: float
    ) -> np.ndarray:
        """Real gradients (n_points, n_vectors, n_states), carried from a path's end to its start.

        dI/dt = -JᵀI, which is stable in this direction.
        """
        shape = gradients.shape
        known = dict[float, np.ndarray]()

        def entries(t: float) -> np.ndarray:
            if t not in known:
                if len(known) > _CACHED_JACOBIANS:
                    known.clear()
                known[t] = self.entries(path(t))
            return known[t]

        return self.solve(
            lambda t, y: -self.transposed(entries(t), y.reshape(shape)).ravel(),
            lambda t, y: -self.matrix(np.repeat(entries(t), shape[1], axis=0)).T,
            gradients,
            (duration, 0),
            rtol,
            _MIN_ATOL,
            stiff=self.is_stiff(path(0)) or self.is_stiff(path(duration)),
            mesh=path.solution.ts,
        )[0]

    def solve(
        self,
        rhs: Callable[[float, np.ndarray], np.ndarray],
        jacobian: Callable[[float, np.ndarray], Any],
        start: np.ndarray,
        span: tuple[float, float],
        rtol: float,
        floor: Any,
        *,
        stiff: bool,
        dense: bool = False,
        max_steps: float = np.inf,
        mesh: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Any]:
        """Resolve each vector to `rtol` of its size, plus `floor`.

        An explicit run that takes too many steps is stiff after all, and goes on implicitly. More
        than `max_steps` count as a failure. Going back in time, an implicit step spans at most two
        intervals of `mesh`: its error estimate would let it jump over a fast transient.
        """
        size = np.abs(start).max(axis=-1, keepdims=True) * np.ones(start.shape)
        atol = (rtol * size + floor).ravel()
        max_explicit_steps = 100 + _STIFF * self._rate * abs(span[1] - span[0])
        times = [span[0]]
        pieces = []
        y = start.ravel()

        def failure_at(t: float, y: np.ndarray) -> FlowError:
            return FlowError(rhs(t, y).reshape(start.shape))

        with np.errstate(all="ignore"):
            while times[-1] != span[1]:
                if not np.isfinite(rhs(times[-1], y)).all():
                    raise failure_at(times[-1], y)
                problem = (rhs, times[-1], y, span[1])
                if stiff:
                    slack = np.clip(_LOOSEST_RTOL / rtol, 1, _IMPLICIT_SLACK)
                    solver = Radau(*problem, jac=jacobian, rtol=slack * rtol, atol=slack * atol)
                else:
                    solver = DOP853(*problem, rtol=rtol, atol=atol)
                while solver.status == "running" and (stiff or len(times) < max_explicit_steps):
                    if stiff and mesh is not None:
                        solver.max_step = _two_intervals_back(mesh, solver.t)
                    if not _step(solver) or len(times) > max_steps:
                        raise failure_at(solver.t, solver.y)
                    times.append(solver.t)
                    if dense:
                        pieces.append(solver.dense_output())
                y = solver.y
                stiff = True
        solution = OdeSolution(times, pieces) if dense else None
        return y.reshape(start.shape), solution


def _step(solver: OdeSolver) -> bool:
    """Take one step, and say whether it succeeded."""
    try:
        failure = solver.step()
    except RuntimeError:  # a singular matrix
        return False
    return not failure and bool(np.abs(solver.y).max() < _OVERFLOW)


def _two_intervals_back(mesh: np.ndarray, t: float) -> float:
    """The time from t back to the second point of the mesh before it; infinite near its start."""
    earlier = np.searchsorted(mesh, t * (1 - 1e-9)) - 2
    return t - mesh[earlier] if earlier > 0 else np.inf
