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

WANTED = 12  # enough for the largest slow manifold and the modes just beyond it
REAL_UP_TO = 1e-6  # an imaginary part this small, relative to the size, is rounding error
_MAX_STARTS = 600  # of Arnoldi's method: bounds the work on a crowded spectrum
_KRYLOV_SIZES = (20, 45, 80)  # the sizes at which a Krylov space is examined
_CONVERGED = 1e-11  # the relative residual of a Ritz value that is taken for an eigenvalue
_RESOLVED = 1e-5  # Ritz values further below the largest have too few correct digits
_EXHAUSTED = 1e-14  # a new Krylov vector this small is rounding error: the space is invariant
_SAFETY = 0.9  # the share of the way to the nearest unconverged Ritz value that counts as clear
_MIN_NOVELTY = 1e-4  # a vector with less outside the deflated space would spoil its basis
_DISC_PER_BOX = 8  # a disc this many times a box's size is worth a factorisation
_FLAT = 0.2  # a box this flat on the real axis takes a real shift, which is cheaper
# The latest results, by the matrix's digest. The search for the fixed point asks for each block's,
# and then the spectrum does.
_LATEST: dict[bytes, np.ndarray] = {}
_KEPT_RESULTS = 16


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
        """From the centre to the upper right corner."""
        return complex(-self.minus_right - self.left, self.top - self.bottom) / 2

    def halves(self) -> list["_Box"]:
        """The box, cut across its longer side."""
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


@dataclass(frozen=True)
class _RitzPairs:
    """Estimates of the eigenpairs of (J − σ)⁻¹, from one Krylov space."""

    values: np.ndarray
    coordinates: np.ndarray  # of each vector in the Krylov basis, as columns
    converged: np.ndarray
    radius: float  # around σ, within which J has no eigenvalues but the converged ones

    @classmethod
    def of(cls, hessenberg: np.ndarray, remainder: float) -> "_RitzPairs":
        values, coordinates = linalg.eig(hessenberg)
        sizes = np.abs(values)
        errors = remainder * np.abs(coordinates[-1])
        smallest = _RESOLVED * sizes.max()
        converged = (errors <= _CONVERGED * sizes) & (sizes >= smallest)
        upper_bounds = np.where(converged, 0, sizes + np.minimum(errors, sizes))
        return cls(values, coordinates, converged, _SAFETY / max(upper_bounds.max(), smallest))


