"""The pieces of Wilson's two methods: the series x(ψ), and single trajectories backwards in time.

`romgen.tabulate(model, method=...)` runs either method over the whole manifold.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from romgen._isostables import PowerSeries, Resonance, Variables
from romgen._manifold import default_step, first_fast_eigenvalue, march, method_of, series_of
from romgen._model import Model, full_gradient, require_model
from surrogates._internal import ArgumentError, axis_labels, complex_array, real_array, warn_caller

__all__ = ["Resonance", "Series", "Trajectory", "backward", "series"]

_MAX_STEPS = 1_000_000  # more would run for hours, and suggests a slip in the unit of time


class Series:
    """The slow manifold as a power series in ψ and its conjugates. Make one with `series`.

    The series is `x = Σ_k coefficients[k] Π_j ψ_j ** exponents[k, j]`, where j runs over
    `eigenvalues`. A complex pair is one mode but two variables: its ψ and the conjugate of that.
    The attributes are read-only.

    Parameters
    ----------
    expansion : PowerSeries
        The solved series. It is internal, and `series` makes it.

    Examples
    --------
    >>> import romgen
    >>> expansion = romgen.paper.series(romgen.load_model("goodwin"), 4)
    >>> expansion
    <Series of order 4 in 2 variables>
    >>> expansion.coefficients.shape
    (15, 3)
    """

    def __init__(self, expansion: PowerSeries) -> None:
        if not isinstance(expansion, PowerSeries):
            raise ArgumentError("Make a Series with romgen.paper.series(model, order).")
        self._series = expansion

    @property
    def order(self) -> int:
        """int: The highest total degree."""
        return self._series.monomials.order

    @property
    def eigenvalues(self) -> np.ndarray:
        """ndarray of shape (dimension,): The slow eigenvalues, with both members of each pair."""
        return _read_only(self._series.variables.eigenvalues.astype(complex))

    @property
    def exponents(self) -> np.ndarray:
        """ndarray of shape (n_terms, dimension): Each term's powers, by rising total degree."""
        return _read_only(self._series.monomials.exponents.copy())

    @property
    def coefficients(self) -> np.ndarray:
        """ndarray of shape (n_terms, n_states): Complex. The first row is the fixed point."""
        equilibrium = self._series.equilibrium
        units = np.prod(self._series.variables.unit**self.exponents, axis=1)
        of_independent = equilibrium.scale[:, None] * self._series.x
        coefficients = (equilibrium.link_matrix @ of_independent / units).T + 0j
        coefficients[0] = equilibrium.expand(equilibrium.x)
        return _read_only(coefficients)

    @property
    def resonances(self) -> list[Resonance]:
        """list of Resonance: Those that the series meets, up to its order."""
        return list(self._series.resonances)

    def x(self, psi: Any) -> np.ndarray:
        """Evaluate the states on the manifold.

        Parameters
        ----------
        psi : array_like of shape (..., n_modes)
            One ψ for each mode, slowest first. That of a complex pair may be complex.

        Returns
        -------
        ndarray of shape (..., n_states)
            The truncated series. It is accurate only where its last terms are small.

        Raises
        ------
        RomgenError
            If `psi` has the wrong shape, is not finite, or is complex for a real mode.

        Examples
        --------
        >>> import romgen
        >>> expansion = romgen.paper.series(romgen.load_model("planar"), 4)
        >>> expansion.x([0.5]).round(4)
        array([ 0.5   , -0.4774])
        """
        equilibrium = self._series.equilibrium
        z, shape = _rows_of_z(psi, self._series.variables)
        offsets = (self._series.monomials.values(z) @ self._series.x.T).real
        states = equilibrium.expand(equilibrium.x + equilibrium.scale * offsets)
        return states.reshape(*shape, states.shape[1])

    def gradient(self, psi: Any) -> np.ndarray:
        """Evaluate I, the gradient of ψ by the states, on the manifold.

        Parameters
        ----------
        psi : array_like of shape (..., n_modes)
            As for `x`.

        Returns
        -------
        ndarray of shape (..., n_modes, n_states)
            Complex. Its series has one order less than that of `x`.

        Raises
        ------
        RomgenError
            As for `x`.

        Examples
        --------
        >>> import romgen
        >>> expansion = romgen.paper.series(romgen.load_model("planar"), 4)
        >>> abs(expansion.gradient([0.5])).round(4)
        array([[1., 0.]])
        """
        equilibrium = self._series.equilibrium
        variables = self._series.variables
        z, shape = _rows_of_z(psi, self._series.variables)
        coefficients = (variables.unit[:, None, None] * self._series.gradient)[variables.modes]
        by_scaled = np.tensordot(self._series.monomials.values(z), coefficients, (1, 2))
        gradient = full_gradient(equilibrium, by_scaled / equilibrium.scale + 0j)
        return gradient.reshape(*shape, *gradient.shape[1:])

    def __repr__(self) -> str:
        return f"<Series of order {self.order} in {len(self.eigenvalues)} variables>"


