"""The isostable coordinates of any state in the basin of the fixed point, and their gradients."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import splu

from romgen._equilibrium import Equilibrium, slow_modes
from romgen._isostables import IsostableValues, PowerSeries, isostables, local_series
from romgen._model.definition import Definition
from romgen._model.model import (
    Model,
    definition_of,
    equations_of,
    equilibrium_of,
    require_model,
    spectrum_of,
)
from surrogates import RomgenError
from surrogates._internal import ArgumentError, labelled_array, warn_caller

_MAX_ERROR = 1e-4  # of ψ, relative to its size: a larger one could show beside a surrogate's
_TOTALS_TOLERANCE = 1e-6  # on a conserved total, so that a solver's rounded output is accepted
_SERIES: WeakKeyDictionary[Definition, dict[int, PowerSeries]] = WeakKeyDictionary()


def isostable(model: Model, x: Any, dimension: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Find the isostable coordinates ψ of the slow modes, and their gradient I, at any states.

    Each ψ is a principal Koopman eigenfunction. Without input, dψ/dt = λψ throughout the basin of
    the fixed point x₀, and near it ψ = wᵀ(x − x₀), where w is the left eigenvector.

    Parameters
    ----------
    model : Model
        The full model.
    x : array_like of shape (..., n_states)
        States in the basin, in the order of `model.state_names`. A dictionary, or a pandas or
        xarray object, that is labelled with the states' names is matched by name. With conservation
        laws, each state must have the model's own totals.
    dimension : int, optional
        The number of slow eigenvalues, where a complex pair counts as two but is one mode. By
        default the spectral gap decides.

    Returns
    -------
    psi : ndarray of shape (..., n_modes)
        Complex, with the slowest mode first.
    gradient : ndarray of shape (..., n_modes, n_states)
        Complex, with the states in the model's order. With conservation laws it is the gradient
        along the states that keep the totals.

    Raises
    ------
    RomgenError
        If an argument is not valid, a state lies outside the basin, or ψ or I is not finite there.
        Also if the fixed point lies on a line of equilibria.

    Warns
    -----
    RomgenWarning
        If ψ cannot be found to 1e-4 of its size, or holds a logarithm.

    Notes
    -----
    Where one slow eigenvalue is a sum of others, as in λ₂ = 2λ₁, ψ₂ is not unique. It is fixed by
    leaving v₂ψ₁² out of x(ψ), and in general it then holds a term in `ψ₁² log|ψ₁|`.

    Examples
    --------
    >>> import romgen
    >>> model = romgen.load_model("planar")
    >>> psi, gradient = romgen.isostable(model, [1.5, 3.0], dimension=2)
    >>> psi.real.round(4)
    array([1.5   , 1.6719])
    >>> gradient[1].real.round(3)
    array([-10.208,   1.   ])
    """
    psi, gradient, shape = _evaluate(model, x, dimension, with_gradient=True)
    gradient = full_gradient(equilibrium_of(model), gradient)
    return psi.reshape(*shape, psi.shape[1]), gradient.reshape(*shape, *gradient.shape[1:])


def isostable_values(model: Model, x: Any, dimension: int | None = None) -> np.ndarray:
    """ψ alone, at about a third of the cost."""
    psi, _, shape = _evaluate(model, x, dimension, with_gradient=False)
    return psi.reshape(*shape, psi.shape[1])


def full_gradient(equilibrium: Equilibrium, gradient: np.ndarray) -> np.ndarray:
    """The shortest gradient by the full states that agrees with one by the independent states."""
    if len(equilibrium.independent) == len(equilibrium.offset):
        return gradient[..., np.argsort(equilibrium.independent)]
    rows = gradient.reshape(-1, len(equilibrium.independent))
    link = equilibrium.link_matrix
    gram = splu((link.T @ link).tocsc().astype(complex))
    by_all_states = link @ gram.solve(rows.T.astype(complex))
    return by_all_states.T.reshape(*gradient.shape[:-1], len(equilibrium.offset))


