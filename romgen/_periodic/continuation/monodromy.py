"""The collocation equations, linearised about an orbit: Newton's step and Floquet's multipliers.

In each interval the change δ of the stage values follows from the change δ₀ at its start:

    (SLOPES ⊗ E − h J) δ = (SLOPES 1) ⊗ E δ₀ − residual − by_parameter δp

The ends of the intervals are then tied into a cycle, with one more equation that fixes δp. That
system stays regular at a fold. All arrays here are scaled to order one.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres, splu

from romgen._periodic.continuation.mesh import SLOPES, STAGES, starts
from surrogates import RomgenError

DENSE_UP_TO = 80  # states; the dense solver's cost grows as their cube
_MAX_MULTIPLIERS = 96  # that Arnoldi's method is asked for
_MAX_UNSOLVED = 1e-3  # the relative residual after GMRES at which Newton's method still converges
NEGLIGIBLE = 0.1  # of a large model, multipliers below this may be left out
_FROM_START = SLOPES.sum(axis=1)


class SolveFailed(Exception):
    """The equations have no usable solution from this guess."""


def _factorised(matrix: sparse.csc_array) -> sparse.linalg.SuperLU:
    try:
        return splu(matrix)
    except RuntimeError as error:
        raise SolveFailed from error


class Linearisation(ABC):
    """`entries` is h J at each stage, (n_intervals, STAGES, n_entries), at `rows` and `columns`.

    An interval with a kink has zeros there. `coupled` has its derivatives at each stage by the
    start and by every stage: (STAGES, 1 + STAGES, n_entries).
    """

    def __init__(
        self,
        mass: sparse.csc_array,
        entries: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        by_parameter: np.ndarray,
        coupled: dict[int, np.ndarray],
    ) -> None:
        self._mass = mass
        self._count, _, self._n = by_parameter.shape
        self._by_parameter = by_parameter
        offsets = self._n * np.arange(STAGES)[:, None]
        positions = (rows + offsets).ravel(), (columns + offsets).ravel()
        self._coupled = {}  # for each interval with a kink: by the start, and by the stages
        for k, slopes in coupled.items():
            places = np.broadcast_arrays(
                (rows + offsets)[:, None], columns + self._n * np.arange(1 + STAGES)[:, None]
            )
            shape = STAGES * self._n, (1 + STAGES) * self._n
            matrix = sparse.csc_array(
                (slopes.ravel(), (places[0].ravel(), places[1].ravel())), shape
            )
            self._coupled[k] = matrix[:, : self._n], matrix[:, self._n :]
        self._prepare(entries.reshape(self._count, -1), positions)

    @abstractmethod
    def _prepare(self, entries: np.ndarray, positions: tuple[np.ndarray, np.ndarray]) -> None:
        """Make ready to solve each interval's equations."""

    @abstractmethod
    def solve(
        self, residual: np.ndarray, normal: np.ndarray, slope: float, gap: float
    ) -> tuple[np.ndarray, float]:
        """δ and δp that cancel `residual`, with normal · (δ at the ends) + slope δp = gap."""

    @abstractmethod
    def carry(self, start: np.ndarray) -> np.ndarray:
        """The stage values that a perturbation at time zero takes over one period."""

    @abstractmethod
    def floquet(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues of the monodromy matrix, and its eigenvectors as columns."""

    def exponents(self) -> np.ndarray | None:
        """The eigenvalues of h J in the middle of each interval, where they are cheap to find."""
        return None


class _Dense(Linearisation):
    """Forms each interval's transfer matrix."""

    def _prepare(self, entries: np.ndarray, positions: tuple[np.ndarray, np.ndarray]) -> None:
        mass = self._mass.toarray()
        self._blocks = np.tile(np.kron(SLOPES, mass), (self._count, 1, 1))
        self._blocks[:, *positions] -= entries
        self._from_start = np.tile(np.kron(_FROM_START[:, None], mass), (self._count, 1, 1))
        for k, (by_start, by_stages) in self._coupled.items():
            self._from_start[k] += by_start.toarray()
            self._blocks[k] -= by_stages.toarray()
        self._transfer: np.ndarray | None = None

    def _within(self, residual: np.ndarray) -> np.ndarray:
        """The stages' response to `residual`; the first call also finds that to δ₀ and δp."""
        right = -residual.reshape(self._count, -1, 1)
        if self._transfer is None:
            by_parameter = -self._by_parameter.reshape(right.shape)
            right = np.concatenate([self._from_start, by_parameter, right], axis=2)
        elif not residual.any():
            return residual
        try:
            solved = np.linalg.solve(self._blocks, right).reshape(*residual.shape, -1)
        except np.linalg.LinAlgError as error:
            raise SolveFailed from error
        if self._transfer is None:
            self._transfer = solved[..., :-1]
        return solved[..., -1]

    def solve(
        self, residual: np.ndarray, normal: np.ndarray, slope: float, gap: float
    ) -> tuple[np.ndarray, float]:
        own = self._within(residual)
        n = self._n
        size = self._count * self._n
        assert self._transfer is not None
        ends = np.arange(size).reshape(-1, n)
        # An end's row holds the end before it, δp, and itself; the last row is the constraint.
        before = np.repeat(np.roll(ends, 1, axis=0), n, axis=0)
        columns = np.column_stack([before, np.full(size, size), ends.ravel()])
        values = np.column_stack([-self._transfer[:, -1].reshape(size, -1), np.ones(size)])
        entries = np.concatenate([values.ravel(), normal.ravel(), [slope]])
        entry_columns = np.append(columns, np.arange(size + 1))
        row_starts = np.append(np.arange(size + 1) * (n + 2), len(entries))
        cycle = sparse.csr_array((entries, entry_columns, row_starts))
        solved = _factorised(cycle.tocsc()).solve(np.append(own[:, -1], gap))
        begins = starts(solved[:-1].reshape(-1, 1, n))[..., None]
        carried = (self._transfer[..., :-1] @ begins)[..., 0]
        return own + carried + self._transfer[..., -1] * solved[-1], float(solved[-1])

    def carry(self, start: np.ndarray) -> np.ndarray:
        self._within(np.zeros_like(self._by_parameter))
        assert self._transfer is not None
        stages = []
        for transfer in self._transfer[..., :-1]:
            stages.append(transfer @ start)
            start = stages[-1][-1]
        return np.array(stages)

    def floquet(self) -> tuple[np.ndarray, np.ndarray]:
        try:
            return np.linalg.eig(self.carry(np.eye(self._n))[-1, -1])
        except np.linalg.LinAlgError as error:
            raise SolveFailed from error

    def exponents(self) -> np.ndarray:
        middle = STAGES // 2
        own = slice(middle * self._n, (middle + 1) * self._n)
        exponents = SLOPES[middle, middle] - np.linalg.eigvals(
            np.linalg.inv(self._mass.toarray()) @ self._blocks[:, own, own]
        )
        exponents[list(self._coupled)] = 0  # their blocks are not of this form
        return exponents


class _Sparse(Linearisation):
    """Applies the monodromy matrix through sparse factors, inside GMRES and Arnoldi's method."""

    def _prepare(self, entries: np.ndarray, positions: tuple[np.ndarray, np.ndarray]) -> None:
        slopes = sparse.kron(SLOPES, self._mass, format="csc")
        matrices = [slopes - sparse.csc_array((row, positions), slopes.shape) for row in entries]
        for k, (_, by_stages) in self._coupled.items():
            matrices[k] -= by_stages
        self._factors = list(map(_factorised, matrices))

    def carry(self, start: np.ndarray, residual: np.ndarray | None = None) -> np.ndarray:
        stages = np.empty_like(self._by_parameter)
        for k, factor in enumerate(self._factors):
            right = np.outer(_FROM_START, self._mass @ start)
            if k in self._coupled:
                right += (self._coupled[k][0] @ start).reshape(right.shape)
            if residual is not None:
                right = right - residual[k]
            stages[k] = factor.solve(right.ravel()).reshape(right.shape)
            start = stages[k, -1]
        return stages

    @cached_property
    def _per_parameter(self) -> np.ndarray:
        return self.carry(np.zeros(self._n), self._by_parameter)

    def solve(
        self, residual: np.ndarray, normal: np.ndarray, slope: float, gap: float
    ) -> tuple[np.ndarray, float]:
        def stages(unknowns: np.ndarray) -> np.ndarray:
            return self.carry(unknowns[:-1]) + unknowns[-1] * self._per_parameter

        def mismatch(unknowns: np.ndarray) -> np.ndarray:
            ends = stages(unknowns)[:, -1]
            along = np.vdot(normal, ends) + slope * unknowns[-1]
            return np.append(unknowns[:-1] - ends[-1], along)

        own = self.carry(np.zeros(self._n), residual)
        right = np.append(own[-1, -1], gap - np.vdot(normal, own[:, -1]))
        operator = LinearOperator((self._n + 1,) * 2, mismatch, dtype=float)
        solved, _ = gmres(operator, right, rtol=1e-8, restart=2 * _MAX_MULTIPLIERS, maxiter=1)
        if not np.linalg.norm(mismatch(solved) - right) <= _MAX_UNSOLVED * np.linalg.norm(right):
            self.floquet()  # refuses if too many multipliers are the cause
            raise SolveFailed
        return own + stages(solved), float(solved[-1])

    def floquet(self) -> tuple[np.ndarray, np.ndarray]:
        n = self._n
        count = 3
        monodromy = LinearOperator((n, n), lambda start: self.carry(start)[-1, -1], dtype=float)
        start = np.random.default_rng(0).standard_normal(n)
        while count < min(_MAX_MULTIPLIERS, n - 2):
            count = min(2 * count, n - 2)
            try:
                values, vectors = eigs(monodromy, count, v0=start, tol=1e-10, maxiter=10)
            except ArpackError:
                continue
            if np.abs(values).min() < NEGLIGIBLE:
                return values, vectors
        if n <= 4 * _MAX_MULTIPLIERS:  # few enough states to form the whole matrix
            return np.linalg.eig(np.column_stack([monodromy @ axis for axis in np.eye(n)]))
        raise RomgenError(
            f"More than {count} of the model's {n} modes outlast one forcing period, too many "
            "to follow. Sweep its surrogate instead, or use a lower frequency."
        )


def linearisation(
    mass: sparse.csc_array,
    entries: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    by_parameter: np.ndarray,
    coupled: dict[int, np.ndarray],
) -> Linearisation:
    """The solver that suits the number of states."""
    kind = _Dense if by_parameter.shape[2] <= DENSE_UP_TO else _Sparse
    return kind(mass, entries, rows, columns, by_parameter, coupled)
