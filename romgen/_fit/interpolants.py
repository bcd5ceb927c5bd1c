"""The uncorrected model: interpolants of the table's nodes, exact at the fixed point."""

from dataclasses import replace

import numpy as np
import xarray

from romgen._fit.regressor import ChebyshevRegressor
from romgen._numerics import least_damping_ratio
from romgen._table import grid_names, inside_region, psi_series
from surrogates._internal import (
    ChebyshevExpansion,
    ConservationLaws,
    Dynamics,
    IsostableMap,
    LagMap,
    Polynomial,
    StateMap,
    merged_terms,
)

# There is no gain in following the nodes far more closely than they follow the manifold.
_ACCURACY_PER_DEFECT = 30  # the manifold's defect over the tolerance of the interpolants
_ACCURACY_LIMITS = (3e-8, 3e-5)  # a finer one only raises the degree; a coarser one could show
_MANIFOLD_SLACK = 0.5  # times the square of the accuracy
_DAMPING_SLACK = 0.5  # times the accuracy and the damping ratio, since a resonance magnifies errors
_ROUNDING = 1e-6  # of the tolerance: a constant or linear term this small is taken as zero
_GAIN_SLACK = 5  # b(q) may be this much less accurate, since the correction is fitted on top of it
_STATE_SLACK = 10  # and the full state this much, since it does not enter the dynamics
_PROJECTION_TOLERANCE = 1e-4  # P(q) multiplies only small displacements from the manifold
_SHIFT_TOLERANCE = 1e-4  # likewise for the lags' effect on ψ
_PSI_TOLERANCE = 1e-9  # ψ(q) is differentiated and inverted, which both lose digits
_PSI_DAMPING = 1e-16  # at rounding level, so that it does not limit that accuracy
_SAME_PSI = 1e-6  # a series that is this near to the nodes differs from them by rounding
_DAMPING = 1e-12  # keeps coefficients small where the region leaves its box empty
_NOISE = 1e-6  # a column this much smaller than the largest is not scaled up further
_MAX_SEEDS = 6000  # nodes that are stored as first guesses for inverting ψ(q)


class Nodes:
    """The nodes inside the table's region, as scattered samples."""

    def __init__(self, table: xarray.Dataset) -> None:
        self.table = table
        self.centre = table.centre.values
        axes = [table[name].values for name in grid_names(len(self.centre))]
        self._inside = inside_region(table)
        self.q = np.zeros((1, 0))  # in dimension 0 the one node is the fixed point
        if axes:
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
        return np.array(self.table[name].values[index])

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
        return ChebyshevExpansion(self.centre, regressor.degree_, coefficients)


def _largest(values: np.ndarray) -> np.ndarray:
    """The size of each column, counting rounding noise as nothing."""
    sizes = np.abs(values).max(axis=0)
    return np.maximum(sizes, _NOISE * sizes.max()) if sizes.any() else np.ones_like(sizes)


def _sparse(expansion: ChebyshevExpansion, allowance: np.ndarray, factor: np.ndarray) -> Polynomial:
    """The expansion times a power of the inputs, less its smallest terms.

    Those of each value add up to no more than its allowance. Value and slope at zero are kept.
    """
    dense = Polynomial.of_expansion(expansion, ())
    d = len(expansion.centre)
    coefficients = dense.coefficients.copy()
    nonlinear = coefficients[:, 1 + d :]
    order = np.argsort(np.abs(nonlinear), axis=1)
    ordered = np.take_along_axis(nonlinear, order, axis=1)
    negligible = np.sqrt(np.cumsum(ordered**2, axis=1)) <= allowance[:, None]
    np.put_along_axis(nonlinear, order, np.where(negligible, 0, ordered), axis=1)
    lost = dense.slopes_at_zero() - replace(dense, coefficients=coefficients).slopes_at_zero()
    coefficients[:, 1 : 1 + d] += lost
    lowest = coefficients[:, : 1 + d]
    lowest[np.abs(lowest) < _ROUNDING * allowance[:, None]] = 0
    return Polynomial.of_expansion(replace(expansion, coefficients=coefficients), factor.tolist())


