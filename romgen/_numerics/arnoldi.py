"""The rightmost eigenvalues of a large sparse matrix.

Arnoldi's method on (J − σ)⁻¹ finds the eigenvalues nearest σ, and so clears a disc around σ.
Bendixson's theorem puts the spectrum in a rectangle. The search ends when discs cover all of the
rectangle that lies to the right of the last eigenvalue wanted, so none can hide far up the
imaginary axis. Those found are deflated, and a disc counts only once a fresh start finds nothing
new in it, so repeated eigenvalues are found as often as they occur.
"""

import hashlib
import heapq
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from romgen._numerics.sparse import Solve, factorize, similar
from surrogates import RomgenError

WANTED = 12
_MAX_SHIFTS = 600
_STEPS = (20, 45, 80)  # the sizes at which a Krylov space is examined
_CONVERGED = 1e-11
_LAST: dict[bytes, np.ndarray] = {}  # the fixed point's check and the spectrum ask for the same


class SearchError(RomgenError):
    """The rightmost eigenvalues could not be told from the others."""

    def __init__(self) -> None:
        super().__init__(
            "The slowest eigenvalues could not be found with certainty: too many modes decay at "
            "nearly the same rate. Add damping that grows with frequency, or use a coarser mesh."
        )


@dataclass(frozen=True, order=True)
class _Box:
    """A rectangle of the upper half plane that is still to be searched. The rightmost is least."""

    minus_right: float
    bottom: float
    left: float
    top: float

    @property
    def centre(self) -> complex:
        return complex(self.left - self.minus_right, self.bottom + self.top) / 2

    @property
    def half(self) -> complex:
        return complex(-self.minus_right - self.left, self.top - self.bottom) / 2

    def halves(self) -> list["_Box"]:
        x = self.centre.real
        y = self.centre.imag
        if self.half.real >= self.half.imag:
            return [
                _Box(self.minus_right, self.bottom, x, self.top),
                _Box(-x, self.bottom, self.left, self.top),
            ]
        return [
            _Box(self.minus_right, self.bottom, self.left, y),
            _Box(self.minus_right, y, self.left, self.top),
        ]

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each point to the nearest and to the farthest part of the box."""
        x = np.abs((points - self.centre).real)
        y = np.abs((points - self.centre).imag)
        near = np.hypot(np.maximum(x - self.half.real, 0), np.maximum(y - self.half.imag, 0))
        return near, np.hypot(x + self.half.real, y + self.half.imag)


def _enclosure(matrix: sparse.csc_array) -> _Box:
    """Gershgorin's bounds on the symmetric part, for Re λ, and on the skew part, for Im λ."""
    diagonal = matrix.diagonal()
    radius = abs(matrix + matrix.T).sum(axis=1) / 2 - np.abs(diagonal)
    top = abs(matrix - matrix.T).sum(axis=1).max() / 2
    return _Box(-(diagonal + radius).max(), 0.0, (diagonal - radius).min(), top)


