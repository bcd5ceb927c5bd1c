"""A series or a marching method for a model, from a user's choices."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from romgen._isostables import (
    MAX_SAMPLED_ORDER,
    Monomials,
    PowerSeries,
    equilibrium_tape,
)
from romgen._manifold.backward.steppers import Asymptotic, Method, Naive, PredictorCorrector
from romgen._model import model_expansion
from romgen._support import whole_number
from surrogates import RomgenError, RomgenWarning

if TYPE_CHECKING:
    from romgen._model import Model

DEFAULT_ORDER = 8
_MAX_ORDERS = {1: 200, 2: 60, 3: 24, 4: 14}  # by dimension: a few thousand monomials


def series_of(model: "Model", order: int, dimension: int | None) -> PowerSeries:
    """x(ψ) to this order. Warns of what makes the series wrong from some order on."""
    local = model_expansion(model, dimension)
    size = len(local.variables.rates)
    tape = equilibrium_tape(local.equilibrium)
    most = _MAX_ORDERS[size] if tape else MAX_SAMPLED_ORDER
    why = f"in {size} dimensions" if tape else "for a right-hand side that cannot be traced"
    whole_number(order, "The order", 1, most, f"That is the limit {why}.")
    monomials = Monomials(np.ones(size), order)
    series = PowerSeries(local.equilibrium, local.variables, monomials, tape, model.eigenvalues)
    if obstacles := [resonance for resonance in series.resonances if not resonance.vanishes]:
        first = obstacles[0]
        _warn(
            f"The eigenvalues are in resonance, {first}, so x(ψ) holds a logarithm at order "
            f"{first.order} that a power series lacks. Use a lower order or the default method."
        )
    if not series.smooth:
        _warn(
            "The fixed point lies on a kink or a switch of the equations, so they have no power "
            "series there and its higher terms mean little. Use the default method."
        )
    return series


def _warn(message: str) -> None:
    warnings.warn(message, RomgenWarning, stacklevel=4)


def method_of(model: "Model", name: str, order: int | None, dimension: int | None) -> Method:
    """The method of this name: "asymptotic", "predictor-corrector" or "naive"."""
    local = model_expansion(model, dimension)
    if name == "asymptotic":
        order = DEFAULT_ORDER if order is None else order
        return Asymptotic(local, series_of(model, order, dimension))
    if name not in ("predictor-corrector", "naive"):
        raise RomgenError(
            f'There is no method {name!r}. Use "predictor-corrector", "asymptotic" or "naive".'
        )
    if order is not None:
        raise RomgenError(f'The method {name!r} has no order. Leave it out, or use "asymptotic".')
    return Naive(local) if name == "naive" else PredictorCorrector(local)


def first_fast_eigenvalue(model: "Model", dimension: int) -> complex:
    """The slowest eigenvalue left out; if none is, the fastest one."""
    return complex(model.eigenvalues[: dimension + 1][-1])
