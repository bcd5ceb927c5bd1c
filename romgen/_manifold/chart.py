"""The chart q = W (x − x₀) on the slow manifold, and the region of it that is needed."""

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

MARGIN = 0.15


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
        """J₀, the scaled Jacobian at the fixed point."""
        pattern = self.equilibrium.equations.pattern
        origin = np.zeros((1, len(self.scale)))
        entries = self.jacobian_entries(origin)[0]
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def linear_flow(self) -> np.ndarray:
        """W J₀ V. Built from the eigenvalues where it can be, since a stiff J₀ rounds badly."""
        modes = self.modes
        product = self.left @ (self.jacobian @ self.right)
        moved = modes.eigenvalues[:, None] * self.linear_psi
        exact = self.mixing @ np.vstack([moved.real, moved[modes.paired].imag])
        return exact if np.abs(exact - product).max() < 1e-3 * np.abs(exact).max() else product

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
        """The row and the column of each entry of the Jacobian."""
        pattern = self.equilibrium.equations.pattern
        return pattern.indices, np.repeat(np.arange(len(self.scale)), np.diff(pattern.indptr))

    @cached_property
    def _factors(self) -> "sparse.linalg.SuperLU":
        return splu(self.jacobian)

    def states(self, xi: np.ndarray) -> np.ndarray:
        """x for rows of ξ."""
        return self.equilibrium.x + xi * self.scale

    def rhs(self, xi: np.ndarray) -> np.ndarray:
        """dξ/dt under the nominal input."""
        return self.equilibrium.equations.rhs(self.states(xi), self.equilibrium.u) / self.scale

    def jacobian_entries(self, xi: np.ndarray) -> np.ndarray:
        """The entries of the scaled Jacobian at each row of ξ."""
        rows, columns = self.entry_positions
        entries = self.equilibrium.equations.jacobian_entries(self.states(xi), self.equilibrium.u)
        entries *= self.scale[columns] / self.scale[rows]
        return entries

    def fast_part(self, vectors: np.ndarray) -> np.ndarray:
        """Rows less their slow part: (1 − V W) v."""
        return vectors - (vectors @ self.left.T) @ self.right.T

    def solve_fast(self, vectors: np.ndarray) -> np.ndarray:
        """(1 − V W) J₀⁻¹ v for each row v."""
        return self.fast_part(self._factors.solve(vectors.T).T)

    def solve_fast_left(self, covectors: np.ndarray) -> np.ndarray:
        """k (1 − V W) J₀⁻¹ for each row k."""
        fast = covectors - (covectors @ self.right) @ self.left
        solved = self._factors.solve(fast.T, trans="T").T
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
        radius = Region(normals / (1 - normals @ middle)[:, None]).level(spokes)
        return middle + spokes * (np.sin(np.pi / 2 * radius) / radius)[:, None]


def _directions(dimension: int) -> np.ndarray:
    """Unit normals for the region's faces, with the axes among them."""
    if dimension == 2:
        angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    reach = 2 if dimension == 3 else 1
    lattice = itertools.product(range(-reach, reach + 1), repeat=dimension)
    vectors = np.array([point for point in lattice if np.gcd.reduce(point) == 1])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def chart_around(
    equilibrium: Equilibrium,
    modes: Modes,
    modal: np.ndarray,
    excursion: np.ndarray,
    margin: float = MARGIN,
) -> Chart:
    """The chart whose region holds the rows of `modal`, W (x − x₀), and a margin around them.

    `excursion` is how far each state strays from the fixed point.
    """
    floor = 1e-4 * (min(1.0, (excursion / equilibrium.scale).max()) or 1.0) * equilibrium.scale
    scale = np.maximum(excursion, floor)
    # A mode that the input hardly moves still gets a little room.
    room = np.diag(0.01 / np.abs(modes.real_right / scale[:, None]).max(axis=0))
    cloud = np.vstack([modal.reshape(-1, modes.dimension), room, -room])
    widths = np.ptp(cloud, axis=0)
    directions = _directions(len(widths))
    mixing = np.diag(1 / widths)
    for _ in range(3):  # turn and stretch the axes until the cloud's outline is round
        mixed = cloud @ mixing.T
        outline = np.array([mixed[np.argmax(mixed @ direction)] for direction in directions])
        variances, axes = linalg.eigh(np.atleast_2d(np.cov(outline.T)))
        mixing = (axes / np.sqrt(np.maximum(variances, 1e-6 * variances.max()))).T @ mixing
    mixed = cloud @ mixing.T
    low, high = np.array([[np.min(h), np.max(h)] for h in map(mixed.dot, directions)]).T
    offsets = high + margin * np.maximum(high, (high - low) / 8)
    upper = offsets[directions.argmax(axis=0)]
    lower = -offsets[directions.argmin(axis=0)]
    half = (upper - lower) / 2
    region = Region(directions * half / offsets[:, None])
    return Chart(
        equilibrium, modes, scale, mixing / half[:, None], (upper + lower) / 2 / half, region
    )
