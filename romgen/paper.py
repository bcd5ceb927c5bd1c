"""The pieces of Wilson's two methods: the series x(ψ), and single trajectories backwards in time.

`romgen.tabulate(model, method=...)` runs either method over the whole manifold.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._isostables import PowerSeries, Resonance, Variables
from romgen._manifold import default_step, first_fast_eigenvalue, march, method_of, series_of
from romgen._model import Model, full_gradient, require_model
from surrogates._internal import ArgumentError, real_array

__all__ = ["Resonance", "Series", "Trajectory", "backward", "series"]

_MAX_STEPS = 1_000_000


class Series:
    """The slow manifold as a power series in ψ and its conjugates. Make one with `series`.

    x = Σ coefficients[k] Π ψ_j ^ exponents[k, j], where j runs over `eigenvalues`: all the slow
    ones, so that a pair has two columns. `resonances` are those met up to `order`.
    """

    def __init__(self, expansion: PowerSeries) -> None:
        self._expansion = expansion
        equilibrium = expansion.equilibrium
        variables = expansion.variables
        self.order = expansion.monomials.order
        self.eigenvalues = variables.rates.astype(complex)
        self.exponents = expansion.monomials.exponents.copy()
        self.resonances = list(expansion.resonances)
        units = np.prod(variables.unit**self.exponents, axis=1)
        self.coefficients = (
            equilibrium.link_matrix @ (equilibrium.scale[:, None] * expansion.x) / units
        ).T + 0j
        self.coefficients[0] = equilibrium.expand(equilibrium.x)

    def x(self, psi: Any) -> np.ndarray:
        """The states for ψ of shape (..., n_modes): (..., n_states)."""
        expansion = self._expansion
        equilibrium = self._expansion.equilibrium
        z, shape = _rows(psi, expansion.variables)
        offsets = (expansion.monomials.values(z) @ expansion.x.T).real
        return equilibrium.expand(equilibrium.x + equilibrium.scale * offsets).reshape(
            *shape, len(equilibrium.offset)
        )

    def gradient(self, psi: Any) -> np.ndarray:
        """I there, to one order less: (..., n_modes, n_states)."""
        expansion = self._expansion
        variables = self._expansion.variables
        z, shape = _rows(psi, variables)
        terms = (variables.unit[:, None, None] * expansion.gradient)[variables.modes]
        values = (
            np.tensordot(expansion.monomials.values(z), terms, (1, 2)) / expansion.equilibrium.scale
        )
        values = full_gradient(expansion.equilibrium, values + 0j)
        return values.reshape(*shape, *values.shape[1:])

    def __repr__(self) -> str:
        return f"<Series of order {self.order} in {len(self.eigenvalues)} variables>"


def series(model: Model, order: int, dimension: int | None = None) -> Series:
    """x(ψ) to this order, by truncated power-series arithmetic through the right-hand side.

    Warns of a resonance whose term does not vanish, and of equations with a kink at rest.
    """
    require_model(model)
    return Series(series_of(model, order, dimension))


@dataclass(frozen=True)
class Trajectory:
    """One or more trajectories backwards in time. Each holds NaN once it has ended.

    `psi` is the method's own running value. `defect` is how far from the trajectory a point's
    forward flow lands, two time constants of the slowest fast mode later, over the trajectory's
    extent. It is zero for the first points, which have nothing to be compared with, and for the
    naive method, whose path is a true trajectory although it leaves the manifold.
    """

    t: np.ndarray  # (n_times,), falling from 0
    x: np.ndarray  # (..., n_times, n_states)
    psi: np.ndarray  # (..., n_times, n_modes)
    defect: np.ndarray  # (..., n_times)

    @property
    def reach(self) -> float:
        """The largest |ψ|."""
        return float(np.nanmax(np.abs(self.psi)))


def backward(
    model: Model,
    psi: Any,
    duration: float,
    method: str = "predictor-corrector",
    *,
    order: int | None = None,
    step: float | None = None,
    dimension: int | None = None,
    max_defect: float | None = None,
) -> Trajectory:
    """Follow the slow manifold backwards from small ψ, of shape (..., n_modes), for `duration`.

    `method` may also be "asymptotic", with an `order`, or "naive", which integrates -F. `step` is
    the time between samples, and between corrections. A trajectory ends early if it breaks down
    or its defect passes `max_defect`: by default 0.01 for the expansion and 0.5 otherwise.
    """
    require_model(model)
    stepper = method_of(model, method, order, dimension)
    equilibrium = stepper.local.equilibrium
    variables = stepper.local.variables
    z, shape = _rows(psi, variables)
    duration = _positive(duration, "duration")
    step = default_step(variables.rates) if step is None else _positive(step, "step")
    if duration / step > _MAX_STEPS:
        raise ArgumentError(f"That is {duration / step:.3g} steps. Give a shorter duration.")
    count = int(np.ceil(duration / step * (1 - 1e-12)))
    limit = stepper.limit if max_defect is None else max_defect
    limit = limit if limit == np.inf else _positive(limit, "max_defect")
    fast = first_fast_eigenvalue(model, stepper.dimension)
    path = march(stepper, z, duration / count, count, fast, limit)
    states = equilibrium.expand(
        (equilibrium.x + equilibrium.scale * path.offsets).reshape(-1, len(equilibrium.x))
    )
    columns = states.reshape(*path.defects.shape, -1), path.psi, path.defects
    x, values, defects = (
        column.swapaxes(0, 1).reshape(*shape, len(column), *column.shape[2:]) for column in columns
    )
    return Trajectory(0 - path.times, x, values, defects)


def _positive(value: Any, name: str) -> float:
    number = real_array(value, name)
    if number.ndim or not number > 0:
        raise ArgumentError(f"{name} is {value!r}. Give one positive number.")
    return float(number)


def _rows(psi: Any, variables: Variables) -> tuple[np.ndarray, tuple[int, ...]]:
    """Rows of z, and the shape that they came in."""
    count = len(variables.modes)
    try:
        values = np.asarray(psi, dtype=complex)
    except (TypeError, ValueError):
        raise ArgumentError(f"psi is {psi!r}. Give an array of numbers.") from None
    if values.shape[-1:] != (count,) or not values.size or not np.isfinite(values).all():
        raise ArgumentError(
            f"psi has shape {values.shape}. Give finite values, with {count} on the last axis: "
            "one for each mode."
        )
    if values.imag[..., variables.rates[variables.modes].imag == 0].any():
        raise ArgumentError("psi is complex for a real mode. Give it a real value.")
    return variables.from_psi(values.reshape(-1, count)), values.shape[:-1]
