"""The isostable coordinates of any state in the basin of the fixed point, and their gradients."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import splu

from romgen._equilibrium import Equilibrium, slow_modes
from romgen._isostables import PowerSeries, isostables, local_expansion
from romgen._model.definition import Definition
from romgen._model.model import (
    Model,
    definition_of,
    equations_of,
    equilibrium_of,
    require_model,
    spectrum_of,
)
from surrogates import RomgenError, RomgenWarning
from surrogates._internal import ArgumentError, real_array

_WARN_ABOVE = 1e-4
_EXPANSIONS: WeakKeyDictionary[Definition, dict[int, PowerSeries]] = WeakKeyDictionary()


def isostable(model: Model, x: Any, dimension: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """ψ and its gradient I for the slow modes, at states x of shape (..., n_states).

    Both are complex, of shapes (..., n_modes) and (..., n_modes, n_states). Without input
    dψ/dt = λψ throughout the basin, and near the fixed point ψ = wᵀ(x - x₀). `dimension` chooses
    the modes; by default the spectral gap does. A state outside the basin raises RomgenError.

    With conservation laws, x must have the model's own totals, and I is the gradient along the
    states that have them. Where one slow eigenvalue is a sum of others, as in λ₂ = 2λ₁, ψ₂ is fixed
    by leaving v₂ψ₁² out of x(ψ), and in general it holds a term in ψ₁² log|ψ₁|. That term gives a
    warning, as does a ψ that cannot be found to 1e-4 of its size.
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
    solve = splu(
        (equilibrium.link_matrix.T @ equilibrium.link_matrix).tocsc().astype(complex)
    ).solve
    return (equilibrium.link_matrix @ solve(rows.T.astype(complex))).T.reshape(
        *gradient.shape[:-1], len(equilibrium.offset)
    )


def model_expansion(model: Model, dimension: int | None) -> PowerSeries:
    """The series that `isostable` ends in, made once for each model and dimension."""
    modes = slow_modes(equilibrium_of(model), spectrum_of(model), dimension)
    known = _EXPANSIONS.setdefault(definition_of(model), {})
    if modes.dimension not in known:
        known[modes.dimension] = local_expansion(
            equilibrium_of(model), modes, spectrum_of(model).eigenvalues
        )
    return known[modes.dimension]


def _evaluate(
    model: Model, x: Any, dimension: int | None, with_gradient: bool
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    require_model(model)
    x = real_array(x, "x")
    size = len(model.state_names)
    if x.shape[-1:] != (size,):
        raise ArgumentError(
            f"x has shape {x.shape}. Give the model's {size} states on its last axis."
        )
    expansion = model_expansion(model, dimension)
    found = isostables(expansion, _independent(model, x.reshape(-1, size)), with_gradient)
    if found.outside.any():
        index = [int(k) for k in np.unravel_index(found.outside.argmax(), x.shape[:-1])]
        raise RomgenError(
            f"The state x{index or ''} is outside the basin of the fixed point: without input it "
            "settles elsewhere, keeps moving, diverges or makes the equations NaN. Isostable "
            "coordinates exist only for states that come to rest there."
        )
    if not np.isfinite(found.psi).all():
        raise RomgenError(
            "ψ of a faster mode is too large to represent at this distance from the fixed point. "
            "Use a smaller `dimension`, or states nearer to the fixed point."
        )
    if not np.isfinite(found.gradient).all():
        raise RomgenError(
            "ψ has no finite gradient at one of the states, because the equations have none on its "
            "way to rest. Move the state a little way into their domain."
        )
    for resonance in expansion.resonances:
        if resonance.internal and not resonance.vanishes:
            _warn(
                f"The slow modes are in resonance, {resonance}, so the faster one's ψ holds a "
                "logarithm and is fixed only by convention. See `isostable`."
            )
    for mode in np.flatnonzero((found.error > _WARN_ABOVE).any(axis=0)):
        _warn(
            f"ψ of mode {mode + 1} is uncertain by {found.error[:, mode].max():.0e} of its size: "
            "it is what remains after slower terms are taken away. Use a smaller `dimension`, or "
            "states nearer to the fixed point."
        )
    return found.psi, found.gradient, x.shape[:-1]


def _warn(message: str) -> None:
    warnings.warn(message, RomgenWarning, stacklevel=4)


def _independent(model: Model, x: np.ndarray) -> np.ndarray:
    """The independent states. The others must be what those imply, unless they act on nothing."""
    equilibrium = equilibrium_of(model)
    kept = x[:, equilibrium.independent]
    if len(equilibrium.independent) < x.shape[1]:
        acts = equations_of(model).pattern.tocsr()[equilibrium.independent].sum(axis=0) > 0
        size = (
            np.abs(equilibrium.offset)
            + (np.abs(kept) + equilibrium.scale) @ abs(equilibrium.link_matrix).T
        )
        wrong = (acts & (np.abs(x - equilibrium.expand(kept)) > 1e-6 * size)).any(axis=0)
        if wrong.any():
            name = model.state_names[wrong.argmax()]
            raise RomgenError(
                f"A state is outside the basin of the fixed point: its {name} breaks a "
                "conservation law. Give states with the totals of the model's initial state."
            )
    return kept
