"""The table's runs and linear response, in the few output components that they span."""

from dataclasses import dataclass, replace

import numpy as np
import xarray

from romgen._numerics import leading_rows, triangle_of
from surrogates._internal import ChebyshevExpansion

_FEW_OUTPUTS = 64
_BALANCE = 0.25  # the weight of each output's own relative error, against the pooled error


@dataclass(frozen=True)
class Outputs:
    """y − y₀ = components @ basis. Lengths are taken after multiplying components by a metric."""

    basis: np.ndarray  # (component, output)
    dual: np.ndarray  # (output, component)
    pooled: np.ndarray  # the metric of the NRMSE, in which large outputs dominate
    balanced: np.ndarray  # a metric that also minds the small outputs

    def reduce(self, expansion: ChebyshevExpansion) -> ChebyshevExpansion:
        """A readout in components."""
        return replace(expansion, coefficients=self.dual.T @ expansion.coefficients)


@dataclass(frozen=True)
class Records:
    """Runs of the full model. Inputs are scaled; `w` is taken just before any jump."""

    t: np.ndarray  # (time,)
    pieces: np.ndarray  # (run, time - 1, 4, input)
    q: np.ndarray  # (run, time, axis)
    velocity: np.ndarray  # (run, time, axis)
    y: np.ndarray  # (run, time, component)

    @property
    def w(self) -> np.ndarray:
        """(run, time, input)."""
        return np.pad(self.pieces.sum(axis=2), ((0, 0), (1, 0), (0, 0)))

    @property
    def shares(self) -> np.ndarray:
        """The part of a run's duration that each sample stands for: (time,)."""
        return np.diff(self.t, prepend=self.t[0]) / (self.t[-1] - self.t[0])

    def rms(self, values: np.ndarray) -> np.ndarray:
        """The root mean square over time of vectors (..., time, component)."""
        return np.sqrt((values**2).sum(axis=-1) @ self.shares)

    def spreads(self, metric: np.ndarray) -> np.ndarray:
        """The rms of each run's outputs about their mean: the NRMSE's denominator."""
        return self.rms((self.y - (self.shares @ self.y)[:, None]) @ metric)


def output_space(table: xarray.Dataset, manifold: ChebyshevExpansion) -> Outputs:
    """Components that hold the runs, the manifold and the linear response."""
    scale = table.output_scale.values
    span = np.eye(len(scale)) if len(scale) <= _FEW_OUTPUTS else None
    if span is None:
        fast = np.concatenate([table.fast_output_re.values, table.fast_output_im.values])
        blocks = table.output_basis.values, manifold.coefficients.T, fast.swapaxes(1, 2)
        rows = [block.reshape(-1, len(scale)) / scale for block in blocks]
        stacked = np.vstack([row / max(np.linalg.norm(row), 1e-300) for row in rows])
        span = leading_rows(stacked, _FEW_OUTPUTS, 1e-6)
    basis = span * scale
    weights = np.sqrt(1 / np.sum(scale**2) + _BALANCE / len(scale) / scale**2)
    pooled, balanced = (triangle_of((basis * weight).T).T for weight in (1.0, weights))
    return Outputs(basis, span.T / scale[:, None], pooled, balanced)


def records(table: xarray.Dataset, role: int, outputs: Outputs, input_scale: np.ndarray) -> Records:
    """The runs that have this role."""
    chosen = table.run_role.values == role
    return Records(
        table.time.values,
        table.run_u.values[chosen] / input_scale,
        table.run_q.values[chosen],
        table.run_velocity.values[chosen],
        table.run_y.values[chosen] @ (table.output_basis.values @ outputs.dual),
    )
