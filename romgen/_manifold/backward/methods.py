"""A series or a marching method for a model, from a user's choices."""

from typing import TYPE_CHECKING

import numpy as np

from romgen._isostables import (
    MAX_SAMPLED_ORDER,
    Monomials,
    PowerSeries,
    equilibrium_tape,
)
from romgen._manifold.backward.steppers import Asymptotic, Method, Naive, PredictorCorrector
from romgen._model import model_series
from romgen._support import whole_number
from surrogates._internal import ArgumentError, warn_caller

if TYPE_CHECKING:
    from romgen._model import Model

_METHODS = ("predictor-corrector", "asymptotic", "naive")
_DEFAULT_ORDER = 8  # cheap in any dimension, and within reach of a sampled right-hand side
_MAX_ORDERS = {1: 200, 2: 60, 3: 24, 4: 14}  # by dimension: a few thousand monomials


def series_of(model: "Model", order: int, dimension: int | None) -> PowerSeries:
    """x(ψ) to this order. Warns of what makes the series wrong from some order on."""
    local = model_series(model, dimension)
    size = len(local.variables.eigenvalues)
    tape = equilibrium_tape(local.equilibrium)
    max_order = _MAX_ORDERS[size] if tape else MAX_SAMPLED_ORDER
    why = f"in {size} dimensions" if tape else "for a right-hand side that cannot be traced"
    order = whole_number(order, "The order", 1, max_order, f"That is the limit {why}.")
    monomials = Monomials(np.ones(size), order)
    series = PowerSeries(local.equilibrium, local.variables, monomials, tape, model.eigenvalues)
    if obstacles := [resonance for resonance in series.resonances if not resonance.vanishes]:
        first = obstacles[0]
        warn_caller(
            f"The eigenvalues are in resonance, {first}, so x(ψ) holds a logarithm at order "
            f"{first.order} that a power series lacks. Use a lower order or the default method."
        )
    if not series.smooth:
        warn_caller(
            "The fixed point lies on a kink or a switch of the equations, so they have no power "
            "series there and its higher terms mean little. Use the default method."
        )
    return series


def method_of(model: "Model", name: str, order: int | None, dimension: int | None) -> Method:
    """The method of this name: "asymptotic", "predictor-corrector" or "naive"."""
    if not isinstance(name, str) or name not in _METHODS:
        raise ArgumentError(
            f'There is no method {name!r}. Use "predictor-corrector", "asymptotic" or "naive".'
        )
    local = model_series(model, dimension)
    if name == "asymptotic":
        order = _DEFAULT_ORDER if order is None else order
        return Asymptotic(local, series_of(model, order, dimension))
    if order is not None:
        raise ArgumentError(f'The method {name!r} has no order. Leave it out, or use "asymptotic".')
    return Naive(local) if name == "naive" else PredictorCorrector(local)


def first_fast_eigenvalue(model: "Model", dimension: int) -> complex:
    """The slowest eigenvalue left out; if none is, the fastest one."""
    return complex(model.eigenvalues[: dimension + 1][-1])