def plain_dynamics(nodes: Nodes, input_scale: np.ndarray, accuracy: float) -> Dynamics:
    """dq/dt = f(q) + b(q) w and y = X(q): the paper's equation, in the reduced coordinates.

    The manifold is held to the square of the accuracy, so that it is exact for the user's purpose.
    """
    table = nodes.table
    d = len(nodes.centre)
    m = len(input_scale)
    if not d:
        no_terms = np.zeros((0, m), dtype=np.int64)
        readout = Polynomial(nodes.centre, no_terms, np.zeros((table.sizes["output"], 0)))
        return Dynamics(Polynomial(nodes.centre, no_terms, np.zeros((0, 0))), readout)
    tolerance = max(nodes.accuracy, _MANIFOLD_SLACK * accuracy**2)
    damping_ratio = least_damping_ratio(
        table.eigenvalue_re.values + 1j * table.eigenvalue_im.values
    )
    tolerance = min(tolerance, _DAMPING_SLACK * accuracy * damping_ratio)
    unforced = np.zeros(m, dtype=np.int64)

    velocity = nodes.values("velocity")
    speeds = _largest(velocity)
    drift = nodes.interpolant(velocity, speeds, tolerance, table.velocity_slope.values)
    parts = [_sparse(drift, tolerance * speeds / 2, unforced)]
    scaled_gain = nodes.values("gain") * np.tile(input_scale, d)
    size = _largest(scaled_gain).max()
    gain = nodes.interpolant(scaled_gain, size, _GAIN_SLACK * tolerance)
    for k, factor in enumerate(np.eye(m, dtype=np.int64)):
        of_input = replace(gain, coefficients=gain.coefficients[k::m])
        parts.append(_sparse(of_input, np.full(d, tolerance * size), factor))
    scale = table.output_scale.values
    outputs = nodes.interpolant(nodes.values("y"), scale, tolerance, table.y_slope.values)
    readout = _sparse(outputs, tolerance * scale / 2, unforced)
    return Dynamics(merged_terms(parts), merged_terms([readout]))


def _psi(nodes: Nodes) -> ChebyshevExpansion:
    """The table's own series if it still gives the nodes, and else a close fit with no damping."""
    table = nodes.table
    psi = nodes.values("psi_re", "psi_im")
    part_sizes = np.abs(psi).max(axis=0).reshape(2, -1)  # real parts, then imaginary parts
    sizes = np.tile(part_sizes.max(axis=0), 2)
    series = psi_series(table)
    if series is not None and (np.abs(series(nodes.q) - psi) <= _SAME_PSI * sizes).all():
        return series
    slope = np.hstack([table.psi_slope_re.values, table.psi_slope_im.values])
    return nodes.interpolant(psi, sizes, _PSI_TOLERANCE, slope, damping=_PSI_DAMPING)


def isostable_map(nodes: Nodes, lags: LagMap | None) -> IsostableMap:
    """ψ(q), with the lags' effect on it."""
    table = nodes.table
    chosen = np.random.default_rng(0).permutation(len(nodes.q))[:_MAX_SEEDS]
    shift = None
    if lags is not None and len(lags.directions):
        shifts = (table.projection.values @ lags.directions.T)[inside_region(table)]
        shift = nodes.interpolant(shifts.reshape(len(nodes.q), -1), 1.0, _SHIFT_TOLERANCE)
    seeds = nodes.q[np.sort(chosen)]
    return IsostableMap(_psi(nodes), seeds, float(table.attrs["psi_error"]), shift)


def state_map_of(nodes: Nodes, lags: LagMap | None) -> StateMap:
    """X(q) for every state, P(q), the lags and the conservation laws."""
    table = nodes.table
    scale = table.state_scale.values
    laws = None
    if table.attrs["has_states"]:
        rows, columns = table.law_entry.values.T.astype(np.int64)
        laws = ConservationLaws(rows, columns, table.law_weight.values)
    names = tuple(map(str, table.state.values))
    state_map = StateMap(nodes.at_fixed_point("x"), scale, lags=lags, state_names=names, laws=laws)
    if not len(nodes.centre):
        return state_map
    manifold = nodes.interpolant(
        nodes.values("x"), scale, _STATE_SLACK * nodes.accuracy, table.x_slope.values
    )
    projection = nodes.values("projection")
    weights = np.tile(scale, len(nodes.centre))
    size = np.abs(projection * weights).max() / weights
    fibres = nodes.interpolant(projection, size, _PROJECTION_TOLERANCE)
    return replace(state_map, manifold=manifold, projection=fibres)
