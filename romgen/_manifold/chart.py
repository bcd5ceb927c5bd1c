"""The reduced coordinates q = W (x − x₀), a chart of the slow manifold, and their region."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.stats import qmc

from romgen._equilibrium import Equilibrium, Modes
from surrogates._internal import Region

MARGIN = 0.15  # room around the runs, relative to their extent, for inputs unlike theirs
_MIN_SCALE = 1e-4  # of a state, relative to the largest excursion, so that noise is not magnified
_MIN_MODE_EXTENT = 0.01  # in scaled states: a mode that the input hardly moves still gets room
_MIN_VARIANCE = 1e-6  # along an axis, relative to the largest, so that a flat outline can be scaled
_WHITENING_PASSES = 3  # the outline changes with the axes, so one pass does not make it round
_FLOW_AGREEMENT = 1e-3  # a larger difference between the two forms of W J₀ V is not rounding


@dataclass(frozen=True)
class Chart:
    """States are scaled, ξ = (x − x₀) / scale. Then q = W ξ, and ξ = V q on the tangent plane.

    The region's bounding box runs from centre − 1 to centre + 1.
    """

    equilibrium: Equilibrium
    modes: Modes
    scale: np.ndarray  # (n_states,)
    mixing: np.ndarray  # (dimension, dimension): q = mixing @ modes.real_left @ (x − x₀)
    centre: np.ndarray  # (dimension,)
    region: Region

    def __getstate__(self) -> dict[str, Any]:
        """What a worker process gets. A factorisation cannot be sent."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @property
    def dimension(self) -> int:
        """The length of q."""
        return len(self.centre)

    @property
    def n_states(self) -> int:
        """The length of ξ."""
        return len(self.scale)

    @cached_property
    def left(self) -> np.ndarray:
        """W: (dimension, n_states)."""
        return self.mixing @ self.modes.real_left * self.scale

    @cached_property
    def right(self) -> np.ndarray:
        """V: (n_states, dimension)."""
        right = self.modes.real_right / self.scale[:, None]
        return right @ np.linalg.inv(self.left @ right)

    @cached_property
    def jacobian(self) -> sparse.csc_array:
        """E J₀: the scaled Jacobian of the forces at the fixed point."""
        pattern = self.equilibrium.equations.forces.pattern
        origin = np.zeros((1, self.n_states))
        entries = self.jacobian_entries(origin)[0]
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def _mass(self) -> sparse.csc_array | None:
        """E, scaled; None if it is the identity."""
        equations = self.equilibrium.equations
        if equations.forces is equations:
            return None
        return sparse.csc_array(equations.mass * self.scale / self.scale[:, None])

    def on_forces(self, covectors: np.ndarray) -> np.ndarray:
        """k E⁻¹ for each row k, which acts on the forces as k does on the rates."""
        if self._mass is None:
            return covectors
        return self.equilibrium.equations.over_mass(covectors / self.scale, True) * self.scale

    @cached_property
    def linear_flow(self) -> np.ndarray:
        """W J₀ V. Built from the eigenvalues where it can be, since a stiff J₀ rounds badly."""
        modes = self.modes
        product = self.on_forces(self.left) @ (self.jacobian @ self.right)
        psi_rates = modes.eigenvalues[:, None] * self.linear_psi
        exact = self.mixing @ np.vstack([psi_rates.real, psi_rates[modes.paired].imag])
        agree = np.abs(exact - product).max() < _FLOW_AGREEMENT * np.abs(exact).max()
        return exact if agree or modes.is_neutral else product

    @cached_property
    def linear_psi(self) -> np.ndarray:
        """∂ψ/∂q at the fixed point: (n_modes, dimension)."""
        modal = np.linalg.inv(self.mixing)
        n_modes = len(self.modes.eigenvalues)
        slope = modal[:n_modes].astype(complex)
        slope[self.modes.paired] += 1j * modal[n_modes:]
        return slope

    @cached_property
    def entry_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of the forces' Jacobian."""
        pattern = self.equilibrium.equations.forces.pattern
        columns = np.repeat(np.arange(self.n_states), np.diff(pattern.indptr))
        return pattern.indices, columns

    @cached_property
    def _factors(self) -> "sparse.linalg.SuperLU":
        """Of E J₀. On a line of equilibria it is singular, and is bordered with V and W."""
        if not self.modes.is_neutral:
            return splu(self.jacobian)
        blocks = [
            [self.jacobian, sparse.csc_array(self._times_mass(self.right.T).T)],
            [sparse.csc_array(self.left), None],
        ]
        return splu(sparse.block_array(blocks, format="csc"))

    def _times_mass(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self._mass is None else vectors @ self._mass.T

    def _solve(self, rows: np.ndarray, trans: str = "N") -> np.ndarray:
        border = self._factors.shape[0] - self.n_states
        padded = np.pad(rows, ((0, 0), (0, border))) if border else rows
        return self._factors.solve(padded.T, trans=trans).T[:, : self.n_states]

    def states(self, xi: np.ndarray) -> np.ndarray:
        """x for rows of ξ."""
        return self.equilibrium.x + xi * self.scale

    def rhs(self, xi: np.ndarray) -> np.ndarray:
        """dξ/dt under the nominal input."""
        return self.equilibrium.equations.rhs(self.states(xi), self.equilibrium.u) / self.scale

    def jacobian_entries(self, xi: np.ndarray) -> np.ndarray:
        """The entries of E J, the forces' scaled Jacobian, at each row of ξ."""
        rows, columns = self.entry_positions
        forces = self.equilibrium.equations.forces
        entries = forces.jacobian_entries(self.states(xi), self.equilibrium.u)
        entries *= self.scale[columns] / self.scale[rows]
        return entries

    def fast_part(self, vectors: np.ndarray) -> np.ndarray:
        """Rows less their slow part: (1 − V W) v."""
        return vectors - (vectors @ self.left.T) @ self.right.T

    def solve_fast(self, vectors: np.ndarray) -> np.ndarray:
        """(1 − V W) J₀⁻¹ v for each row v."""
        return self.fast_part(self._solve(self._times_mass(vectors)))

    def solve_fast_left(self, covectors: np.ndarray) -> np.ndarray:
        """k (1 − V W) J₀⁻¹ for each row k."""
        fast = covectors - (covectors @ self.right) @ self.left
        solved = self._solve(fast, trans="T")
        if self._mass is not None:
            solved = solved @ self._mass
        return solved - (solved @ self.right) @ self.left

    def points(self, count: int, seed: int = 0) -> np.ndarray:
        """Points that fill the region, denser towards its edge, as polynomials need."""
        if self.dimension == 1:
            angles = np.pi * (np.arange(count) + (seed + 1) / (seed + 2)) / count
            return self.centre + np.cos(angles)[:, None]
        sampler = qmc.Halton(self.dimension, seed=seed)
        inside = np.zeros((0, self.dimension))
        while len(inside) < count:
            box = self.centre + 2 * sampler.random(4 * count) - 1
            inside = np.vstack([inside, box[self.region.level(box) <= 1]])
        middle = inside.mean(axis=0)
        normals = self.region.normals
        spokes = inside[:count] - middle
        about_middle = Region(normals / (1 - normals @ middle)[:, None])
        radius = about_middle.level(spokes)
        stretch = np.sin(np.pi / 2 * radius) / radius
        return middle + spokes * stretch[:, None]


def _face_normals(dimension: int) -> np.ndarray:
    """Unit normals for the region's faces, with the axes among them."""
    if dimension == 2:
        angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    reach = 2 if dimension == 3 else 1
    lattice = itertools.product(range(-reach, reach + 1), repeat=dimension)
    vectors = np.array([point for point in lattice if np.gcd.reduce(point) == 1])
    if dimension > 4:  # every step of a simulation is checked against every face
        vectors = vectors[np.count_nonzero(vectors, axis=1) <= 2]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def state_scale(
    equilibrium: Equilibrium, excursion: np.ndarray, felt: np.ndarray | None = None
) -> np.ndarray:
    """Each state's excursion, with a floor for those that hardly move and are not `felt`."""
    largest = min(1.0, (excursion / equilibrium.scale).max()) or 1.0
    floor = _MIN_SCALE * largest * equilibrium.scale
    return np.maximum(excursion, floor if felt is None else np.minimum(floor, felt))


def _whitening(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The matrix that turns and stretches the axes until the outline of the points is round."""
    mixing = np.diag(1 / np.ptp(points, axis=0))
    for _ in range(_WHITENING_PASSES):
        mixed = points @ mixing.T
        outline = np.array([mixed[np.argmax(mixed @ normal)] for normal in normals])
        variances, axes = linalg.eigh(np.atleast_2d(np.cov(outline.T)))
        deviations = np.sqrt(np.maximum(variances, _MIN_VARIANCE * variances.max()))
        mixing = (axes / deviations).T @ mixing
    return mixing


def _face_offsets(points: np.ndarray, normals: np.ndarray, margin: float) -> np.ndarray:
    """How far each face is from the fixed point. One that is near it gets a margin too."""
    heights = (points.dot(normal) for normal in normals)
    low, high = np.array([[height.min(), height.max()] for height in heights]).T
    return high + margin * np.maximum(high, (high - low) / 8)


def chart_around(
    equilibrium: Equilibrium,
    modes: Modes,
    modal: np.ndarray,
    excursion: np.ndarray,
    margin: float = MARGIN,
    felt: np.ndarray | None = None,
) -> Chart:
    """The chart whose region holds the rows of `modal`, W (x − x₀), and a margin around them.

    `excursion` is how far each state strays from the fixed point, and `felt` is the size at which
    it matters, if that is known.
    """
    scale = state_scale(equilibrium, excursion, felt)
    mode_sizes = np.abs(modes.real_right / scale[:, None]).max(axis=0)
    room = np.diag(_MIN_MODE_EXTENT / mode_sizes)
    points = np.vstack([modal.reshape(-1, modes.dimension), room, -room])
    normals = _face_normals(modes.dimension)
    mixing = _whitening(points, normals)
    offsets = _face_offsets(points @ mixing.T, normals, margin)

    # Scale each axis so that the bounding box is two wide.
    upper = offsets[normals.argmax(axis=0)]
    lower = -offsets[normals.argmin(axis=0)]
    half_width = (upper - lower) / 2
    centre = (upper + lower) / 2 / half_width
    region = Region(normals * half_width / offsets[:, None])
    return Chart(equilibrium, modes, scale, mixing / half_width[:, None], centre, region)