class _Search:
    """The eigenvalues found, a real basis of their invariant subspace, and the cleared discs."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self.matrix = matrix
        self.random = np.random.default_rng(0)
        self.values: list[complex] = []
        self.locked = np.zeros((0, matrix.shape[0]))
        self.centres = np.zeros(0, complex)
        self.radii = np.zeros(0)
        self.shifts = 0

    def _bound(self, side: int) -> float:
        """The real part of the last eigenvalue wanted, moved to one side by its rounding error."""
        if len(self.values) < WANTED:
            return -np.inf
        last = sorted(self.values, key=lambda value: -value.real)[WANTED - 1]
        return last.real + side * (1e-8 * abs(last.real) + 1e-11 * abs(last))

    @property
    def edge(self) -> float:
        """An eigenvalue is wanted if its real part is above this; a tie is not."""
        return self._bound(+1)

    def _deflated(self, vector: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(vector):
            return self._deflated(vector.real) + 1j * self._deflated(vector.imag)
        return vector - (self.locked @ vector) @ self.locked

    def _lock(self, value: complex, vector: np.ndarray) -> None:
        vector = vector / np.sign(vector[np.argmax(np.abs(vector))])
        real = abs(value.imag) <= 1e-6 * abs(value)
        parts = [vector.real] if real else [vector.real, vector.imag]
        parts = [self._deflated(self._deflated(part / linalg.norm(part))) for part in parts]
        basis, triangle = linalg.qr(np.transpose(parts), mode="economic")
        if np.abs(np.diag(triangle)).min() > 1e-4:  # otherwise a later start finds it cleanly
            self.locked = np.vstack([self.locked, basis.T])
            self.values += [complex(value.real)] if real else [value, value.conjugate()]

    def _arnoldi(self, solve: Solve, shift: complex, enough: float) -> tuple[float, complex, bool]:
        """The radius cleared, the nearest Ritz value outside it, and whether any was wanted."""
        n = self.matrix.shape[0]
        kind = complex if shift.imag else float
        basis = np.empty((_STEPS[-1] + 1, n), kind)
        hessenberg = np.zeros((_STEPS[-1] + 1, _STEPS[-1]), kind)
        start = self._deflated(solve(self._deflated(self.random.standard_normal(n).astype(kind))))
        basis[0] = start / linalg.norm(start)
        for size in range(1, _STEPS[-1] + 1):
            vector = solve(basis[size - 1])
            length = linalg.norm(vector)
            for _ in range(2):
                vector = self._deflated(vector)
                weights = (basis[:size] @ vector.conj()).conj()
                vector = vector - weights @ basis[:size]
                hessenberg[:size, size - 1] += weights
            hessenberg[size, size - 1] = remainder = linalg.norm(vector)
            exhausted = remainder <= 1e-14 * length
            basis[size] = vector / remainder
            if size not in _STEPS and not exhausted:
                continue
            ritz, mixes = linalg.eig(hessenberg[:size, :size])
            sizes = np.abs(ritz)
            errors = remainder * np.abs(mixes[-1])
            done = (errors <= _CONVERGED * sizes) & (sizes >= 1e-5 * sizes.max())
            doubt = np.where(done, 0, sizes + np.minimum(errors, sizes))
            radius = 0.9 / max(doubt.max(), 1e-5 * sizes.max())
            if (
                exhausted
                or radius >= enough
                or (not done.any() and shift.real - self.edge > radius)
            ):
                break
        values = shift + 1 / ritz
        wanted = False
        edge = self.edge
        for k in np.argsort(-values.real):
            upper = values[k].imag >= -1e-6 * abs(values[k])
            tying = values[k].real > self._bound(-1)  # the lowest frequency may come last
            if done[k] and upper and values[k].real > edge and tying:
                self._lock(complex(values[k]), mixes[:, k] @ basis[:size])
                wanted = True
        return radius, values[np.argmax(np.where(done, 0, sizes))], wanted

    def clear(self, shift: complex, enough: float) -> complex:
        """Clear a disc around `shift`, and return an estimate of the nearest eigenvalue left."""
        try:
            solve = factorize(self.matrix, shift if shift.imag else shift.real)
        except np.linalg.LinAlgError:
            return self.clear(shift + 1e-3 * (abs(shift) or self.matrix.max() * 1e-9), enough)
        wanted = True
        while wanted:
            self.shifts += 1
            if self.shifts > _MAX_SHIFTS:
                raise SearchError
            radius, nearest, wanted = self._arnoldi(solve, shift, enough)
        self.centres = np.append(self.centres, shift)
        self.radii = np.append(self.radii, radius)
        return nearest

    def cover(self, enclosure: _Box) -> None:
        """Clear all of the enclosure that lies to the right of the edge."""
        boxes = [enclosure]
        while boxes:
            box = heapq.heappop(boxes)
            edge = self.edge
            if -box.minus_right <= edge:
                continue
            box = _Box(box.minus_right, box.bottom, max(box.left, edge), box.top)
            near, far = box.distances(self.centres)
            if (far <= self.radii).any():
                continue
            if ((near < self.radii) & (self.radii < 8 * abs(box.half))).any() and (
                np.abs(box.centre - self.centres) < self.radii
            ).any():
                parts = box.halves()
            else:
                flat = box.bottom == 0 and box.half.imag < 0.2 * box.half.real
                shift = complex(box.centre.real) if flat else box.centre
                self.clear(shift, 8 * abs(box.half))
                parts = box.halves()
            for part in parts:
                heapq.heappush(boxes, part)


def rightmost(matrix: sparse.csc_array, exponents: np.ndarray) -> np.ndarray:
    """Eigenvalues, among them the WANTED rightmost. `exponents` balance the matrix."""
    balanced = similar(matrix, np.rint(exponents))
    arrays = balanced.data, balanced.indices, balanced.indptr
    key = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    if (known := _LAST.get(key)) is not None:
        return known
    search = _Search(balanced)
    enclosure = _enclosure(similar(matrix, exponents))
    shift = 0j
    while len(search.values) < WANTED:
        nearest = search.clear(shift, np.inf)
        shift = complex(nearest.real + 0.03 * abs(shift - nearest), abs(nearest.imag))
    search.cover(enclosure)
    _LAST.clear()
    _LAST[key] = values = np.array(search.values)
    return values
