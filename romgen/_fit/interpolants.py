"""The plain surrogate: interpolants of the table's nodes, exact at the fixed point."""

from dataclasses import replace

import numpy as np
import xarray

from romgen._fit.regressor import ChebyshevRegressor
from romgen._table import grid_names
from surrogates._internal import ChebyshevExpansion, Dynamics, IsostableMap, StateMap

_MAX_SEEDS = 6000


class Nodes:
    """The nodes inside the table's region, as scattered samples."""

    def __init__(self, table: xarray.Dataset) -> None:
        self.table = table
        self.centre = table.centre.values
        axes = [table[name].values for name in grid_names(len(self.centre))]
        self._inside = np.isfinite(table.velocity.values[..., 0])
        self.q = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)[self._inside]
        # There is no gain in following the nodes far more closely than they follow the manifold.
        self.accuracy = float(np.clip(table.attrs["manifold_defect"] / 30, 3e-8, 3e-5))
        self._origin = int(np.argmin(np.abs(self.q).sum(axis=1)))

    def values(self, *names: str) -> np.ndarray:
        """These variables side by side, one row a node."""
        blocks = [self.table[name].values[self._inside] for name in names]
        return np.hstack([block.reshape(len(self.q), -1) for block in blocks])

    def at_rest(self, name: str) -> np.ndarray:
        """A variable at the fixed point."""
        index = tuple(np.argwhere(self._inside)[self._origin])
        return self.table[name].values[index].copy()

    def interpolant(
        self,
        values: np.ndarray,
        scale: np.ndarray | float,
        tolerance: float,
        slope: np.ndarray | None = None,
        damping: float = 1e-12,
    ) -> ChebyshevExpansion:
        """Fit values / scale to `tolerance`. With a `slope`, the value at rest is taken away."""
        constant = values[self._origin]
        d = len(self.centre)
        remainder = (values - constant - (0 if slope is None else self.q @ slope)) / scale
        size = max(float(np.sqrt(np.mean(remainder**2))), 1e-300)
        domain = self.centre - 1, self.centre + 1
        regressor = ChebyshevRegressor(tolerance / size, domain, 1 if slope is None else 2, damping)
        expansion = regressor.fit(self.q, remainder)._expansion
        coefficients = (expansion.coefficients.T * scale).T.copy()
        if slope is None:
            coefficients[:, 0] = constant
        else:
            coefficients[:, 1 : 1 + d] += slope.T
        return replace(expansion, centre=self.centre, coefficients=coefficients)


def _largest(values: np.ndarray) -> np.ndarray:
    """The size of each column, counting rounding noise as nothing."""
    sizes = np.abs(values).max(axis=0)
    return np.maximum(sizes, 1e-6 * sizes.max()) if sizes.any() else sizes + 1


def plain_dynamics(nodes: Nodes, input_scale: np.ndarray) -> Dynamics:
    """dq/dt = f(q) + b(q) w and y = X(q): the paper's equation, written on the chart."""
    table = nodes.table
    d = len(nodes.centre)
    m = len(input_scale)
    velocity = nodes.values("velocity")
    drift = nodes.interpolant(
        velocity, _largest(velocity), nodes.accuracy, table.velocity_slope.values
    )
    push = nodes.values("gain") * np.tile(input_scale, d)
    gain = nodes.interpolant(push, _largest(push).max(), 5 * nodes.accuracy)
    by_input = gain.coefficients.reshape(d, -1)
    flow = ChebyshevExpansion(
        nodes.centre,
        np.eye(m + 1, m, -1, dtype=np.int64),
        np.array([drift.degrees[0], *[gain.degrees[0]] * m]),
        np.hstack([drift.coefficients, by_input]),
    )
    shape = nodes.interpolant(
        nodes.values("y"), table.output_scale.values, nodes.accuracy, table.y_slope.values
    )
    readout = replace(shape, monomials=np.zeros((1, m), dtype=np.int64))
    return Dynamics(flow, readout, np.zeros((0, 0)), np.zeros((0, m)))


def isostable_interpolant(nodes: Nodes) -> IsostableMap:
    """ψ(q). Its slope gives i(ψ) and it is inverted, so it is fitted closely, with no damping."""
    table = nodes.table
    psi = nodes.values("psi_re", "psi_im")
    slope = np.hstack([table.psi_slope_re.values, table.psi_slope_im.values])
    sizes = np.tile(np.abs(psi).max(axis=0).reshape(2, -1).max(axis=0), 2)
    chosen = np.random.default_rng(0).permutation(len(nodes.q))[:_MAX_SEEDS]
    return IsostableMap(
        nodes.interpolant(psi, sizes, 1e-9, slope, damping=1e-16),
        nodes.q[np.sort(chosen)],
        float(table.attrs["psi_error"]),
    )


def state_map_interpolants(nodes: Nodes) -> StateMap:
    """X(q) for every state, and P(q)."""
    table = nodes.table
    scale = nodes.table.state_scale.values
    manifold = nodes.interpolant(
        nodes.values("x"), scale, 10 * nodes.accuracy, table.x_slope.values
    )
    projection = nodes.values("projection")
    weights = np.tile(scale, len(nodes.centre))
    size = np.abs(projection * weights).max() / weights
    return StateMap(nodes.at_rest("x"), manifold, nodes.interpolant(projection, size, 1e-4))