def model_series(model: Model, dimension: int | None) -> PowerSeries:
    """The series that `isostable` ends in, made once for each model and dimension."""
    equilibrium = equilibrium_of(model)
    if equilibrium.null_space is not None:
        raise RomgenError(
            "The model has a line of equilibria, so its states do not return to one fixed point, "
            "and ψ has no power series or limit there. `romgen.build` reduces it, given `limits`."
        )
    spectrum = spectrum_of(model)
    modes = slow_modes(equilibrium, spectrum, dimension)
    known = _SERIES.setdefault(definition_of(model), {})
    if modes.dimension not in known:
        known[modes.dimension] = local_series(equilibrium, modes, spectrum.eigenvalues)
    return known[modes.dimension]


def _evaluate(
    model: Model, x: Any, dimension: int | None, with_gradient: bool
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Rows of ψ and of its gradient by the independent states, and the shape of x's points."""
    require_model(model)
    x = labelled_array(x, model.state_names, "x")
    size = len(model.state_names)
    if x.shape[-1:] != (size,):
        raise ArgumentError(
            f"x has shape {x.shape}. Give the model's {size} states on its last axis."
        )
    series = model_series(model, dimension)
    found = isostables(series, _independent_states(model, x.reshape(-1, size)), with_gradient)
    _require_found(found, x.shape[:-1])
    _warn_of_uncertainty(series, found)
    return found.psi, found.gradient, x.shape[:-1]


def _require_found(found: IsostableValues, shape: tuple[int, ...]) -> None:
    if found.outside.any():
        index = [int(k) for k in np.unravel_index(found.outside.argmax(), shape)]
        raise RomgenError(
            f"The state x{index or ''} is outside the basin of the fixed point: without input it "
            "settles elsewhere, keeps moving, diverges or makes the equations NaN. Isostable "
            "coordinates exist only for states that converge to it."
        )
    if not np.isfinite(found.psi).all():
        raise RomgenError(
            "ψ of a faster mode is too large to represent at this distance from the fixed point. "
            "Use a smaller `dimension`, or states nearer to the fixed point."
        )
    if not np.isfinite(found.gradient).all():
        raise RomgenError(
            "ψ has no finite gradient at one of the states, because the equations have none on its "
            "way to the fixed point. Move the state a little way into their domain."
        )


def _warn_of_uncertainty(series: PowerSeries, found: IsostableValues) -> None:
    for resonance in series.resonances:
        if resonance.internal and not resonance.vanishes:
            warn_caller(
                f"The slow modes are in resonance, {resonance}, so the faster one's ψ holds a "
                "logarithm and is fixed only by convention. See `isostable`."
            )
    for mode in np.flatnonzero((found.error > _MAX_ERROR).any(axis=0)):
        warn_caller(
            f"ψ of mode {mode + 1} is uncertain by {found.error[:, mode].max():.0e} of its size: "
            "it is what remains after slower terms are taken away. Use a smaller `dimension`, or "
            "states nearer to the fixed point."
        )


def _independent_states(model: Model, x: np.ndarray) -> np.ndarray:
    """The independent states. The others must be what those imply, unless they act on nothing."""
    equilibrium = equilibrium_of(model)
    independent = x[:, equilibrium.independent]
    if len(equilibrium.independent) == x.shape[1]:
        return independent
    acts = equations_of(model).pattern.tocsr()[equilibrium.independent].sum(axis=0) > 0
    terms = (np.abs(independent) + equilibrium.scale) @ abs(equilibrium.link_matrix).T
    allowed = _TOTALS_TOLERANCE * (np.abs(equilibrium.offset) + terms)
    mismatch = np.abs(x - equilibrium.expand(independent))
    wrong = acts & (mismatch > allowed).any(axis=0)
    if wrong.any():
        name = model.state_names[wrong.argmax()]
        raise RomgenError(
            f"A state is outside the basin of the fixed point: its {name} breaks a "
            "conservation law. Give states with the totals of the model's initial state."
        )
    return independent
