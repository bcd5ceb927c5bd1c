"""The uncorrected model: interpolants of the table's nodes, exact at the fixed point."""

from dataclasses import replace

import numpy as np
import xarray

from romgen._fit.regressor import ChebyshevRegressor
from romgen._table import grid_names
from surrogates._internal import ChebyshevExpansion, Dynamics, IsostableMap, StateMap

# There is no gain in following the nodes far more closely than they follow the manifold.
_ACCURACY_PER_DEFECT = 30  # the manifold's defect over the tolerance of the interpolants
_ACCURACY_LIMITS = (3e-8, 3e-5)  # a finer one only raises the degree; a coarser one could show
_GAIN_SLACK = 5  # b(q) may be this much less accurate, since the correction is fitted on top of it
_STATE_SLACK = 10  # and the full state this much, since it does not enter the dynamics
_PROJECTION_TOLERANCE = 1e-4  # P(q) multiplies only small displacements from the manifold
_PSI_TOLERANCE = 1e-9  # ψ(q) is differentiated and inverted, which both lose digits
_PSI_DAMPING = 1e-16  # at rounding level, so that it does not limit that accuracy
_DAMPING = 1e-12  # keeps coefficients small where the region leaves its box empty
_NOISE = 1e-6  # a column this much smaller than the largest is not scaled up further
_MAX_SEEDS = 6000  # nodes that are stored as first guesses for inverting ψ(q)


class Nodes:
    """The nodes inside the table's region, as scattered samples."""

    def __init__(self, table: xarray.Dataset) -> None:
        self.table = table
        self.centre = table.centre.values
        axes = [table[name].values for name in grid_names(len(self.centre))]
        self._inside = np.isfinite(table.velocity.values[..., 0])
        self.q = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)[self._inside]
        accuracy = table.attrs["manifold_defect"] / _ACCURACY_PER_DEFECT
        self.accuracy = float(np.clip(accuracy, *_ACCURACY_LIMITS))
        self._origin = int(np.argmin(np.abs(self.q).sum(axis=1)))

    def values(self, *names: str) -> np.ndarray:
        """These variables side by side, one row a node."""
        blocks = [self.table[name].values[self._inside] for name in names]
        return np.hstack([block.reshape(len(self.q), -1) for block in blocks])

    def at_fixed_point(self, name: str) -> np.ndarray:
        """A variable at the fixed point."""
        index = tuple(np.argwhere(self._inside)[self._origin])
        return self.table[name].values[index].copy()

    def interpolant(
        self,
        values: np.ndarray,
        scale: np.ndarray | float,
        tolerance: float,
        slope: np.ndarray | None = None,
        damping: float = _DAMPING,
    ) -> ChebyshevExpansion:
        """Fit values / scale to an rms error of `tolerance`, exactly at the fixed point.

        With a `slope`, the result is the change from the fixed point, and has that slope there.
        """
        constant = values[self._origin]
        d = len(self.centre)
        linear_part = 0 if slope is None else self.q @ slope
        remainder = (values - constant - linear_part) / scale
        size = max(float(np.sqrt(np.mean(remainder**2))), 1e-300)
        regressor = ChebyshevRegressor(
            tolerance=tolerance / size,
            domain=(self.centre - 1, self.centre + 1),
            vanishing=1 if slope is None else 2,
            damping=damping,
        )
        regressor.fit(self.q, remainder)
        coefficients = (regressor.coefficients_.T * scale).T.copy()
        if slope is None:
            coefficients[:, 0] = constant
        else:
            coefficients[:, 1 : 1 + d] += slope.T
        return ChebyshevExpansion.of_chart(self.centre, regressor.degree_, coefficients)


def _largest(values: np.ndarray) -> np.ndarray:
    """The size of each column, counting rounding noise as nothing."""
    sizes = np.abs(values).max(axis=0)
    return np.maximum(sizes, _NOISE * sizes.max()) if sizes.any() else np.ones_like(sizes)


def plain_dynamics(nodes: Nodes, input_scale: np.ndarray) -> Dynamics:
    """dq/dt = f(q) + b(q) w and y = X(q): the paper's equation, in the reduced coordinates."""
    table = nodes.table
    d = len(nodes.centre)
    m = len(input_scale)
    velocity = nodes.values("velocity")
    drift = nodes.interpolant(
        velocity, _largest(velocity), nodes.accuracy, table.velocity_slope.values
    )
    scaled_gain = nodes.values("gain") * np.tile(input_scale, d)
    gain = nodes.interpolant(scaled_gain, _largest(scaled_gain).max(), _GAIN_SLACK * nodes.accuracy)
    by_input = gain.coefficients.reshape(d, -1)
    constant_then_inputs = np.eye(m + 1, m, -1, dtype=np.int64)  # the monomials 1, w₁, w₂, …
    flow = ChebyshevExpansion(
        centre=nodes.centre,
        monomials=constant_then_inputs,
        degrees=np.array([drift.degrees[0], *[gain.degrees[0]] * m]),
        coefficients=np.hstack([drift.coefficients, by_input]),
    )
    outputs = nodes.interpolant(
        nodes.values("y"), table.output_scale.values, nodes.accuracy, table.y_slope.values
    )
    readout = replace(outputs, monomials=np.zeros((1, m), dtype=np.int64))
    return Dynamics(flow, readout, np.zeros((0, 0)), np.zeros((0, m)))


def isostable_interpolant(nodes: Nodes) -> IsostableMap:
    """ψ(q). Its slope gives i(ψ) and it is inverted, so it is fitted closely, with no damping."""
    table = nodes.table
    psi = nodes.values("psi_re", "psi_im")
    slope = np.hstack([table.psi_slope_re.values, table.psi_slope_im.values])
    part_sizes = np.abs(psi).max(axis=0).reshape(2, -1)  # real parts, then imaginary parts
    sizes = np.tile(part_sizes.max(axis=0), 2)
    chosen = np.random.default_rng(0).permutation(len(nodes.q))[:_MAX_SEEDS]
    return IsostableMap(
        nodes.interpolant(psi, sizes, _PSI_TOLERANCE, slope, damping=_PSI_DAMPING),
        nodes.q[np.sort(chosen)],
        float(table.attrs["psi_error"]),
    )


def state_map_interpolants(nodes: Nodes) -> StateMap:
    """X(q) for every state, and P(q)."""
    table = nodes.table
    scale = table.state_scale.values
    manifold = nodes.interpolant(
        nodes.values("x"), scale, _STATE_SLACK * nodes.accuracy, table.x_slope.values
    )
    projection = nodes.values("projection")
    weights = np.tile(scale, len(nodes.centre))
    size = np.abs(projection * weights).max() / weights
    fibres = nodes.interpolant(projection, size, _PROJECTION_TOLERANCE)
    return StateMap(nodes.at_fixed_point("x"), manifold, fibres)