class _Search:
    """The eigenvalues found, a real basis of their invariant subspace, and the cleared discs."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self.matrix = matrix
        self.random = np.random.default_rng(0)
        self.values: list[complex] = []
        self.locked = np.zeros((0, matrix.shape[0]))
        self.centres = np.zeros(0, complex)
        self.radii = np.zeros(0)
        self.starts = 0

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
        """Record an eigenvalue, and deflate its vector from all later Krylov spaces."""
        vector = vector / np.sign(vector[np.argmax(np.abs(vector))])
        real = abs(value.imag) <= REAL_UP_TO * abs(value)
        parts = [vector.real] if real else [vector.real, vector.imag]
        parts = [self._deflated(self._deflated(part / linalg.norm(part))) for part in parts]
        basis, triangle = linalg.qr(np.transpose(parts), mode="economic")
        if np.abs(np.diag(triangle)).min() > _MIN_NOVELTY:  # or a later start finds it cleanly
            self.locked = np.vstack([self.locked, basis.T])
            self.values += [complex(value.real)] if real else [value, value.conjugate()]

    def _arnoldi(
        self, solve: Solve, shift: complex, enough: float
    ) -> tuple[_RitzPairs, np.ndarray]:
        """The Ritz pairs from a fresh random start, and the rows of their Krylov basis."""
        n = self.matrix.shape[0]
        max_size = _KRYLOV_SIZES[-1]
        dtype = complex if shift.imag else float
        basis = np.empty((max_size + 1, n), dtype)
        hessenberg = np.zeros((max_size + 1, max_size), dtype)
        start = self.random.standard_normal(n).astype(dtype)
        start = self._deflated(solve(self._deflated(start)))
        basis[0] = start / linalg.norm(start)
        for size in range(1, max_size + 1):
            vector = solve(basis[size - 1])
            length = linalg.norm(vector)
            for _ in range(2):  # the second pass of Gram-Schmidt removes the first one's rounding
                vector = self._deflated(vector)
                weights = (basis[:size] @ vector.conj()).conj()
                vector = vector - weights @ basis[:size]
                hessenberg[:size, size - 1] += weights
            remainder = linalg.norm(vector)
            hessenberg[size, size - 1] = remainder
            basis[size] = vector / remainder
            exhausted = remainder <= _EXHAUSTED * length
            if size not in _KRYLOV_SIZES and not exhausted:
                continue
            ritz = _RitzPairs.of(hessenberg[:size, :size], remainder)
            empty_disc = not ritz.converged.any() and shift.real - self.edge > ritz.radius
            if exhausted or ritz.radius >= enough or empty_disc:
                break
        return ritz, basis[:size]

    def _lock_wanted(self, ritz: _RitzPairs, basis: np.ndarray, shift: complex) -> bool:
        """Lock the converged eigenvalues that are wanted, and tell whether there were any."""
        values = shift + 1 / ritz.values
        edge = self.edge
        any_wanted = False
        for k in np.argsort(-values.real):
            upper_half = values[k].imag >= -REAL_UP_TO * abs(values[k])
            at_least_tied = values[k].real > self._bound(-1)  # the lowest frequency may come last
            if ritz.converged[k] and upper_half and values[k].real > edge and at_least_tied:
                self._lock(complex(values[k]), ritz.coordinates[:, k] @ basis)
                any_wanted = True
        return any_wanted

    def clear(self, shift: complex, enough: float) -> complex:
        """Clear a disc around `shift`, and return an estimate of the nearest eigenvalue left.

        The disc need not grow beyond the radius `enough`.
        """
        try:
            solve = factorize(self.matrix, shift if shift.imag else shift.real)
        except np.linalg.LinAlgError:  # the shift is an eigenvalue
            return self.clear(shift + 1e-3 * (abs(shift) or self.matrix.max() * 1e-9), enough)
        found_more = True
        while found_more:
            self.starts += 1
            if self.starts > _MAX_STARTS:
                raise SearchError
            ritz, basis = self._arnoldi(solve, shift, enough)
            found_more = self._lock_wanted(ritz, basis, shift)
        self.centres = np.append(self.centres, shift)
        self.radii = np.append(self.radii, ritz.radius)
        nearest_left = np.argmax(np.where(ritz.converged, 0, np.abs(ritz.values)))
        return (shift + 1 / ritz.values)[nearest_left]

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
            enough = _DISC_PER_BOX * abs(box.half)
            meets_small_disc = ((near < self.radii) & (self.radii < enough)).any()
            centre_cleared = (np.abs(box.centre - self.centres) < self.radii).any()
            if not (meets_small_disc and centre_cleared):
                flat = box.bottom == 0 and box.half.imag < _FLAT * box.half.real
                shift = complex(box.centre.real) if flat else box.centre
                self.clear(shift, enough)
            for part in box.halves():
                heapq.heappush(boxes, part)


def rightmost(matrix: sparse.csc_array, exponents: np.ndarray) -> np.ndarray:
    """Eigenvalues, among them the WANTED rightmost. `exponents` balance the matrix."""
    balanced = similar(matrix, np.rint(exponents))
    arrays = balanced.data, balanced.indices, balanced.indptr
    key = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    if (known := _LATEST.get(key)) is not None:
        return known
    search = _Search(balanced)
    enclosure = _enclosure(similar(matrix, exponents))
    shift = 0j
    while len(search.values) < WANTED:
        nearest = search.clear(shift, np.inf)
        # The next shift is just to the right of that estimate.
        shift = complex(nearest.real + 0.03 * abs(shift - nearest), abs(nearest.imag))
    search.cover(enclosure)
    values = np.array(search.values)
    _LATEST[key] = values
    for oldest in list(_LATEST)[:-_KEPT_RESULTS]:
        _LATEST.pop(oldest, None)
    return values