def series(model: Model, order: int, dimension: int | None = None) -> Series:
    """Expand the slow manifold as a power series x(ψ) about the fixed point.

    This is the parameterisation method for the spectral submanifold. The coefficients come from
    truncated power-series arithmetic through the right-hand side.

    Parameters
    ----------
    model : Model
        The full model.
    order : int
        The highest total degree: at most 200, 60, 24 or 14 in one to four dimensions, and at most
        10 for a right-hand side that cannot be traced.
    dimension : int, optional
        The number of slow eigenvalues, where a complex pair counts as two. By default the spectral
        gap decides.

    Returns
    -------
    Series
        The series of the states and of the gradient of ψ.

    Raises
    ------
    RomgenError
        If the order or the dimension is not possible, or the coefficients overflow.

    Warns
    -----
    RomgenWarning
        If the term of a resonance does not vanish, or the equations have a kink at the fixed point.

    Examples
    --------
    >>> import romgen
    >>> expansion = romgen.paper.series(romgen.load_model("planar"), 4)
    >>> abs(expansion.coefficients[:, 1]).round(4)
    array([0.    , 0.    , 2.2222, 0.    , 1.25  ])
    """
    require_model(model)
    return Series(series_of(model, order, dimension))


@dataclass(frozen=True)
class Trajectory:
    """One or more trajectories backwards in time, from `backward`.

    The leading axes are those of the starting `psi`. A trajectory holds NaN once it has ended.

    Attributes
    ----------
    t : ndarray of shape (n_times,)
        The times, falling from 0, until the last trajectory ends.
    x : ndarray of shape (..., n_times, n_states)
        The states.
    psi : ndarray of shape (..., n_times, n_modes)
        The method's own running value of ψ.
    defect : ndarray of shape (..., n_times)
        How far from the trajectory a point's forward flow lands, two time constants of the slowest
        fast mode later, over the trajectory's extent. It is zero for the first points, which have
        nothing to be compared with. It is also zero for the naive method, whose path is a true
        trajectory although it leaves the manifold.

    Examples
    --------
    >>> import romgen
    >>> path = romgen.paper.backward(romgen.load_model("planar"), [[0.01], [0.02]], 10, step=1)
    >>> path.x.shape, path.psi.shape, path.defect.shape
    ((2, 11, 2), (2, 11, 1), (2, 11))
    >>> round(path.reach, 3)
    0.033
    """

    t: np.ndarray
    x: np.ndarray
    psi: np.ndarray
    defect: np.ndarray

    @property
    def reach(self) -> float:
        """float: The largest modulus of ψ, over all the trajectories and modes."""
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
    """Follow the slow manifold backwards in time, away from the fixed point.

    Parameters
    ----------
    model : Model
        The full model.
    psi : array_like of shape (..., n_modes)
        Small values of ψ to start from, slowest mode first. Each row starts a trajectory.
    duration : float
        How far back to go, as a positive time.
    method : {"predictor-corrector", "asymptotic", "naive"}
        The first two are the paper's. The last integrates the model backwards, and so soon leaves
        the manifold.
    order : int, optional
        The order of the series, for the asymptotic method only. The default is 8.
    step : float, optional
        The time between samples, and between corrections. It is shortened to divide `duration`. The
        default is a thirtieth of a turn, or less if that would let ψ grow by over a tenth.
    dimension : int, optional
        The number of slow eigenvalues, where a complex pair counts as two. By default the spectral
        gap decides.
    max_defect : float, optional
        A trajectory ends before its `Trajectory.defect` passes this, which may be infinite. The
        default is 0.01 for the asymptotic method, and 0.5 otherwise.

    Returns
    -------
    Trajectory
        The samples. A trajectory also ends early if the method breaks down.

    Raises
    ------
    RomgenError
        If an argument is not valid, or the run would take over a million steps.

    Warns
    -----
    RomgenWarning
        If a trajectory ends at its start. The asymptotic method also warns as `series` does.

    Examples
    --------
    >>> import romgen
    >>> path = romgen.paper.backward(romgen.load_model("planar"), [0.1], 20, "asymptotic", order=4)
    >>> float(path.t[-1]), path.x[-1].round(3)
    (-20.0, array([ 0.272, -0.157]))
    """
    require_model(model)
    stepper = method_of(model, method, order, dimension)
    equilibrium = stepper.local.equilibrium
    z, shape = _rows_of_z(psi, stepper.local.variables)
    duration = _positive(duration, "duration")
    count = _step_count(duration, step, stepper.local.variables)
    if max_defect is None:
        max_defect = stepper.max_defect
    elif not (isinstance(max_defect, float | np.floating) and max_defect == np.inf):
        max_defect = _positive(max_defect, "max_defect")
    fast = first_fast_eigenvalue(model, stepper.dimension)
    path = march(stepper, z, duration / count, count, fast, max_defect)
    n_stepped = np.isfinite(path.defects[1:2]).sum()
    if n_stepped < len(z):
        warn_caller(
            f"{len(z) - n_stepped} of {len(z)} trajectories ended at their start, which may be off "
            "the manifold. Give a small psi that is not zero, or a shorter step."
        )

    def by_start(samples: np.ndarray) -> np.ndarray:
        """(n_times, n_starts, ...) as (*shape, n_times, ...)."""
        return samples.swapaxes(0, 1).reshape(*shape, len(samples), *samples.shape[2:])

    independent = equilibrium.x + equilibrium.scale * path.offsets
    states = equilibrium.expand(independent.reshape(-1, len(equilibrium.x)))
    return Trajectory(
        t=0 - path.times,  # negation would make the first time −0
        x=by_start(states.reshape(*path.defects.shape, -1)),
        psi=by_start(path.psi),
        defect=by_start(path.defects),
    )


