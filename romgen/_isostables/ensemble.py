"""The unforced flow of many states at once, and the adjoint equation back along it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, OdeSolution, Radau

from romgen._equilibrium import Equilibrium

_STIFF = 150  # the fastest rate over that of the slow modes, above which implicit steps are cheaper
_IMPLICIT_SLACK = 300  # Radau's error estimate is two orders below the order of its steps
_MAX_STEPS = 20_000
_ROUNDING = 30 * np.finfo(float).eps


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
        """`rates` holds a row of derivatives for each trajectory; the wildest is the suspect."""
        super().__init__()
        self.suspect = int(np.abs(rates).reshape(len(rates), -1).max(axis=1).argmax())


def surviving(advance: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    """advance(states), with NaN for the rows that make it fail."""
    try:
        return advance(states)
    except FlowError as error:
        if len(states) == 1:
            return np.full_like(states, np.nan)
        suspect = np.arange(len(states)) == error.suspect
    result = np.empty_like(states)
    result[suspect] = surviving(advance, states[suspect])
    # Once the likeliest row is cleared, halving finds the culprit in few runs.
    parts = 2 if np.isfinite(result[suspect]).all() and len(states) > 2 else 1
    for rows in np.array_split(np.flatnonzero(~suspect), parts):
        result[rows] = surviving(advance, states[rows])
    return result


class Ensemble:
    """States are rows of offsets (x - x₀) / scale. They share their steps, so that a step costs
    one vectorised call. `rate` is the largest modulus of a slow eigenvalue.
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
        return (
            equilibrium.equations.rhs(equilibrium.x + equilibrium.scale * offsets, equilibrium.u)
            / equilibrium.scale
        )

    def entries(self, offsets: np.ndarray) -> np.ndarray:
        """The entries of J, scaled: (n_points, n_entries)."""
        equilibrium = self._equilibrium
        return (
            equilibrium.equations.jacobian_entries(
                equilibrium.x + equilibrium.scale * offsets, equilibrium.u
            )
            * self._scaling
        )

    def transposed(self, entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Jᵀ v for vectors of shape (n_points, n_vectors, n_states)."""
        products = entries[:, None] * vectors[..., self._rows]
        return (self._column_sums @ products.reshape(-1, len(self._rows)).T).T.reshape(
            vectors.shape
        )

    def matrix(self, entries: np.ndarray) -> sparse.csc_array:
        """The block-diagonal matrix with one row of entries in each block."""
        size = len(self._equilibrium.x)
        blocks = len(self._equilibrium.x) * np.arange(len(entries))[:, None]
        places = ((self._rows + blocks).ravel(), (self._columns + blocks).ravel())
        values = np.nan_to_num(entries, posinf=0, neginf=0).ravel()
        return sparse.csc_array((values, places), shape=(size * len(entries),) * 2)

    def fastest(self, offsets: np.ndarray) -> np.ndarray:
        """A bound on the spectral radius of J at each point, which hardly depends on the scales."""
        sizes = np.abs(self.entries(offsets))
        vector = np.ones((len(offsets), 1, offsets.shape[1]))
        with np.errstate(all="ignore"):
            for _ in range(8):
                vector = self.transposed(sizes, vector) / self._rate
        return self._rate * np.maximum(vector.max(axis=(1, 2)) ** (1 / 8), 1)

    def is_stiff(self, offsets: np.ndarray) -> bool:
        """Whether implicit steps are the cheaper ones here."""
        return not self.fastest(offsets).max() < _STIFF * self._rate

    def forward(
        self,
        offsets: np.ndarray,
        duration: float,
        rtol: float,
        dense: bool = False,
        most: int = _MAX_STEPS,
    ) -> tuple[np.ndarray, Path]:
        """The states after `duration`, and if `dense`, the states at any time until then."""
        shape = offsets.shape
        equilibrium = self._equilibrium
        floor = _ROUNDING * np.abs(equilibrium.x) / equilibrium.scale + np.finfo(float).tiny ** 0.5
        end, path = self.solve(
            lambda t, y: self.field(y.reshape(shape)).ravel(),
            lambda t, y: self.matrix(self.entries(y.reshape(shape))),
            offsets,
            (0, duration),
            rtol,
            floor,
            self.is_stiff(offsets),
            dense,
            most,
        )
        return end, Path(path, shape)

    def landing(
        self, offsets: np.ndarray, duration: float, rtol: float, most: int = _MAX_STEPS
    ) -> np.ndarray:
        """The states after `duration`; NaN for each that does not get there in `most` steps."""
        usable = np.isfinite(offsets).all(axis=1)
        usable[usable] = np.isfinite(self.field(offsets[usable])).all(axis=1)
        end = np.full_like(offsets, np.nan)
        if usable.any():
            end[usable] = surviving(
                lambda x: self.forward(x, duration, rtol, most=most)[0], offsets[usable]
            )
        return end

    def backward(
        self, path: Path, gradients: np.ndarray, duration: float, rtol: float
    ) -> np.ndarray:
        """Real gradients (n_points, n_vectors, n_states), carried from a path's end to its start.

        dI/dt = -JᵀI, which is stable in this direction.
        """
        shape = gradients.shape
        known = dict[float, np.ndarray]()

        def entries(t: float) -> np.ndarray:
            if t not in known:  # an implicit step comes back to its three times
                if len(known) > 8:
                    known.clear()
                known[t] = self.entries(path(t))
            return known[t]

        return self.solve(
            lambda t, y: -self.transposed(entries(t), y.reshape(shape)).ravel(),
            lambda t, y: -self.matrix(np.repeat(entries(t), shape[1], axis=0)).T,
            gradients,
            (duration, 0),
            rtol,
            np.finfo(float).tiny ** 0.5,
            self.is_stiff(path(0)) or self.is_stiff(path(duration)),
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
        stiff: bool,
        dense: bool = False,
        most: float = np.inf,
        mesh: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Any]:
        """Resolve each vector to `rtol` of its size. Too many explicit steps show stiffness.

        More than `most` steps count as a failure. Going back, an implicit step spans at most two
        intervals of `mesh`: its error estimate would let it jump over a fast transient.
        """
        size = np.abs(start).max(axis=-1, keepdims=True) * np.ones(start.shape)
        times = [span[0]]
        pieces = []
        y = start.ravel()
        budget = 100 + _STIFF * self._rate * abs(span[1] - span[0])
        with np.errstate(all="ignore"):
            while times[-1] != span[1]:
                slack = np.clip(1e-4 / rtol, 1, _IMPLICIT_SLACK) if stiff else 1
                options = {"rtol": slack * rtol, "atol": (slack * (rtol * size + floor)).ravel()}
                if not np.isfinite(rates := rhs(times[-1], y)).all():
                    raise FlowError(rates.reshape(start.shape))
                if stiff:
                    solver = Radau(rhs, times[-1], y, span[1], jac=jacobian, **options)
                else:
                    solver = DOP853(rhs, times[-1], y, span[1], **options)
                while solver.status == "running" and (stiff or len(times) < budget):
                    if stiff and mesh is not None:
                        earlier = np.searchsorted(mesh, solver.t * (1 - 1e-9)) - 2
                        solver.max_step = solver.t - mesh[earlier] if earlier > 0 else np.inf
                    try:
                        failure = solver.step()
                    except RuntimeError as error:  # a singular matrix
                        raise FlowError(rhs(solver.t, solver.y).reshape(start.shape)) from error
                    if failure or len(times) > most or not np.abs(solver.y).max() < 1e100:
                        raise FlowError(rhs(solver.t, solver.y).reshape(start.shape))
                    times.append(solver.t)
                    pieces += [solver.dense_output()] if dense else []
                y = solver.y
                stiff = True
        return y.reshape(start.shape), OdeSolution(times, pieces) if dense else None