def _read_only(array: np.ndarray) -> np.ndarray:
    """An edit to the array would not change the series, so it is refused."""
    array.flags.writeable = False
    return array


def _positive(value: Any, name: str) -> float:
    number = real_array(value, name)
    if number.ndim or isinstance(value, bool | np.bool_) or not number > 0:
        raise ArgumentError(f"{name} is {value!r}. Give one positive number.")
    return float(number)


def _step_count(duration: float, step: Any, variables: Variables) -> int:
    """How many equal steps, none longer than `step` but for rounding, make up `duration`."""
    longest = default_step(variables.eigenvalues) if step is None else _positive(step, "step")
    ratio = duration / longest
    if ratio > _MAX_STEPS:
        raise ArgumentError(f"That is {ratio:.3g} steps. Give a shorter duration or a longer step.")
    return max(1, int(np.ceil(ratio * (1 - 1e-12))))


def _rows_of_z(psi: Any, variables: Variables) -> tuple[np.ndarray, tuple[int, ...]]:
    """Rows of the series' variables z for a user's ψ, and the shape that the rows came in."""
    n_modes = len(variables.modes)
    values = complex_array(psi, "psi")
    if values.shape[-1:] != (n_modes,) or not values.size:
        raise ArgumentError(
            f"psi has shape {values.shape}. Give at least one point, with {n_modes} on the last "
            "axis: one value for each mode."
        )
    labels = axis_labels(psi).get(values.ndim - 1, ())
    if n_modes > 1 and any(isinstance(label, str) for label in labels):
        warn_caller(
            "psi is read by position, since modes have no names. Put the slowest mode first, and "
            "give it as a plain array."
        )
    is_real = variables.eigenvalues[variables.modes].imag == 0
    if values.imag[..., is_real].any():
        raise ArgumentError("psi is complex for a real mode. Give it a real value.")
    return variables.from_psi(values.reshape(-1, n_modes)), values.shape[:-1]
